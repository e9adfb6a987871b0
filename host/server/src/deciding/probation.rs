//! Rolls back a newly loaded policy that a guard or the fallback must often stand in for.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use arc_swap::ArcSwapOption;
use arpeggio_engine::{Decision, Policy};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{common::now, config::Rollback};

#[derive(Default)]
pub(crate) struct Probation {
    trial: ArcSwapOption<Trial>,
    /// A policy that has failed its trial, and how.
    verdict: Mutex<Option<(Policy, String)>>,
    has_verdict: Notify,
}

struct Trial {
    policy: Policy,
    terms: Rollback,
    ends: Instant,
    all: Tally,
    /// Apart, so that ordinary traffic does not dilute them.
    emergencies: Tally,
}

#[derive(Default)]
struct Tally {
    decisions: AtomicU64,
    faults: AtomicU64,
}

impl Probation {
    pub(crate) fn begin(&self, policy: Policy, since: u64, terms: Rollback) {
        let left = u64::from(terms.probation_s).saturating_sub(now().saturating_sub(since));
        let ends = Instant::now() + Duration::from_secs(left);
        let trial = Trial { policy, terms, ends, all: Tally::default(), emergencies: Tally::default() };
        self.trial.store(Some(Arc::new(trial)));
    }

    /// Waits for a policy to fail its trial, and says how it has.
    pub(crate) async fn next_failure(&self) -> (Policy, String) {
        loop {
            self.has_verdict.notified().await;
            if let Some(verdict) = self.verdict.lock().take() {
                return verdict;
            }
        }
    }

    pub(crate) fn end(&self) {
        self.trial.store(None);
    }

    pub(crate) fn count<G>(&self, decision: &Decision<G>, emergency: bool) {
        let trial = self.trial.load();
        // A decision that began before the swap is not the new policy's.
        let Some(trial) = trial.as_ref().filter(|trial| *trial.policy.info() == *decision.policy) else {
            return;
        };
        let is_fault = decision.decided_by.disqualifies() && Instant::now() < trial.ends;
        let of_all = trial.all.count(is_fault, trial.terms).map(|counts| (counts, "decisions"));
        let of_emergencies = emergency.then(|| trial.emergencies.count(is_fault, trial.terms)).flatten();
        if let Some(((faults, decisions), kind)) =
            of_all.or(of_emergencies.map(|it| (it, "emergency decisions")))
        {
            let last = decision.decided_by.problem().unwrap_or_default();
            let why = format!("{faults} faults in {decisions} {kind}, the last because {last}");
            *self.verdict.lock() = Some((trial.policy.clone(), why));
            self.has_verdict.notify_one();
        }
    }
}

impl Tally {
    /// Returns the faults and the decisions, once the faults are too many.
    fn count(&self, is_fault: bool, terms: Rollback) -> Option<(u64, u64)> {
        let decisions = self.decisions.fetch_add(1, Relaxed) + 1;
        let faults = is_fault.then(|| self.faults.fetch_add(1, Relaxed) + 1)?;
        let is_too_often = faults as f64 > terms.fault_rate * decisions.max(faults) as f64;
        (faults >= terms.min_faults.get().into() && is_too_often).then_some((faults, decisions))
    }
}
