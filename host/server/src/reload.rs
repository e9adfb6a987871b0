//! Loads the configured policy again on SIGHUP, or when its files change.

use std::{os::unix::fs::MetadataExt, path::PathBuf, sync::Arc, time::Duration};

use arpeggio_engine::Candidate;
use tokio::signal::unix::Signal;
use tracing::info;

use crate::Core;

/// Polling works on every file system, and through any chain of symbolic links.
const POLL: Duration = Duration::from_millis(250);

type Read = dyn Fn() -> Result<Candidate, String> + Send + Sync;

/// The policy that the configuration names.
#[derive(Clone)]
pub struct Configured {
    files: Vec<PathBuf>,
    /// Taken before the first read, so that no change can slip in between.
    first_seen: Vec<Option<Stamp>>,
    read: Arc<Read>,
}

/// Differs when a file is written or replaced, or a link on the way to it is.
type Stamp = (u64, u64, u64, i64, i64);

impl Configured {
    /// `read` gives the policy as it is now, and `files` are those to watch.
    pub fn new(
        files: Vec<PathBuf>,
        read: impl Fn() -> Result<Candidate, String> + Send + Sync + 'static,
    ) -> Self {
        Self { first_seen: stamps(&files), files, read: Arc::new(read) }
    }

    pub(crate) fn read(&self) -> Result<Candidate, String> {
        (self.read)()
    }
}

fn stamps(files: &[PathBuf]) -> Vec<Option<Stamp>> {
    let stamp = |file: &PathBuf| {
        file.metadata().ok().map(|it| (it.dev(), it.ino(), it.size(), it.ctime(), it.ctime_nsec()))
    };
    files.iter().map(stamp).collect()
}

pub(crate) async fn watch(core: Arc<Core>, mut hangup: Signal) {
    let Configured { files, first_seen, .. } = &core.deployment.configured;
    let (mut loaded, mut seen) = (first_seen.clone(), first_seen.clone());
    loop {
        let is_asked = tokio::time::timeout(POLL, hangup.recv()).await.is_ok();
        // A file system that hangs must not take a thread that serves requests with it.
        let files = files.clone();
        let Ok(now) = tokio::task::spawn_blocking(move || stamps(&files)).await else { return };
        // Only once the files have stood still for a poll: they may be half written.
        if is_asked || (now == seen && now != loaded) {
            info!(on = if is_asked { "SIGHUP" } else { "a changed file" }, "reloading the policy");
            loaded.clone_from(&now);
            // A refusal is logged and shown by `policy status`.
            let _ = core.reload().await;
        }
        seen = now;
    }
}
