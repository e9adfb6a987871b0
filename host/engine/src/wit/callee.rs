//! The three decisions, each as the arguments that it is called with.

use wasmtime::{
    Result, Store,
    component::{ComponentNamedList, Lift, Lower},
};

use super::abi;
use crate::wit;

/// Their names in the WIT.
pub(crate) const DECISIONS: [&str; 3] = ["session", "service", "ue-request"];

pub(crate) trait Call: abi::Lower + ComponentNamedList + Lower {
    type Answer: abi::Lift + Lift + 'static;
    /// Its place in [`DECISIONS`].
    const INDEX: usize;

    /// On an instance that has had the types of all its functions checked.
    fn on(self, guest: &wit::Guest, store: &mut Store<impl Send + 'static>) -> Result<Self::Answer>;
}

impl Call for (wit::SessionFacts<'_>, wit::Context<'_>) {
    type Answer = wit::FlowAnswer;
    const INDEX: usize = 0;

    fn on(self, guest: &wit::Guest, store: &mut Store<impl Send + 'static>) -> Result<Self::Answer> {
        guest.call_session(store, self.0, self.1)
    }
}

impl Call for (wit::SessionFacts<'_>, wit::ServiceFacts<'_>, wit::Context<'_>) {
    type Answer = wit::ServiceAnswer;
    const INDEX: usize = 1;

    fn on(self, guest: &wit::Guest, store: &mut Store<impl Send + 'static>) -> Result<Self::Answer> {
        guest.call_service(store, self.0, self.1, self.2)
    }
}

impl Call for (wit::SessionFacts<'_>, wit::UeRequestFacts<'_>, wit::Context<'_>) {
    type Answer = wit::FlowAnswer;
    const INDEX: usize = 2;

    fn on(self, guest: &wit::Guest, store: &mut Store<impl Send + 'static>) -> Result<Self::Answer> {
        guest.call_ue_request(store, self.0, self.1, self.2)
    }
}
