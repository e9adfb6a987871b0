use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{GlobalRecords, ids::Reserve};
use crate::{deciding::Pcf, telemetry::Metrics};

/// How long a slow exchange stays in view, so that a scrape can see it.
pub(super) const SLOW_FOR: Duration = Duration::from_secs(5);
pub(super) const FROM_MEMORY: &str = "only emergency requests are served, from memory";
pub(super) const SLOW: &str = "is slow; emergency requests do not wait for it";
const SESSION: &str = "session:";

/// What each kind of store is kept with.
#[derive(Clone)]
pub(super) struct Parts {
    pub(super) pcf: Arc<Pcf>,
    pub(super) global_records: Arc<GlobalRecords>,
    pub(super) ids: Arc<Reserve>,
    pub(super) metrics: Arc<Metrics>,
    /// As it is shown.
    pub(super) url: String,
    pub(super) timeout: Duration,
}

/// How long a request waits for the store.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    since: Instant,
    is_short: bool,
}

impl Parts {
    /// An exchange that takes longer is slow.
    pub(super) fn slow(&self) -> Duration {
        self.timeout / 4
    }

    /// For one exchange.
    pub(super) fn limit(&self, request_deadline: Deadline) -> Duration {
        if request_deadline.is_short { self.slow() } else { self.timeout }
    }

    /// For one that began then.
    pub(super) fn deadline(&self, request_deadline: Deadline, began: Instant) -> Instant {
        (began + self.limit(request_deadline)).min(request_deadline.since + self.timeout)
    }
}

impl Deadline {
    pub(crate) fn from_now() -> Self {
        Self { since: Instant::now(), is_short: false }
    }

    /// For an emergency: it gives up as soon as the store counts as slow.
    pub(crate) fn short_if(self, is_short: bool) -> Self {
        Self { is_short, ..self }
    }
}

pub(super) fn name_of(session: u64) -> String {
    format!("{SESSION}{session}")
}

pub(super) fn session_of(name: &str) -> Option<u64> {
    name.strip_prefix(SESSION)?.parse().ok()
}
