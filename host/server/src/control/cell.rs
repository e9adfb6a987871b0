//! Has SMFs report each change of cell while the active policy can depend on it, and not otherwise,
//! since that costs the core signalling (TS 29.512 5.6.3.6).

use std::{sync::Arc, time::Duration};

use arpeggio_assure::proof::{self, Effort};
use tokio::sync::watch;
use tracing::info;

use super::{Control, deployed::Deployed};

/// A program that is not proved to ignore the cell in this time is taken to read it.
const TIMEOUT: Duration = Duration::from_secs(20);

impl Control {
    /// Finds out about each policy that becomes active, and then brings the live sessions into line.
    /// No load and no request waits for that.
    pub(crate) async fn follow_cell(self: Arc<Self>) {
        let (state, mut activations) = (&self.deployment.state, self.deployment.activations.subscribe());
        // What the live sessions have. It is taken to be nothing at the start, since a trigger that is
        // left over from an earlier run is disarmed by its first report.
        let mut is_armed = false;
        loop {
            activations.mark_unchanged();
            let active = self.deployment.lineup.lock().active.clone();
            let reads_cell = reads_cell(&active, activations.clone()).await;
            {
                let _no_activation = self.deployment.lineup.lock();
                if activations.has_changed().unwrap_or(false) {
                    continue;
                }
                state.pcf.set_policy_reads_cell(reads_cell);
            }
            if reads_cell != is_armed {
                info!(policy = %active.policy.info(), reads_cell, "changing the trigger for a change of cell");
                self.reapplier.rearm().await;
                is_armed = reads_cell;
            }
            if activations.changed().await.is_err() {
                return;
            }
        }
    }
}

/// A proof is called off when another policy becomes active.
async fn reads_cell(active: &Deployed, activations: watch::Receiver<()>) -> bool {
    if let Some(reads_cell) = active.plainly_reads_cell() {
        return reads_cell;
    }
    let policy = active.policy.clone();
    let prove = move || {
        let is_active = |_: &str| !activations.has_changed().unwrap_or(true);
        proof::may_read_cell(&policy, &Effort { timeout: TIMEOUT, watch: &is_active })
    };
    tokio::task::spawn_blocking(prove).await.unwrap_or(true)
}
