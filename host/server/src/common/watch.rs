//! Notices that files have changed. Polling works on every file system, and through any chain of
//! symbolic links.

#[cfg(target_os = "linux")]
mod writers;

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;

#[cfg(target_os = "linux")]
use self::writers::Writers;

pub(crate) const POLL: Duration = Duration::from_millis(250);
/// The polls for which a change must stand still. A script may write a file in several goes.
const STILL: u32 = 4;

/// Differs when a file is written or replaced, or a link on the way to it is.
type Stamp = (u64, u64, u64, i64, i64);

#[derive(Clone)]
pub(crate) struct Watch {
    /// Asked at each look, since a file may name others.
    files: Arc<dyn Fn() -> Vec<PathBuf> + Send + Sync>,
    writers: Arc<Mutex<Writers>>,
    used: Vec<Option<Stamp>>,
    seen: Vec<Option<Stamp>>,
    still_for: u32,
}

impl Watch {
    /// Call it before the files are first read, so that no change can slip in between.
    pub(crate) fn new(files: Vec<PathBuf>) -> Self {
        Self::of_changing(move || files.clone())
    }

    pub(crate) fn of_changing(files: impl Fn() -> Vec<PathBuf> + Send + Sync + 'static) -> Self {
        let writers = Arc::default();
        let (seen, _) = look(&files(), &writers);
        Self { files: Arc::new(files), writers, used: seen.clone(), seen, still_for: 0 }
    }

    /// Whether they have changed, and nobody seems to be writing them any more.
    pub(crate) async fn has_changed(&mut self) -> bool {
        if self.seen.is_empty() {
            return false;
        }
        // A file system that hangs must not take a thread that serves requests with it.
        let (files, writers) = (self.files.clone(), self.writers.clone());
        let Ok((now, is_open)) = tokio::task::spawn_blocking(move || look(&files(), &writers)).await else {
            return false;
        };
        self.still_for = if now == self.seen { self.still_for.saturating_add(1) } else { 0 };
        self.seen = now;
        let has_changed = self.still_for >= STILL && !is_open && self.seen != self.used;
        if has_changed {
            self.mark_as_used();
        }
        has_changed
    }

    pub(crate) fn mark_as_used(&mut self) {
        self.used.clone_from(&self.seen);
    }
}

/// Their stamps, and whether one has been written to and not yet closed.
fn look(files: &[PathBuf], writers: &Mutex<Writers>) -> (Vec<Option<Stamp>>, bool) {
    (files.iter().map(|file| stamp(file)).collect(), writers.lock().has_any(files))
}

fn stamp(file: &Path) -> Option<Stamp> {
    file.metadata().ok().map(|it| (it.dev(), it.ino(), it.size(), it.ctime(), it.ctime_nsec()))
}

/// Elsewhere, standing still has to do.
#[cfg(not(target_os = "linux"))]
#[derive(Default)]
struct Writers {}

#[cfg(not(target_os = "linux"))]
impl Writers {
    fn has_any(&mut self, _: &[PathBuf]) -> bool {
        false
    }
}
