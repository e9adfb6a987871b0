use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use sd_notify::NotifyState;

use crate::common::steady_ms;

/// In milliseconds.
const HUNG: u64 = 5_000;

/// Shows that the path of requests works, to `/healthz` and to systemd's watchdog.
pub(crate) struct Watchdog(AtomicU64);

impl Watchdog {
    pub(crate) const INTERVAL: Duration = Duration::from_millis(500);

    pub(crate) fn new() -> Self {
        Self(steady_ms().into())
    }

    /// A request has just gone all the way.
    pub(crate) fn beat(&self) {
        self.0.store(steady_ms(), Relaxed);
        // Without systemd this does nothing. If it cannot be told, it restarts us.
        let _ = sd_notify::notify(false, &[NotifyState::Ready, NotifyState::Watchdog]);
    }

    /// For how many seconds none has, if that is too long.
    pub(crate) fn silence(&self) -> Option<u64> {
        Some(steady_ms().saturating_sub(self.0.load(Relaxed))).filter(|&ms| ms > HUNG).map(|ms| ms / 1000)
    }
}
