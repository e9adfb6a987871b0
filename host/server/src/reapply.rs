//! Decides live sessions again, at a pace that the SMFs can take.

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::records::Effects;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use tracing::info;

use crate::{Core, admin::Reapplied, store::Patience};

pub(crate) async fn run(core: &Arc<Core>) -> Reapplied {
    // Two runs at once would double the pace.
    let _alone = core.deployment.reapplying.lock().await;
    let gap = Duration::from_secs(1) / core.config.sbi.reapply_per_s.get();
    let (mut done, mut after, mut due) = (Reapplied::default(), 0, Instant::now());
    let commits = TaskTracker::new();
    core.store.catch_up(Patience::from_now()).await;

    while let Some(step) = core.pcf.reapply(after, crate::now()) {
        after = step.session;
        done.sessions += 1;
        let (changed, effects, core) = (step.changed, Effects::from(step), core.clone());
        if !effects.receipts.is_empty() || !effects.callbacks.is_empty() {
            commits.spawn(async move {
                let again =
                    || core.pcf.reapply(after - 1, crate::now()).map(Effects::from).unwrap_or_default();
                core.commit_own(effects, again).await;
            });
        }
        if changed {
            done.changed += 1;
            // Timers are coarse, so a little may be caught up, but no more.
            due = due.max(Instant::now() - Duration::from_millis(10)) + gap;
            tokio::time::sleep_until(due).await;
        }
        // Requests come first.
        tokio::task::yield_now().await;
    }
    commits.close();
    commits.wait().await;
    info!(sessions = done.sessions, changed = done.changed, "decided live sessions again");
    done
}
