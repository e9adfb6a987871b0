//! What must hold in every run, and the checks.
//!
//! A check compares what a peer is sent with what the peers know to be true.

use std::collections::{BTreeMap, BTreeSet};

use arpeggio_testkit::{
    bodies::default_arp,
    bsf::ADDRESSES,
    schema,
    smf::{Flow, Make},
};
use serde_json::{Value, json};

use super::{
    node::Response,
    pcscf::{Call, PCSCF, VIDEO_PORT, call_of},
    smf::{PduSession, cell_in},
    world::World,
};

/// Checking a body against its schema is slow, so only the first seeds do it.
const SEEDS_WITH_SCHEMAS: u64 = 100;

#[derive(Clone, Copy, Debug)]
pub(super) enum Invariant {
    /// A call's rules go to its caller's session, whenever the request singles that out among the
    /// live holders of the address.
    OwnSession,
    /// No peer is told another subscriber's identity or location.
    NoStranger,
    /// An emergency request for a live session gets no final refusal.
    NotRefused,
    /// A live emergency call never loses its voice rule or its way for SIP, and is never terminated.
    NotCut,
    /// Once things are quiet, the SMF has the rules of the last acknowledged request about each
    /// call, and nothing of an ended one.
    LastWord,
    /// A location is the newest that the PCF was given. One that is known to be outdated is not
    /// given as current.
    Fresh,
    /// Once things are quiet, the BSF leads each live address to the PCF, and no other.
    Found,
    /// A P-CSCF hears what it has subscribed to, in bodies that fit 3GPP's schemas.
    Told,
}

/// What has happened in one run.
pub(super) struct History {
    pub(super) trace: Vec<String>,
    /// Each way in which an invariant was broken, with the length of the trace at the first time.
    pub(super) breaches: BTreeMap<String, usize>,
    checks_schemas: bool,
}

impl History {
    pub(super) fn new(seed: u64, setting: String) -> Self {
        Self { trace: vec![setting], breaches: BTreeMap::new(), checks_schemas: seed < SEEDS_WITH_SCHEMAS }
    }

    fn breach(&mut self, invariant: Invariant, how: &str) {
        self.breaches.entry(format!("{invariant:?}: {how}")).or_insert(self.trace.len());
    }

    pub(super) fn check_schema(&mut self, name: &str, body: &Value) {
        if self.checks_schemas
            && let Some(problem) = schema::problem_with(name, body)
        {
            self.trace.push(problem);
            self.breach(Invariant::Told, &format!("a body is no {name}"));
        }
    }
}

fn is_for(flow: &Flow, call: usize) -> bool {
    flow.filters.iter().any(|filter| call_of(filter) == Some(call))
}

/// The far end's ports in the filters of these flows.
fn ports<'a>(flows: impl Iterator<Item = &'a &'a Flow>) -> BTreeSet<u16> {
    let filters = flows.flat_map(|flow| &flow.filters);
    filters.filter_map(|filter| filter.split(' ').nth(6)?.parse().ok()).collect()
}

/// The far end's ports for the voice in these flows, without its RTCP.
fn rtp_ports(flows: &[&Flow]) -> BTreeSet<u16> {
    let mut ports = ports(flows.iter().filter(|flow| flow.qos["5qi"] == 1));
    ports.retain(|port| port % 2 == 0);
    ports
}

