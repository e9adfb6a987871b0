use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// For a log line that a flood of requests could cause. The metrics count them all.
#[derive(Default)]
pub(crate) struct OncePerSecond(AtomicU64);

impl OncePerSecond {
    pub(crate) fn allows(&self) -> bool {
        let now = super::now();
        self.0.swap(now, Relaxed) != now
    }
}
