//! The engine, with each decision counted and the notable ones logged.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use arpeggio_engine::{Decision, Engine, model::*};
use arpeggio_pcf::Decide;
use tracing::{debug, info, warn};

use crate::metrics::Metrics;

pub(crate) struct Observed {
    pub(crate) engine: Engine,
    metrics: Arc<Metrics>,
    /// The second in which a fault was last logged. The metrics count them all.
    last_warning: AtomicU64,
}

impl Observed {
    pub(crate) fn new(engine: Engine, metrics: Arc<Metrics>) -> Self {
        Self { engine, metrics, last_warning: AtomicU64::new(0) }
    }

    fn observe<G>(
        &self,
        point: &'static str,
        session: &Session,
        emergency: bool,
        decide: impl FnOnce() -> Decision<G>,
    ) -> Decision<G> {
        let start = Instant::now();
        let decision = decide();
        self.metrics.decided(point, emergency, &decision, start.elapsed());

        let (by, reason) = (decision.decided_by.name(), decision.reason.as_ref());
        let rejected = decision.verdict.as_ref().err().map(|rejection| rejection.cause.as_ref());
        match decision.decided_by.problem() {
            Some(problem) if emergency || self.may_warn() => {
                warn!(point, ue = masked(session), emergency, by, problem, policy = %decision.policy, "the policy did not decide");
            }
            _ if emergency => info!(point, ue = masked(session), reason, rejected, "decided an emergency"),
            _ => debug!(point, ue = masked(session), by, reason, rejected, "decided"),
        }
        decision
    }

    fn may_warn(&self) -> bool {
        let now = crate::now();
        self.last_warning.swap(now, Relaxed) != now
    }
}

impl Decide for Observed {
    fn session(&self, session: &Session, arrival: Arrival) -> Decision<Arp> {
        self.observe("session", session, session.emergency, || self.engine.decide_session(session, arrival))
    }

    fn service(&self, session: &Session, service: &Service, arrival: Arrival) -> Decision<ServiceGrant> {
        let emergency = session.emergency || service.is_emergency();
        self.observe("service", session, emergency, || self.engine.decide_service(session, service, arrival))
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, arrival: Arrival) -> Decision<Arp> {
        self.observe("ue_request", session, session.emergency, || {
            self.engine.decide_ue_request(session, request, arrival)
        })
    }
}

/// Enough of an identity to follow one caller through a log, such as `imsi-***711`.
fn masked(session: &Session) -> Option<String> {
    let identity = session.supi.as_ref().or(session.pei.as_ref())?;
    let (kind, number) = identity
        .split_once('-')
        .filter(|(kind, _)| matches!(*kind, "imsi" | "imei" | "imeisv"))
        .unwrap_or(("id", ""));
    let end =
        number.len().checked_sub(3).filter(|&hidden| hidden >= 5).and_then(|hidden| number.get(hidden..));
    Some(format!("{kind}-***{}", end.unwrap_or_default()))
}