/// The checks of each message, as it arrives.
impl World<'_> {
    pub(super) fn breach(&mut self, invariant: Invariant, how: &str) {
        self.history.breach(invariant, how);
    }

    /// Whether the PCF has all that it needs to serve the call.
    fn is_in_our_hands(&self, call: &Call) -> bool {
        let session = &self.sessions[call.session];
        call.is_singled_out && session.is_live() && !session.has_refused && !call.has_lost_its_address
    }

    /// Checks the answer to a request about a session, or about a call on it.
    pub(super) fn check_served(&mut self, session: usize, call: Option<usize>, answer: &Response) {
        let is_owed = match call.map(|call| &self.calls[call]) {
            None => self.sessions[session].is_emergency(),
            // A create is served even if the PCF has to guess whose it is.
            Some(call) => call.is_emergency && (self.is_in_our_hands(call) || !call.is_up),
        };
        if is_owed && answer.status >= 300 {
            self.note(&answer.body);
            self.breach(Invariant::NotRefused, "an emergency request was refused");
        }
    }

    /// Checks what an answer tells the P-CSCF.
    pub(super) fn check_answer(&mut self, number: usize, answer: &Response, asked_for_location: bool) {
        if answer.status >= 300 {
            self.calls[number].was_turned_down = true;
            return;
        }
        if answer.body.get("ascReqData").is_some() {
            self.history.check_schema("AppSessionContext", &answer.body);
        }
        let known = &answer.body["evsNotif"];
        self.check_identity(number, &answer.body["ascRespData"]["ueIds"][0], known);

        let call = &self.calls[number];
        let session = &self.sessions[call.session];
        if !self.is_in_our_hands(call) {
            return;
        }
        // An answer without the network shows that the PCF withholds the session's facts.
        if asked_for_location && self.smfs[session.smf].conforms() && known.get("plmnId").is_some() {
            self.calls[number].awaits_location = true;
        }
        let Some(cell) = cell_in(&known["ueLoc"]) else { return };
        // The PCF may not know yet that an earlier session of the caller's with this address is gone.
        let is_earlier = |other: &&PduSession| !other.is_live() && other.ipv4 == session.ipv4;
        if self.sessions.iter().filter(is_earlier).any(|other| other.subscriber == session.subscriber) {
            return;
        }
        if cell < session.location.given {
            self.breach(Invariant::Fresh, "an answer has an older cell than the PCF was given");
        } else if cell == session.location.given && session.location.is_outdated {
            self.breach(Invariant::Fresh, "an answer has a cell that is known to be outdated");
        }
    }

    fn check_identity(&mut self, call: usize, ids: &Value, report: &Value) {
        let caller = &self.subscribers[self.sessions[self.calls[call].session].subscriber];
        let is_other = |name: &str, own: &str| ids.get(name).is_some_and(|told| told != own);
        let has_other_id = is_other("supi", &caller.supi) || is_other("gpsi", &caller.gpsi);
        let has_other_cell = cell_in(&report["ueLoc"]).is_some_and(|cell| !caller.has_been_in(cell));
        if has_other_id {
            self.breach(Invariant::NoStranger, "the P-CSCF was told another subscriber's identity");
        }
        if has_other_cell {
            self.breach(Invariant::NoStranger, "the P-CSCF was told another subscriber's cell");
        }
    }

    /// Checks an `EventsNotification` that comes in a callback.
    pub(super) fn check_report(&mut self, number: usize, report: &Value) {
        self.history.check_schema("EventsNotification", report);
        self.check_identity(number, &Value::Null, report);
        let has = |event: &str| report["evNotifs"].as_array().unwrap().iter().any(|it| it["event"] == event);
        let call = &mut self.calls[number];
        if has("FAILED_RESOURCES_ALLOCATION") {
            call.has_heard_of_failure = true;
        }
        if has("ANI_REPORT") {
            call.awaits_location = false;
        }
        let call = &self.calls[number];
        if self.is_in_our_hands(call)
            && cell_in(&report["ueLoc"]).is_some_and(|cell| !call.cells_reported.contains(&cell))
        {
            self.breach(Invariant::Fresh, "a report has a cell that the SMF did not report under AN_INFO");
        }
    }

    pub(super) fn check_termination(&mut self, number: usize, termination: &Value) {
        self.history.check_schema("TerminationInfo", termination);
        let call = &self.calls[number];
        if call.is_emergency && call.is_up && self.is_in_our_hands(call) && !call.is_registration {
            self.breach(Invariant::NotCut, "an emergency call was terminated");
        }
    }

    /// The SMF has not carried out this rule.
    pub(super) fn rule_is_turned_down(&mut self, rule: &Value) {
        if let Some(call) = call_of(&rule.to_string()) {
            self.calls[call].was_turned_down = true;
        }
    }

    /// The PCF has had the SMF's report that this rule has failed. That is news only if the call still
    /// has that stream, and only an answered call's voice is sure to be wanted.
    pub(super) fn failure_is_known(&mut self, rule: &Value, qos: &Value) {
        let Some(call) = call_of(&rule.to_string()).map(|call| &mut self.calls[call]) else { return };
        let is_rtp = rule["flowInfos"].as_array().unwrap().iter().any(|info| {
            let filter = info["flowDescription"].as_str().unwrap();
            call.ports.iter().any(|port| filter.contains(&format!("/32 {port} ")))
        });
        call.awaits_failure |= qos["5qi"] == 1 && is_rtp && !call.is_on_hold && !call.has_dropped_media;
    }

    /// Checks a session's rules, after each change to them.
    pub(super) fn check_rules(&mut self, number: usize) {
        let session = &self.sessions[number];
        let flows = &session.policy.flows;
        // Open5GS lets everything pass. A conforming SMF passes only what a rule allows (TS 29.512 4.2.2.9).
        let is_confined = self.confines && session.is_emergency() && session.policy.make == Make::Standard;
        let mut breaches = Vec::new();
        let lets_sip_pass =
            |flow: &Flow| flow.filters.iter().any(|it| it.contains(&format!("{PCSCF}/32 to")));
        if is_confined && !session.has_refused && !flows.values().any(lets_sip_pass) {
            breaches.push((Invariant::NotCut, "the rule that lets SIP pass was removed"));
        }

        for index in 0..self.calls.len() {
            let call = &self.calls[index];
            let own: Vec<&Flow> = flows.values().filter(|flow| is_for(flow, index)).collect();
            if call.session != number {
                // An emergency call may move if its session ends before the SMF has confirmed it.
                let may_have_moved = call.is_emergency && !self.sessions[call.session].is_live();
                if call.is_singled_out && !own.is_empty() && !may_have_moved {
                    breaches.push((Invariant::OwnSession, "a call's rule went to another session"));
                }
                continue;
            }
            let is_live_emergency = call.is_up && call.is_emergency && self.is_in_our_hands(call);
            let has_voice = !rtp_ports(&own).is_empty();
            let has_sip = call.is_registration && is_confined && !own.is_empty();
            if is_live_emergency && call.has_had_voice && !has_voice {
                breaches.push((Invariant::NotCut, "an emergency call lost its voice rule"));
            }
            if is_live_emergency && call.has_had_sip && !has_sip {
                breaches.push((Invariant::NotCut, "an emergency registration lost its rule for SIP"));
            }
            self.calls[index].has_had_voice = has_voice;
            self.calls[index].has_had_sip = has_sip;
        }
        for (invariant, how) in breaches {
            self.breach(invariant, how);
        }
    }
}

