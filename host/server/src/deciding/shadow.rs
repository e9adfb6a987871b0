//! Runs a candidate on live traffic, on a thread of its own, and counts where it would differ.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{SyncSender, sync_channel},
    },
};

use arpeggio_assure::differences::Tally;
use arpeggio_engine::Policy;
use parking_lot::Mutex;

use crate::telemetry::{Decided, Metrics};

/// Decisions that may wait. Under more load than one thread takes, the rest are not compared.
const QUEUE: usize = 4096;

/// Its thread ends when it is dropped.
pub(crate) struct Shadow {
    queue: SyncSender<Decided>,
    pub(crate) tally: Arc<Mutex<Tally>>,
    pub(crate) dropped: AtomicU64,
    metrics: Arc<Metrics>,
}

impl Shadow {
    pub(crate) fn start(policy: Policy, metrics: Arc<Metrics>) -> io::Result<Self> {
        let (queue, waiting) = sync_channel::<Decided>(QUEUE);
        let shadow = Self { queue, tally: Arc::default(), dropped: 0.into(), metrics };
        let (tally, metrics) = (shadow.tally.clone(), shadow.metrics.clone());
        std::thread::Builder::new().name("shadow".into()).spawn(move || {
            for decided in waiting {
                let (request, active) = &*decided;
                let candidate = policy.decide(request);
                metrics.shadowed(if tally.lock().add(request, active, &candidate) {
                    "different"
                } else {
                    "same"
                });
            }
        })?;
        Ok(shadow)
    }

    pub(crate) fn offer(&self, decided: Decided) {
        if self.queue.try_send(decided).is_err() {
            self.dropped.fetch_add(1, Relaxed);
            self.metrics.shadowed("dropped");
        }
    }

    /// For when the active policy changes, and with it what the counts are about.
    pub(crate) fn restart_count(&self) {
        *self.tally.lock() = Tally::default();
        self.dropped.store(0, Relaxed);
    }
}
