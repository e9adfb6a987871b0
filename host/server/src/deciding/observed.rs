//! The engine, with each decision counted, and passed on to whoever watches.

use std::{sync::Arc, time::Instant};

use arc_swap::ArcSwapOption;
use arpeggio_engine::{Decision, Engine, model::*};
use arpeggio_pcf::Decide;
use tracing::{debug, info, warn};

use super::{Shadow, probation::Probation};
use crate::{
    common::OncePerSecond,
    telemetry::{DecisionLog, Metrics},
};

pub(crate) type Pcf = arpeggio_pcf::Pcf<Arc<Observed>>;

pub(crate) struct Observed {
    pub(crate) engine: Engine,
    pub(crate) log: Option<DecisionLog>,
    pub(crate) shadow: ArcSwapOption<Shadow>,
    pub(crate) probation: Probation,
    metrics: Arc<Metrics>,
    warnings: OncePerSecond,
}

impl Observed {
    pub(crate) fn new(engine: Engine, metrics: Arc<Metrics>, log: Option<DecisionLog>) -> Self {
        Self {
            engine,
            log,
            shadow: ArcSwapOption::empty(),
            probation: Probation::default(),
            metrics,
            warnings: OncePerSecond::default(),
        }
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
        self.probation.count(&decision, emergency);

        let (by, reason) = (decision.decided_by.name(), decision.reason.as_ref());
        let rejected = decision.verdict.as_ref().err().map(|rejection| rejection.cause.as_ref());
        match decision.decided_by.problem() {
            Some(problem) if emergency || self.warnings.allows() => {
                warn!(point, ue = masked(session), emergency, by, problem, policy = %decision.policy, "the policy did not decide");
            }
            _ if emergency => info!(point, ue = masked(session), reason, rejected, "decided an emergency"),
            _ => debug!(point, ue = masked(session), by, reason, rejected, "decided"),
        }
        decision
    }

    fn pass_on(
        &self,
        session: &Session,
        arrival: Arrival,
        copy: impl FnOnce() -> (Question, Decision<Grant>),
    ) {
        let shadow = self.shadow.load();
        if shadow.is_none() && self.log.is_none() {
            return;
        }
        let (question, decision) = copy();
        let request = Request::new(session.clone(), question)
            .with_arrival(arrival)
            .with_switches(decision.switches.clone());
        let decided = Arc::new((request, decision));
        shadow.iter().for_each(|shadow| shadow.offer(decided.clone()));
        self.log.iter().for_each(|log| log.offer(decided.clone()));
    }
}

impl Decide for Observed {
    fn session(&self, session: &Session, arrival: Arrival) -> Decision<Arp> {
        let decision = self
            .observe("session", session, session.emergency, || self.engine.decide_session(session, arrival));
        self.pass_on(session, arrival, || (Question::Session, decision.clone().map(Grant::Flow)));
        decision
    }

    fn service(&self, session: &Session, service: &Service, arrival: Arrival) -> Decision<ServiceGrant> {
        let emergency = session.emergency || service.is_emergency();
        let decision = self
            .observe("service", session, emergency, || self.engine.decide_service(session, service, arrival));
        self.pass_on(session, arrival, || {
            (Question::Service(service.clone()), decision.clone().map(Grant::Service))
        });
        decision
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, arrival: Arrival) -> Decision<Arp> {
        let decide = || self.engine.decide_ue_request(session, request, arrival);
        let decision = self.observe("ue_request", session, session.emergency, decide);
        self.pass_on(session, arrival, || {
            (Question::UeRequest(request.clone()), decision.clone().map(Grant::Flow))
        });
        decision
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
