//! Notices that files have changed. Polling works on every file system, and through any chain of
//! symbolic links.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

pub(crate) const POLL: Duration = Duration::from_millis(250);

/// Differs when a file is written or replaced, or a link on the way to it is.
pub(crate) type Stamp = (u64, u64, u64, i64, i64);

#[derive(Clone)]
pub(crate) struct Watch {
    files: Vec<PathBuf>,
    used: Vec<Option<Stamp>>,
    seen: Vec<Option<Stamp>>,
}

impl Watch {
    /// Call it before the files are first read, so that no change can slip in between.
    pub(crate) fn new(files: Vec<PathBuf>) -> Self {
        let seen: Vec<_> = files.iter().map(|file| stamp(file)).collect();
        Self { files, used: seen.clone(), seen }
    }

    /// Whether they have changed, and then stood still since the last call: they may be half written.
    pub(crate) async fn has_changed(&mut self) -> bool {
        if self.files.is_empty() {
            return false;
        }
        // A file system that hangs must not take a thread that serves requests with it.
        let files = self.files.clone();
        let Ok(now) = tokio::task::spawn_blocking(move || Self::new(files).seen).await else { return false };
        let has_changed = now == self.seen && now != self.used;
        self.seen = now;
        if has_changed {
            self.mark_as_used();
        }
        has_changed
    }

    pub(crate) fn mark_as_used(&mut self) {
        self.used.clone_from(&self.seen);
    }
}

pub(crate) fn stamp(file: &Path) -> Option<Stamp> {
    file.metadata().ok().map(|it| (it.dev(), it.ino(), it.size(), it.ctime(), it.ctime_nsec()))
}
