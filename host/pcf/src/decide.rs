use arpeggio_engine::{
    Breach, DecidedBy, Decision, Engine,
    model::{Arp, Arrival, Service, ServiceGrant, Session, UeRequest},
};

/// Where a [`Pcf`](crate::Pcf) gets its decisions: an [`Engine`], or a wrapper that watches one.
pub trait Decide {
    /// As [`Engine::decide_session`].
    fn session(&self, session: &Session, arrival: Arrival) -> Decision<Arp>;
    /// As [`Engine::decide_service`].
    fn service(&self, session: &Session, service: &Service, arrival: Arrival) -> Decision<ServiceGrant>;
    /// As [`Engine::decide_ue_request`].
    fn ue_request(&self, session: &Session, request: &UeRequest, arrival: Arrival) -> Decision<Arp>;
}

impl Decide for Engine {
    fn session(&self, session: &Session, arrival: Arrival) -> Decision<Arp> {
        self.decide_session(session, arrival)
    }

    fn service(&self, session: &Session, service: &Service, arrival: Arrival) -> Decision<ServiceGrant> {
        self.decide_service(session, service, arrival)
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, arrival: Arrival) -> Decision<Arp> {
        self.decide_ue_request(session, request, arrival)
    }
}

impl<D: Decide> Decide for std::sync::Arc<D> {
    fn session(&self, session: &Session, arrival: Arrival) -> Decision<Arp> {
        D::session(self, session, arrival)
    }

    fn service(&self, session: &Session, service: &Service, arrival: Arrival) -> Decision<ServiceGrant> {
        D::service(self, session, service, arrival)
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, arrival: Arrival) -> Decision<Arp> {
        D::ue_request(self, session, request, arrival)
    }
}

/// Whether it is the policy's own answer, at most corrected. What a live session was granted is
/// better than a stand-in for a policy that failed or overreached.
pub(crate) fn is_sound<G>(decision: &Decision<G>) -> bool {
    !matches!(decision.decided_by, DecidedBy::Fallback(_) | DecidedBy::Guard(Breach::EmergencyRejected))
}
