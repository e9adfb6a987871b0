use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use arpeggio_model::*;

use crate::{
    Config, DecidedBy, Decision, PolicyInfo,
    guard::Guards,
    sandbox::Sandbox,
    wit::{lift, lower},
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

    /// The size of its memory once configured. Under [`Isolation::Fresh`](crate::Isolation), the
    /// time of a decision grows with it.
    pub fn memory_bytes(&self) -> usize {
        self.0.sandbox.memory_bytes()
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
        let (outcome, fuel) = self.0.sandbox.run(|callee, store| {
            lift::flow(callee.session(
                store,
                lower::session(session),
                lower::context(arrival, &declared, &[]),
            )?)
        });
        self.decision(self.guards(session).session(outcome), switches, fuel)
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
        let since = since
            .as_ref()
            .map(|value| crate::wit::ExtensionParam { key: extension::SINCE_EMERGENCY_CALL, value });
        let (outcome, fuel) = self.0.sandbox.run(|callee, store| {
            let context = lower::context(arrival, &declared, since.as_slice());
            let answer =
                callee.service(store, lower::session(session), lower::service(service, &media), context)?;
            lift::service(answer, media.len())
        });
        self.decision(self.guards(session).service(service, outcome), switches, fuel)
    }

    pub(crate) fn ue_request(
        &self,
        session: &Session,
        request: &UeRequest,
        arrival: Arrival,
        switches: &Switches,
    ) -> Decision<Arp> {
        let declared = self.declared(switches);
        let (outcome, fuel) = self.0.sandbox.run(|callee, store| {
            let context = lower::context(arrival, &declared, &[]);
            lift::flow(callee.ue_request(
                store,
                lower::session(session),
                lower::ue_request(request),
                context,
            )?)
        });
        self.decision(self.guards(session).ue_request(outcome), switches, fuel)
    }

    /// A policy sees only the switches that it declares, so admission has tried all that matter.
    fn declared<'a>(&self, on: &'a Switches) -> Vec<&'a str> {
        on.iter().filter(|switch| self.0.info.switches.contains(switch)).collect()
    }

    fn guards<'a>(&'a self, session: &'a Session) -> Guards<'a> {
        Guards { config: &self.0.config, session }
    }

    fn decision<G>(
        &self,
        (answer, decided_by): (Answer<G>, DecidedBy),
        switches: &Switches,
        fuel: u64,
    ) -> Decision<G> {
        Decision {
            verdict: answer.verdict,
            reason: answer.reason,
            decided_by,
            policy: self.0.info.clone(),
            switches: switches.clone(),
            fuel,
        }
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Policy").field(self.info()).finish()
    }
}
