//! Runs a candidate on live traffic, on a thread of its own, and counts where it would differ.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{SyncSender, sync_channel},
    },
};

use parking_lot::Mutex;

use crate::{
    admin::ShadowStatus, deployment::Deployed, differences::Tally, metrics::Metrics, observed::Decided,
};

/// Decisions that may wait. Under more load than one thread takes, the rest are not compared.
const QUEUE: usize = 4096;

/// Its thread ends when it is dropped.
pub(crate) struct Shadow {
    pub(crate) deployed: Deployed,
    queue: SyncSender<Decided>,
    tally: Arc<Mutex<Tally>>,
    dropped: AtomicU64,
    metrics: Arc<Metrics>,
}

impl Shadow {
    pub(crate) fn start(deployed: Deployed, metrics: Arc<Metrics>) -> io::Result<Self> {
        let (queue, waiting) = sync_channel::<Decided>(QUEUE);
        let shadow = Self { deployed, queue, tally: Arc::default(), dropped: 0.into(), metrics };
        let (policy, tally, metrics) =
            (shadow.deployed.policy.clone(), shadow.tally.clone(), shadow.metrics.clone());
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

    pub(crate) fn status(&self) -> ShadowStatus {
        let tally = self.tally.lock();
        let Tally { compared, differing, faults, .. } = *tally;
        let (policy, dropped) = (self.deployed.status(), self.dropped.load(Relaxed));
        ShadowStatus { policy, compared, differing, faults, dropped, differences: tally.differences() }
    }
}
