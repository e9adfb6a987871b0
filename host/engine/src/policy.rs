use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use arpeggio_model::*;

use crate::{
    Config, DecidedBy, Decision, PolicyInfo,
    guard::{Guards, Outcome},
    sandbox::{Core, Ran, Sandbox},
    wit::{self, lift, lower},
};

/// A compiled and configured policy that has passed admission. Clones share it.
#[derive(Clone)]
pub struct Policy(Arc<Parts>);

struct Parts {
    info: Arc<PolicyInfo>,
    config: Arc<Config>,
    sandbox: Sandbox,
    warnings: OnceLock<Vec<String>>,
}

impl Policy {
    pub(crate) fn new(info: PolicyInfo, config: Arc<Config>, sandbox: Sandbox) -> Self {
        Self(Arc::new(Parts { info: Arc::new(info), config, sandbox, warnings: OnceLock::new() }))
    }

    pub(crate) fn admitted(self, warnings: Vec<String>) -> Self {
        self.0.warnings.get_or_init(|| warnings);
        self
    }

    /// What admission saw a guard correct: one line for each kind, with a request that shows it.
    pub fn warnings(&self) -> &[String] {
        self.0.warnings.get().map_or(&[], Vec::as_slice)
    }

    /// Who it is.
    pub fn info(&self) -> &PolicyInfo {
        &self.0.info
    }

    /// The configuration that it was admitted under, and is guarded by.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The size of its memory once configured.
    pub fn memory_bytes(&self) -> usize {
        self.0.sandbox.memory_bytes()
    }

    /// Its core module and that module's memory, or why it is not called directly.
    #[doc(hidden)]
    pub fn core(&self) -> Result<(&Core, &[u8]), &str> {
        self.0.sandbox.core()
    }

    /// Gives back its instances, for as long as it decides nothing.
    pub(crate) fn rest(&self) {
        self.0.sandbox.rest();
    }

    /// Decides a request that states its own switches, whether or not this policy is active.
    pub fn decide(&self, request: &Request) -> Decision<Grant> {
        let Request { session, question, arrival, switches, .. } = request;
        match question {
            Question::Service(service) => {
                self.service(session, service, *arrival, switches).map(Grant::Service)
            }
            Question::UeRequest(wanted) => {
                self.ue_request(session, wanted, *arrival, switches).map(Grant::Flow)
            }
            _ => self.session(session, *arrival, switches).map(Grant::Flow),
        }
    }

    pub(crate) fn session(&self, session: &Session, arrival: Arrival, switches: &Switches) -> Decision<Arp> {
        let declared = self.declared(switches);
        let call = (lower::session(session), lower::context(arrival, &declared, &[]));
        let ran = self.0.sandbox.run(call, &self.0.info, lift::flow);
        decision(ran, switches, |outcome| self.guards(session).session(outcome))
    }

    pub(crate) fn service(
        &self,
        session: &Session,
        service: &Service,
        arrival: Arrival,
        switches: &Switches,
    ) -> Decision<ServiceGrant> {
        let declared = self.declared(switches);
        let media: Vec<_> = service.media.iter().map(lower::media).collect();
        let since = arrival.since_emergency_call.map(|seconds| seconds.to_string());
        let since =
            since.as_ref().map(|value| wit::ExtensionParam { key: extension::SINCE_EMERGENCY_CALL, value });
        let context = lower::context(arrival, &declared, since.as_slice());
        let call = (lower::session(session), lower::service(service, &media), context);
        let ran = self.0.sandbox.run(call, &self.0.info, |answer| lift::service(answer, media.len()));
        decision(ran, switches, |outcome| self.guards(session).service(service, outcome))
    }

    pub(crate) fn ue_request(
        &self,
        session: &Session,
        request: &UeRequest,
        arrival: Arrival,
        switches: &Switches,
    ) -> Decision<Arp> {
        let declared = self.declared(switches);
        let call =
            (lower::session(session), lower::ue_request(request), lower::context(arrival, &declared, &[]));
        let ran = self.0.sandbox.run(call, &self.0.info, lift::flow);
        decision(ran, switches, |outcome| self.guards(session).ue_request(outcome))
    }

    /// A policy sees only the switches that it declares, so admission has tried all that matter.
    fn declared<'a>(&self, on: &'a Switches) -> Vec<&'a str> {
        on.iter().filter(|switch| self.0.info.switches.contains(switch)).collect()
    }

    fn guards<'a>(&'a self, session: &'a Session) -> Guards<'a> {
        Guards { config: &self.0.config, session }
    }
}

fn decision<G>(
    Ran { outcome, fuel, policy }: Ran<Answer<G>>,
    switches: &Switches,
    guard: impl FnOnce(Outcome<G>) -> (Answer<G>, DecidedBy),
) -> Decision<G> {
    let (Answer { verdict, reason, .. }, decided_by) = guard(outcome);
    Decision { verdict, reason, decided_by, policy, switches: switches.clone(), fuel }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Policy").field(self.info()).finish()
    }
}
