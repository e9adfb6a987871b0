//! Rolls back a newly loaded policy that a guard or the fallback must often stand in for.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use arc_swap::ArcSwapOption;
use arpeggio_engine::{DecidedBy, Decision, Policy};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{Core, config::Rollback};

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
    decisions: AtomicU64,
    faults: AtomicU64,
}

impl Probation {
    pub(crate) fn begin(&self, policy: Policy, since: u64, terms: Rollback) {
        let left = u64::from(terms.probation_s).saturating_sub(crate::now().saturating_sub(since));
        let ends = Instant::now() + Duration::from_secs(left);
        let trial = Trial { policy, terms, ends, decisions: 0.into(), faults: 0.into() };
        self.trial.store(Some(Arc::new(trial)));
    }

    pub(crate) fn end(&self) {
        self.trial.store(None);
    }

    pub(crate) fn count<G>(&self, decision: &Decision<G>) {
        let trial = self.trial.load();
        // A decision that began before the swap is not the new policy's.
        let Some(trial) = trial.as_ref().filter(|trial| std::ptr::eq(trial.policy.info(), &*decision.policy))
        else {
            return;
        };
        let decisions = trial.decisions.fetch_add(1, Relaxed) + 1;
        if decision.decided_by == DecidedBy::Policy || Instant::now() >= trial.ends {
            return;
        }
        let faults = trial.faults.fetch_add(1, Relaxed) + 1;
        if faults >= trial.terms.min_faults.get().into()
            && faults as f64 > trial.terms.fault_rate * decisions.max(faults) as f64
        {
            let last = decision.decided_by.problem().unwrap_or_default();
            let why = format!("{faults} faults in {decisions} decisions, the last because {last}");
            *self.verdict.lock() = Some((trial.policy.clone(), why));
            self.has_verdict.notify_one();
        }
    }
}

pub(crate) async fn enforce(core: Arc<Core>) {
    let probation = &core.pcf.decider().probation;
    loop {
        probation.has_verdict.notified().await;
        let verdict = probation.verdict.lock().take();
        verdict.iter().for_each(|(policy, why)| core.roll_back_faulty(policy, why));
    }
}
