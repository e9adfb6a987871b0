//! Decides live sessions again, at a pace that the SMFs can take.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use tracing::info;

use crate::{Core, admin::Reapplied, callbacks};

pub(crate) async fn run(core: &Arc<Core>) -> Reapplied {
    // Two runs at once would double the pace.
    let _alone = core.deployment.reapplying.lock().await;
    let gap = Duration::from_secs(1) / core.config.sbi.reapply_per_s.get();
    let (mut done, mut after, mut due) = (Reapplied::default(), 0, Instant::now());

    while let Some(step) = core.pcf.reapply(after, crate::now()) {
        after = step.session;
        done.sessions += 1;
        callbacks::send(core, step.callbacks);
        if step.changed {
            done.changed += 1;
            // Timers are coarse, so a little may be caught up, but no more.
            due = due.max(Instant::now() - Duration::from_millis(10)) + gap;
            tokio::time::sleep_until(due).await;
        }
        // Requests come first.
        tokio::task::yield_now().await;
    }
    info!(sessions = done.sessions, changed = done.changed, "decided live sessions again");
    done
}
