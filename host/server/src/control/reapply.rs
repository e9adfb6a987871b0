//! Decides live sessions again, at a pace that the SMFs can take.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use arpeggio_pcf::records::Effects;
use tokio::{sync::Mutex, time::Instant};
use tokio_util::task::TaskTracker;
use tracing::info;

use super::admin::Reapplied;
use crate::{
    common::now,
    deciding::Pcf,
    outbound::Notifier,
    state::{State, Walk},
};

/// Between walks over a store that is out of reach.
const RETRY: Duration = Duration::from_secs(5);

/// What a walk does to the session with an id, at a time.
type Change = fn(&Pcf, u64, u64) -> Option<arpeggio_pcf::Reapplied>;

pub(crate) struct Reapplier {
    state: Arc<State>,
    notifier: Arc<Notifier>,
    /// Between changed sessions. It is held during a run, since two at once would double the pace.
    gap: Mutex<Duration>,
}

impl Reapplier {
    pub(crate) fn new(state: Arc<State>, notifier: Arc<Notifier>, per_second: NonZeroU32) -> Self {
        Self { state, notifier, gap: Mutex::new(Duration::from_secs(1) / per_second.get()) }
    }

    /// Also returns whether the store kept any sessions from it.
    pub(super) async fn run(&self) -> (Reapplied, bool) {
        let (done, has_gaps) = self.walk(Pcf::reapply_to).await;
        info!(sessions = done.sessions, changed = done.changed, "decided live sessions again");
        (done, has_gaps)
    }

    /// Gives each live session the triggers that the active policy needs, and tries on until the store
    /// has kept none from it.
    pub(super) async fn rearm(&self) {
        loop {
            let is_whole = self.state.takes_ordinary_changes();
            let (_, has_gaps) = self.walk(Pcf::rearm).await;
            if is_whole && !has_gaps {
                return;
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn walk(&self, change: Change) -> (Reapplied, bool) {
        let (gap, commits) = (self.gap.lock().await, TaskTracker::new());
        let (mut done, mut walk, mut due) = (Reapplied::default(), Walk::default(), Instant::now());
        while let Some(sessions) = self.state.walk_on(&mut walk).await {
            for step in sessions.into_iter().filter_map(|session| change(&self.state.pcf, session, now())) {
                let (session, changed, effects) = (step.session, step.changed, Effects::from(step));
                if !effects.receipts.is_empty() || !effects.callbacks.is_empty() {
                    let (pcf, notifier) = (self.state.pcf.clone(), self.notifier.clone());
                    let again = move || change(&pcf, session, now()).map(Effects::from).unwrap_or_default();
                    commits.spawn(async move { notifier.commit_own(effects, again).await });
                }
                (done.sessions, done.changed) = (done.sessions + 1, done.changed + usize::from(changed));
                if changed {
                    // Timers are coarse, so a little may be caught up, but no more.
                    due = due.max(Instant::now() - Duration::from_millis(10)) + *gap;
                    tokio::time::sleep_until(due).await;
                }
                // Requests come first.
                tokio::task::yield_now().await;
            }
        }
        commits.close();
        commits.wait().await;
        (done, walk.has_gaps)
    }
}
