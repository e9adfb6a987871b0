//! A call's signalling: the UE, the P-CSCF and N5.

use arpeggio_engine::model::ResPrio;

use super::{Stage, Step, World, address};
use crate::{
    in_seconds,
    pcscf::{self, Invite},
    scenario::{Failure, Kind},
    seconds,
    stats::{CallOutcome, Party::*},
    ue::{Action, End, Input},
};

impl World<'_> {
    pub(super) fn tell_ue(&mut self, id: u64, input: Input) {
        let Some(call) = self.calls.get_mut(&id).filter(|call| call.stage != Stage::Over) else { return };
        let Some(actions) = call.ue.as_mut().map(|ue| ue.step(input)) else { return };
        let (since_dialling, has_sim) = (self.now - call.dialled, call.caller.has_sim);
        let [radio, core, _] = self.delays();
        for action in actions {
            match action {
                Action::StartEmergReg(length) => {
                    self.trace(id, (Ue, Ue), "24.229 5.1.6.1", || {
                        format!("dials; emerg-reg started, {length} s")
                    });
                    self.later(seconds(length.into()), id, Step::Ue(Input::EmergRegExpired));
                }
                Action::StopEmergReg => {
                    self.trace(id, (Ue, Ue), "24.229 5.1.6.1", || "emerg-reg stopped".into())
                }
                Action::StartEmergRequest => self.later(
                    seconds(self.scenario.ue.emerg_request_s.into()),
                    id,
                    Step::Ue(Input::EmergRequestExpired),
                ),
                Action::RequestBearer => {
                    self.trace(id, (Ue, Amf), "24.501 5.4.5.2.3", || "initial emergency request".into());
                    self.later(radio, id, Step::AtAmf);
                }
                Action::AbortBearer => {}
                Action::Register(pcscf) => {
                    self.trace(id, (Ue, Pcscf), "24.229 5.1.6.2", || {
                        format!("emergency REGISTER to P-CSCF {}", pcscf + 1)
                    });
                    let number = self.new_transaction(id);
                    self.later(radio + core, id, Step::Register(number, pcscf));
                }
                Action::Invite(pcscf, _) => {
                    if has_sim {
                        self.results.registration_took(since_dialling);
                    }
                    let uri = self.request_uri(id);
                    self.trace(id, (Ue, Pcscf), "24.229 5.1.6.8", || format!("INVITE {uri}"));
                    let number = self.new_transaction(id);
                    self.later(radio + core, id, Step::Invite(number, pcscf));
                }
                Action::Finish(End::Connected) => {}
                Action::Finish(end) => {
                    if end == End::RegistrationFailed {
                        self.results.registration_took(since_dialling);
                    }
                    let why = match (end, input) {
                        (_, Input::EmergRegExpired) => "emerg-reg expired",
                        (_, Input::EmergRequestExpired) => "emerg-request expired",
                        (End::RegistrationFailed, _) => "no P-CSCF took the registration",
                        _ => "the network did not take the call",
                    };
                    self.trace(id, (Ue, Ue), "24.229 5.1.6.1", || format!("gives up: {why}"));
                    self.end_call(id, Some(CallOutcome::Failed(why)));
                }
            }
        }
    }

    /// Whatever was on its way for the one before no longer counts.
    fn new_transaction(&mut self, id: u64) -> u32 {
        self.calls.get_mut(&id).map_or(0, |call| {
            call.transaction += 1;
            call.transaction
        })
    }

    /// The registered caller's UE has long since moved to a P-CSCF that works.
    pub(super) fn dial_ordinary(&mut self, id: u64) {
        let [radio, core, _] = self.delays();
        match (0..self.scenario.pcscfs.len()).any(|pcscf| self.failure(pcscf).is_none()) {
            true => self.later(radio + core, id, Step::Authorise),
            false => self.end_call(id, Some(CallOutcome::Failed("no P-CSCF was working"))),
        }
    }

    /// What the UE gets from this P-CSCF now, and how much later, if it is failing.
    fn failure(&self, pcscf: usize) -> Option<(u64, Input)> {
        let (pcscf, now) = (self.scenario.pcscfs.get(pcscf)?, in_seconds(self.now));
        let [radio, core, _] = self.delays();
        Some(
            match pcscf
                .fails
                .filter(|_| pcscf.from_s <= now && pcscf.until_s.is_none_or(|until| now < until))?
            {
                Failure::Silent => (
                    seconds(self.scenario.ue.transaction_timeout_s).saturating_sub(radio + core),
                    Input::TransactionTimeout,
                ),
                Failure::TransportError => (radio + core, Input::TransportError),
                Failure::Status => (radio + core, Input::Response(pcscf.status.unwrap_or(503))),
            },
        )
    }

    /// Returns whether the P-CSCF takes the request.
    fn reach(&mut self, id: u64, pcscf: usize) -> bool {
        let Some(((after, input), call)) = self.failure(pcscf).zip(self.calls.get(&id)) else { return true };
        self.later(after, id, Step::Sip(call.transaction, input));
        self.trace(id, (Pcscf, Pcscf), "", || format!("P-CSCF {} is failing", pcscf + 1));
        false
    }

    pub(super) fn register(&mut self, id: u64, pcscf: usize) {
        if !self.reach(id, pcscf) {
            return;
        }
        let create = pcscf::register(id, address(id));
        self.trace(id, (Pcscf, Pcf), "29.514 B.5", || "servUrn sos, UE_IDENTITY".into());
        let reply = self.post(pcscf::PATH, &create.body, create.priority);
        let has_identities = || String::from_utf8_lossy(&reply.body).contains("\"ueIds\"");
        self.trace(id, (Pcf, Pcscf), "29.514 B.5", || {
            format!("{}{}", reply.status, if has_identities() { " with ueIds" } else { "" })
        });

        let [radio, core, ims] = self.delays();
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.registration = reply.header("location").map(String::from);
        let (number, status) = (call.transaction, if call.registration.is_some() { 200 } else { 403 });
        self.trace(id, (Pcscf, Ue), "", || status.to_string());
        self.later(3 * core + 2 * ims + radio, id, Step::Sip(number, Input::Response(status)));
    }

    pub(super) fn invite(&mut self, id: u64, pcscf: usize) {
        if self.reach(id, pcscf) {
            self.authorise(id);
        }
    }

    pub(super) fn authorise(&mut self, id: u64) {
        let Some(call) = self.calls.get(&id).filter(|call| call.stage == Stage::SettingUp) else { return };
        let res_prio = self
            .scenario
            .traffic
            .get(call.caller.source)
            .and_then(|traffic| traffic.res_prio)
            .unwrap_or(ResPrio::LOWEST);
        let priority_service = match call.kind {
            Kind::Mps => Some(("mpsId", res_prio)),
            Kind::MissionCritical => Some(("mcpttId", res_prio)),
            _ => None,
        };
        let uri = self.request_uri(id);
        let create = pcscf::invite(
            id,
            address(id),
            &Invite { request_uri: &uri, video: call.caller.video, priority_service },
        );
        self.trace(id, (Pcscf, Pcf), "29.514 4.2.2.18", || {
            format!("servUrn {}, media", uri.trim_start_matches("urn:service:"))
        });
        let reply = self.post(pcscf::PATH, &create.body, create.priority);
        let retry_after = reply.header("retry-after").and_then(|seconds| seconds.parse().ok());
        self.calls.get_mut(&id).into_iter().for_each(|call| call.retry_after = retry_after);
        match reply.header("location").zip(self.calls.get_mut(&id)) {
            Some((path, call)) => call.service = Some(path.into()),
            None => self.end_call(
                id,
                Some(if reply.status == 403 {
                    CallOutcome::Rejected
                } else {
                    CallOutcome::Failed("the PCF could not serve it")
                }),
            ),
        }
    }

    fn request_uri(&self, id: u64) -> String {
        let traffic = self.calls.get(&id).and_then(|call| self.scenario.traffic.get(call.caller.source));
        match traffic.map(|traffic| (&traffic.urn, traffic.kind)) {
            Some((Some(urn), _)) => format!("urn:service:{urn}"),
            Some((None, Kind::Emergency)) => "urn:service:sos".into(),
            _ => "tel:+12025550100".into(),
        }
    }

    /// The voice flow is up. The holding time is the time that it stays, as Erlang's formula has it.
    pub(super) fn admitted(&mut self, id: u64) {
        let [radio, core, ims] = self.delays();
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.stage = Stage::Admitted;
        let (number, hold, asks) =
            (call.transaction, call.caller.hold, std::mem::take(&mut call.caller.asks_for_resources));
        self.later(2 * ims + core + radio, id, Step::Answer(number));
        self.later(
            if self.calls.get(&id).is_some_and(|call| call.ue.is_some()) {
                hold.saturating_sub(core)
            } else {
                hold
            },
            id,
            Step::HangUp(number),
        );
        if asks {
            self.later(hold / 2, id, Step::UeRequest);
        }
    }

    pub(super) fn answer(&mut self, id: u64) {
        let Some(call) = self.calls.get_mut(&id).filter(|call| call.stage == Stage::Admitted) else { return };
        call.stage = Stage::Connected;
        let kind = call.kind;
        self.results.count(kind, CallOutcome::Connected(self.now - call.dialled), self.now);
        self.trace(id, if kind == Kind::PsapCallback { (Ue, Psap) } else { (Psap, Ue) }, "", || {
            "200: the call is up".into()
        });
        self.tell_ue(id, Input::Response(200));
    }

    pub(super) fn hang_up(&mut self, id: u64) {
        self.trace(id, (Ue, Pcscf), "", || "BYE".into());
        self.end_call(id, None);
    }

    /// TS 29.514 4.2.5.3: the P-CSCF deletes what the PCF asks it to.
    pub(super) fn terminate_service(&mut self, id: u64, path: &str) {
        if self.calls.get(&id).is_some_and(|call| call.service.as_deref() == Some(path)) {
            self.end_call(id, Some(CallOutcome::Preempted));
        } else {
            self.post(&format!("{path}/delete"), "", None);
        }
    }

    /// Ends the call, with this fate unless its user hung up. An emergency session stays until
    /// the SMF's inactivity timer ends it.
    pub(super) fn end_call(&mut self, id: u64, outcome: Option<CallOutcome>) {
        // A call that had its flow counts as connected, however briefly, unless the UE gave up.
        if !matches!(outcome, Some(CallOutcome::Failed(_))) {
            self.answer(id);
        }
        self.new_transaction(id);
        let Some(call) = self.calls.get_mut(&id).filter(|call| call.stage != Stage::Over) else { return };
        let was_connected = std::mem::replace(&mut call.stage, Stage::Over) == Stage::Connected;
        // What never had a flow cannot have lost one.
        let outcome = outcome.map(|outcome| {
            if outcome == CallOutcome::Preempted && !was_connected { CallOutcome::Rejected } else { outcome }
        });
        outcome.into_iter().for_each(|outcome| self.results.count(call.kind, outcome, self.now));

        let unconnected = (!was_connected && call.kind != Kind::PsapCallback)
            .then(|| (call.caller, (outcome == Some(CallOutcome::Rejected)).then_some(call.retry_after)));
        let (service, lingers) = (call.service.take(), call.ue.is_some() && call.policy.is_some());
        if was_connected && call.kind == Kind::Emergency && call.caller.callback.is_some() {
            let after =
                self.scenario.traffic.get(call.caller.source).and_then(|traffic| traffic.callback_after_s);
            self.later(seconds(after.unwrap_or(30.0)), id, Step::PsapCallback);
        }
        if let Some((caller, rejection)) = unconnected {
            self.redial(caller, rejection);
        }
        if let Some(service) = service {
            self.trace(id, (Pcscf, Pcf), "29.512 4.2.3.9.2", || "delete app session".into());
            self.post(&format!("{service}/delete"), "", None);
        }
        if !lingers {
            self.release_session(id);
        }
    }

    /// The emergency session is still there, so the PSAP's call comes in on it, marked as an
    /// emergency by the P-CSCF.
    pub(super) fn call_back(&mut self, id: u64) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        (call.kind, call.stage, call.dialled) = (Kind::PsapCallback, Stage::SettingUp, self.now);
        call.caller.hold = call.caller.callback.take().unwrap_or(0);
        self.trace(id, (Psap, Pcscf), "29.512 4.2.3.9.2", || "INVITE: callback".into());
        self.later(self.delays()[2], id, Step::Authorise);
    }
}
