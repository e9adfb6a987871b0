//! Loads the configured policy again on SIGHUP, or when its files change.

use std::{path::PathBuf, sync::Arc};

use arpeggio_engine::Candidate;
use tokio::signal::unix::Signal;
use tracing::info;

use crate::{
    Core,
    deployment::Reason,
    watch::{POLL, Watch},
};

type Read = dyn Fn() -> Result<Candidate, String> + Send + Sync;

/// The policy that the configuration names.
#[derive(Clone)]
pub struct Configured {
    files: Watch,
    read: Arc<Read>,
}

impl Configured {
    /// `read` gives the policy as it is now, and `files` are those to watch.
    pub fn new(
        files: Vec<PathBuf>,
        read: impl Fn() -> Result<Candidate, String> + Send + Sync + 'static,
    ) -> Self {
        Self { files: Watch::new(files), read: Arc::new(read) }
    }

    pub(crate) fn read(&self) -> Result<Candidate, String> {
        (self.read)()
    }
}

pub(crate) async fn watch(core: Arc<Core>, mut hangup: Signal) {
    let mut files = core.deployment.configured.files.clone();
    loop {
        let is_asked = tokio::time::timeout(POLL, hangup.recv()).await.is_ok();
        if files.has_changed().await || is_asked {
            info!(on = if is_asked { "SIGHUP" } else { "a changed file" }, "reloading the policy");
            files.mark_as_used();
            // A refusal is logged and shown by `policy status`.
            let _ = core.reload(if is_asked { Reason::Asked } else { Reason::Touched }).await;
        }
    }
}
