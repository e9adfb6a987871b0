use std::{path::PathBuf, sync::Arc};

use arpeggio_engine::{Candidate, PublicKey};

use crate::common::Watch;

type Read<T> = Arc<dyn Fn() -> Result<T, String> + Send + Sync>;

/// The files that the configuration names, and the configuration itself.
#[derive(Clone)]
pub struct Configured {
    pub(super) files: Watch,
    pub(super) read: Read<Candidate>,
    pub(super) edits: Option<(Watch, Read<Edits>)>,
}

/// The configuration as it is now.
pub struct Edits {
    /// They hold from the next load on.
    pub trusted_keys: Vec<PublicKey>,
    /// The keys that differ from those at the start, and take a restart.
    pub changed: Vec<String>,
}

impl Configured {
    /// `read` gives the policy as it is now, and `files` are those to watch.
    pub fn new(
        files: Vec<PathBuf>,
        read: impl Fn() -> Result<Candidate, String> + Send + Sync + 'static,
    ) -> Self {
        Self::with_changing_files(move || files.clone(), read)
    }

    /// For a policy such as a rule table, which can come to name other files.
    pub fn with_changing_files(
        files: impl Fn() -> Vec<PathBuf> + Send + Sync + 'static,
        read: impl Fn() -> Result<Candidate, String> + Send + Sync + 'static,
    ) -> Self {
        Self { files: Watch::of_changing(files), read: Arc::new(read), edits: None }
    }

    /// The same for the configuration.
    #[must_use]
    pub fn with_edits(
        self,
        file: PathBuf,
        read: impl Fn() -> Result<Edits, String> + Send + Sync + 'static,
    ) -> Self {
        Self { edits: Some((Watch::new(vec![file]), Arc::new(read))), ..self }
    }
}
