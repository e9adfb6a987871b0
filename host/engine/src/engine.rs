use std::sync::Arc;

use arc_swap::ArcSwap;
use arpeggio_model::*;

use crate::{Decision, Policy};

/// The active policy, the one before it, and the operator's switches.
///
/// A decision takes no lock that a swap holds. It reads policy and switches in one step, and
/// finishes with the ones that it began with.
#[derive(Debug)]
pub struct Engine {
    state: ArcSwap<State>,
}

#[derive(Clone, Debug)]
struct State {
    active: Policy,
    previous: Option<Policy>,
    switches: Switches,
}

impl Engine {
    /// An engine with this policy active and no switch on.
    pub fn new(policy: Policy) -> Self {
        Self {
            state: ArcSwap::from_pointee(State {
                active: policy,
                previous: None,
                switches: Switches::default(),
            }),
        }
    }

    /// Decides the ARP of a session's default QoS flow.
    pub fn decide_session(&self, session: &Session, arrival: Arrival) -> Decision<Arp> {
        let state = self.state.load();
        state.active.session(session, arrival, &state.switches)
    }

    /// Decides a service on a session. A grant has one entry for each of `service.media`.
    pub fn decide_service(
        &self,
        session: &Session,
        service: &Service,
        arrival: Arrival,
    ) -> Decision<ServiceGrant> {
        let state = self.state.load();
        state.active.service(session, service, arrival, &state.switches)
    }

    /// Decides resources that the UE asks for.
    pub fn decide_ue_request(
        &self,
        session: &Session,
        request: &UeRequest,
        arrival: Arrival,
    ) -> Decision<Arp> {
        let state = self.state.load();
        state.active.ue_request(session, request, arrival, &state.switches)
    }

    /// Makes `policy` active, and keeps the one that it replaces for [`Engine::rollback`].
    pub fn swap(&self, policy: Policy) {
        let replace =
            |state: &mut State| state.previous = Some(std::mem::replace(&mut state.active, policy.clone()));
        self.change(replace).active.rest();
    }

    /// Makes the previous policy active again and returns it, if there is one.
    ///
    /// The policy that is rolled back is dropped, so a second call cannot bring it back.
    pub fn rollback(&self) -> Option<Policy> {
        let before = self.change(|state| {
            if let Some(previous) = state.previous.take() {
                state.active = previous;
            }
        });
        before.previous.clone()
    }

    /// Turns a switch on or off. It keeps its state across swaps, and may be set before a policy
    /// that declares it is active.
    pub fn set_switch(&self, name: &str, on: bool) -> Result<(), ValueError> {
        let mut result = Ok(());
        self.change(|state| result = state.switches.set(name, on));
        result
    }

    /// The policy that decides.
    pub fn active(&self) -> Policy {
        self.state.load().active.clone()
    }

    /// The policy that a rollback would make active.
    pub fn previous(&self) -> Option<Policy> {
        self.state.load().previous.clone()
    }

    /// The switches that are on.
    pub fn switches(&self) -> Switches {
        self.state.load().switches.clone()
    }

    /// Returns the state before. `change` runs again if another writer came first.
    fn change(&self, mut change: impl FnMut(&mut State)) -> Arc<State> {
        self.state.rcu(|state| {
            let mut next = State::clone(state);
            change(&mut next);
            next
        })
    }
}