/// The checks at the end, once things are quiet.
impl World<'_> {
    pub(super) fn check_when_quiet(&mut self) {
        self.note("all is quiet");
        if self.node.pcf.undelivered() != (0, 0) {
            self.breach(Invariant::LastWord, "callbacks are still waiting");
        }
        for number in 0..self.sessions.len() {
            if self.sessions[number].is_live() {
                self.check_session(number);
            }
        }
        for number in 0..self.calls.len() {
            if let Err((invariant, how)) = self.verdict_on_call(number) {
                self.note(format_args!("call {number}: {how}"));
                self.breach(invariant, how);
            }
        }
        self.check_bindings();
    }

    fn check_session(&mut self, number: usize) {
        let answer = self.request("GET", &self.sessions[number].path.clone(), &json!({}));
        if answer.status != 200 {
            return self.breach(Invariant::LastWord, "the PCF has ended a live session");
        }
        let (session, policy) = (&self.sessions[number], &answer.body["policy"]);
        let is_open5gs = session.policy.make == Make::Open5gs;
        let difference = session.policy.difference(policy);
        let has_refused = session.has_refused;
        let follows_cell = session.is_armed("SCELL_CH");
        let is_confined = self.confines && session.is_emergency();

        // Open5GS does not raise the default flow of a session that is up.
        let has_emergency =
            self.calls.iter().any(|it| it.is_up && it.is_emergency && it.address == session.ipv4);
        let is_raised = has_emergency && !session.is_emergency();

        let default_flow = default_arp(policy);
        let has_default_5qi_5 = policy["sessRules"]["session"]["authDefQos"]["5qi"] == 5;
        let rules = policy["qosDecs"].as_object().into_iter().flat_map(|all| all.values());
        for qos in rules.filter(|qos| qos["5qi"] == 5 && qos["defQosFlowIndication"] != true) {
            let arp = &qos["arp"];
            let is_worse = arp["priorityLevel"].as_u64() > default_flow["priorityLevel"].as_u64()
                || arp["preemptVuln"] == "PREEMPTABLE" && default_flow["preemptVuln"] != "PREEMPTABLE"
                || arp["preemptCap"] == "NOT_PREEMPT" && default_flow["preemptCap"] != "NOT_PREEMPT";
            if is_worse && !has_refused {
                self.breach(Invariant::NotCut, "signalling is worse off than on the default flow");
            } else if is_open5gs && has_default_5qi_5 && arp == default_flow && !is_confined && !is_raised {
                self.breach(Invariant::LastWord, "signalling takes a place at Open5GS for nothing");
            }
        }
        if follows_cell != self.node.policy_reads_cell() {
            self.breach(Invariant::Fresh, "SCELL_CH is not armed just while the policy reads the cell");
        }
        if let Some(difference) = difference {
            self.note(format_args!("session {number}: {difference}"));
            self.breach(Invariant::LastWord, "the SMF has other rules than the PCF believes");
        }
    }

    fn verdict_on_call(&self, number: usize) -> Result<(), (Invariant, &'static str)> {
        let call = &self.calls[number];
        if !call.is_up {
            let mut flows =
                self.sessions.iter().filter(|it| it.is_live()).flat_map(|it| it.policy.flows.values());
            return match flows.any(|flow| is_for(flow, number)) {
                true => Err((Invariant::LastWord, "an ended call has a rule")),
                false => Ok(()),
            };
        }
        if !self.is_in_our_hands(call) {
            return Ok(());
        }
        if call.awaits_location {
            return Err((Invariant::Told, "a request for the location got no report"));
        }
        if call.awaits_failure && !call.has_heard_of_failure {
            return Err((Invariant::Told, "the P-CSCF was not told that a rule had failed"));
        }
        if call.is_registration {
            return Ok(());
        }

        let session = &self.sessions[call.session].policy;
        let flows: Vec<&Flow> = session.flows.values().filter(|flow| is_for(flow, number)).collect();
        let voice = rtp_ports(&flows);
        let mut wanted = call.ports.clone();
        if call.is_emergency {
            // An emergency does not wait for the answer to its offer.
            wanted.extend(call.offered);
        } else if wanted.is_empty() && !flows.is_empty() {
            return Err((Invariant::LastWord, "a call without final media has a rule"));
        }
        // Open5GS keeps old filters, and drops the rules for which it has no place.
        let is_exact = session.make == Make::Standard && !call.was_turned_down;
        let is_owed = call.is_emergency || is_exact && !call.is_on_hold;
        if is_owed && !voice.is_superset(&wanted) {
            return Err((Invariant::LastWord, "a call lacks the voice rule of its last request"));
        }
        if is_exact && !voice.is_subset(&wanted) {
            return Err((Invariant::LastWord, "a call has a voice rule that no final request asks for"));
        }
        if is_exact && ports(flows.iter()).contains(&VIDEO_PORT) != call.has_video {
            return Err((Invariant::LastWord, "a call's video is not as in its last request"));
        }
        Ok(())
    }

    fn check_bindings(&mut self) {
        let Some(bsf) = &self.bsf else { return };
        let live = self.sessions.iter().filter(|session| session.is_live());
        let live: BTreeSet<&str> =
            live.flat_map(|it| it.ipv6.iter().chain([&it.ipv4])).map(String::as_str).collect();
        let bound =
            bsf.model.bindings.values().flat_map(|binding| ADDRESSES.map(|name| binding[name].as_str()));
        let bound: BTreeSet<&str> = bound.flatten().collect();
        let lacks_some = !bound.is_superset(&live);
        let has_others = !bound.is_subset(&live) && !bsf.may_have_orphans;
        if lacks_some {
            self.breach(Invariant::Found, "the BSF has no binding for a live address");
        }
        if has_others {
            self.breach(Invariant::Found, "the BSF has a binding for an address that nobody holds");
        }
    }
}
