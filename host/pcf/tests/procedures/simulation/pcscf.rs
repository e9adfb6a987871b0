//! What a P-CSCF may do (TS 29.514).

use std::collections::BTreeSet;

use arpeggio_pcf::Callback;
use arpeggio_testkit::bodies::N5;
use serde_json::{Value, json};

use super::{
    smf::{Dialect as SmfDialect, PduSession},
    world::{End, Event, World},
};

/// The address that `emergency.destinations` has, if it is set.
pub(super) const PCSCF: &str = "192.0.2.21";
/// A P-CSCF that the operator has left out of that list.
const UNLISTED_PCSCF: &str = "192.0.2.22";
const FAR_END: &str = "203.0.113.50";
/// A call's flows are known by the UE's port, which is this plus the call's number.
const FIRST_UE_PORT: usize = 10_000;
pub(super) const VIDEO_PORT: u16 = 5004;
const TEXT_PORT: u16 = 5006;

/// An application session: a call, or a registration.
#[derive(Default)]
pub(super) struct Call {
    /// The PDU session that carries it.
    pub(super) session: usize,
    pub(super) is_emergency: bool,
    pub(super) is_registration: bool,
    /// Its create fits no other live holder of the address.
    pub(super) is_singled_out: bool,
    pub(super) is_up: bool,
    pub(super) has_lost_its_address: bool,
    path: String,
    pub(super) address: String,

    /// The far end's RTP port in each dialogue, as last acknowledged. It is empty before the first SDP.
    pub(super) ports: BTreeSet<u16>,
    /// The port of an offer that has no answer yet.
    pub(super) offered: Option<u16>,
    pub(super) has_video: bool,
    pub(super) is_on_hold: bool,
    pub(super) has_dropped_media: bool,
    has_text: bool,
    is_forked: bool,

    pub(super) has_had_voice: bool,
    pub(super) has_had_sip: bool,
    /// The SMF has not carried out one of its rules.
    pub(super) was_turned_down: bool,
    /// The PCF knows that its voice rule has failed.
    pub(super) awaits_failure: bool,
    pub(super) has_heard_of_failure: bool,
    /// It has asked for the location, of an SMF that can report one, and has had no report since.
    pub(super) awaits_location: bool,
    /// The cells that the SMF has reported under `AN_INFO` since the call began.
    pub(super) cells_reported: BTreeSet<u64>,
}

/// What a create says of its caller, besides the address (4.2.2.2).
#[derive(Debug, Default)]
struct Claims {
    supi: Option<String>,
    gpsi: Option<String>,
    dnn: Option<&'static str>,
    sst: Option<u8>,
    domain: Option<&'static str>,
}

/// The call that a filter, or a rule's JSON, is for.
pub(super) fn call_of(filter: &str) -> Option<usize> {
    let (_, rest) = filter.split_once(" to any ")?;
    Some(rest.get(..5)?.parse::<usize>().ok()? - FIRST_UE_PORT)
}

fn flow(call: usize, number: u8, remote: &str, port: u16) -> Value {
    let ue_port = FIRST_UE_PORT + call;
    let filters = [
        format!("permit out 17 from {remote} {port} to any {ue_port}"),
        format!("permit in 17 from any {ue_port} to {remote} {port}"),
    ];
    json!({"fNum": number, "fDescs": filters})
}

fn audio(call: usize, port: u16) -> Value {
    let mut rtcp = flow(call, 2, FAR_END, port + 1);
    rtcp["flowUsage"] = "RTCP".into();
    json!({"medCompN": 1, "medType": "AUDIO", "medSubComps": {"1": flow(call, 1, FAR_END, port), "2": rtcp}})
}

fn stream(call: usize, number: u8, kind: &str, port: u16) -> Value {
    json!({"medCompN": number, "medType": kind, "medSubComps": {"1": flow(call, 1, FAR_END, port)}})
}

/// 4.2.2.16
fn signalling(call: usize, pcscf: &str) -> Value {
    let mut flow = flow(call, 0, pcscf, 5060);
    flow["flowUsage"] = "AF_SIGNALLING".into();
    json!({"medCompN": 0, "medType": "CONTROL", "medSubComps": {"0": flow}})
}

fn subscription(asks_for_location: bool) -> Value {
    let mut events = vec![json!({"event": "FAILED_RESOURCES_ALLOCATION"})];
    if asks_for_location {
        events.push(json!({"event": "ANI_REPORT", "notifMethod": "ONE_TIME"}));
    }
    json!({"events": events, "reqAnis": ["USER_LOCATION"]})
}

impl World<'_> {
    /// 4.2.2.2
    pub(super) fn call(&mut self) {
        let Some(session) = self.some_session(|it| it.dnn != "internet") else { return };
        let number = self.calls.len();
        let address = self.sessions[session].ipv4.clone();
        let is_emergency = self.sessions[session].is_emergency() || self.random.u8(..3) == 0;
        let is_registration = self.random.u8(..4) == 0;
        // Open5GS has three places. Two streams of speech or text leave one for a change of filters.
        let alike = |it: &&Call| it.is_up && it.address == address && it.is_registration == is_registration;
        let streams: usize = self.calls.iter().filter(alike).map(|it| 1 + usize::from(it.has_text)).sum();
        if streams >= if is_registration { 1 } else { 2 } {
            return;
        }

        let claims = self.draw_claims(session, is_emergency);
        let is_singled_out = self.singles_out(session, &claims, is_emergency);
        let mut call =
            Call { session, is_emergency, is_registration, is_singled_out, address, ..Call::default() };
        let asks_for_location = self.random.bool();
        let mut request = json!({
            "ueIpv4": call.address, "suppFeat": "30", "notifUri": format!("http://127.0.2.1:7777/{number}"),
            "evSubsc": subscription(asks_for_location),
        });
        let optional = json!({
            "supi": claims.supi, "gpsi": claims.gpsi, "dnn": claims.dnn, "ipDomain": claims.domain,
            "sliceInfo": claims.sst.map(|sst| json!({"sst": sst})),
            "servUrn": is_emergency.then_some("sos"), "afReqData": is_emergency.then_some("UE_IDENTITY"),
        });
        arpeggio_sbi::merge_patch(&mut request, optional);
        match self.random.u8(..5) {
            // B.5, and an INVITE without SDP.
            0 => {}
            _ if is_registration => {
                let pcscf = self.random.choice([PCSCF, UNLISTED_PCSCF]).unwrap();
                request["medComponents"] = json!({"0": signalling(number, pcscf)});
            }
            1 => {
                request["medComponents"] = json!({"1": audio(number, 4000)});
                request["servInfStatus"] = "PRELIMINARY".into();
                call.offered = Some(4000);
            }
            _ => {
                request["medComponents"] = json!({"1": audio(number, 4000)});
                call.ports.insert(4000);
            }
        }

        self.note(format_args!(
            "{} {number} on session {session}: emergency: {is_emergency}, singled out: {is_singled_out}, \
             location: {asks_for_location}, ports {:?}, offer {:?}, {claims:?}",
            if is_registration { "registration" } else { "call" },
            call.ports,
            call.offered
        ));
        let created = self.request("POST", N5, &json!({"ascReqData": request}));
        call.is_up = created.status == 201;
        call.path = created.path.clone();
        self.calls.push(call);
        self.check_served(session, Some(number), &created);
        self.check_answer(number, &created, asks_for_location);
    }

    fn draw_claims(&mut self, number: usize, is_emergency: bool) -> Claims {
        let session = &self.sessions[number];
        let (caller, random) = (&self.subscribers[session.subscriber], &mut self.random);
        match random.u8(..5) {
            // Kamailio names `ims` whatever the session. On an incoming call its GPSI is the other party's.
            0 => {
                let party = if is_emergency { caller } else { random.choice(&self.subscribers).unwrap() };
                Claims {
                    dnn: Some("ims"),
                    gpsi: random.bool().then(|| party.gpsi.clone()),
                    ..Claims::default()
                }
            }
            // OpenSIPS has a phone number in place of the IMSI.
            1 => {
                let supi = caller.gpsi.replace("msisdn", "imsi");
                Claims { dnn: Some("ims"), supi: Some(supi), ..Claims::default() }
            }
            _ => Claims {
                supi: (random.u8(..3) == 0).then(|| caller.supi.clone()),
                gpsi: (random.u8(..3) == 0).then(|| caller.gpsi.clone()),
                dnn: random.bool().then_some(session.dnn),
                sst: random.bool().then_some(session.sst),
                domain: match self.smfs[session.smf].domain {
                    Some(domain) if random.bool() => Some(domain),
                    _ => None,
                },
            },
        }
    }

    /// Whether something that the create says is true of this session and of no other live holder,
    /// given the mistakes that real clients make.
    fn singles_out(&self, number: usize, claims: &Claims, is_emergency: bool) -> bool {
        let own = &self.sessions[number];
        let is_told_apart = |other: &PduSession| {
            let caller = &self.subscribers[own.subscriber];
            let is_stranger = other.subscriber != own.subscriber;
            let pcf_has_gpsi = self.smfs[own.smf].dialect != SmfDialect::Free5gc;
            let may_be_misnamed = claims.dnn == Some("ims") && other.is_emergency();
            is_stranger && claims.supi.as_ref() == Some(&caller.supi)
                || is_stranger && claims.gpsi.is_some() && is_emergency && pcf_has_gpsi
                || claims.dnn.is_some_and(|dnn| dnn != other.dnn) && !may_be_misnamed
                || claims.sst.is_some_and(|sst| sst != other.sst)
                || claims.domain.is_some() && claims.domain != self.smfs[other.smf].domain
                || !is_emergency && other.is_emergency()
        };
        let mut others = self.sessions.iter().enumerate().filter(|&(other, _)| other != number);
        others.all(|(_, other)| !other.is_live() || other.ipv4 != own.ipv4 || is_told_apart(other))
    }

    fn some_call(&mut self, suits: impl Fn(&Call) -> bool) -> Option<usize> {
        let up = (0..self.calls.len()).filter(|&it| self.calls[it].is_up && suits(&self.calls[it]));
        self.random.choice(Vec::from_iter(up))
    }

    /// 4.2.3.2
    pub(super) fn patch(&mut self) {
        let Some(number) = self.some_call(|call| !call.is_registration) else { return };
        let address = &self.calls[number].address;
        let beside = self.calls.iter().filter(|it| it.is_up && !it.is_registration && it.address == *address);
        let is_alone = beside.count() == 1;
        let port = 4000 + 2 * self.random.u16(..6);
        let call = &mut self.calls[number];
        let is_settled = !call.ports.is_empty() && !call.is_forked && call.offered.is_none();

        let mut patch = json!({});
        let (what, media) = match self.random.u8(..14) {
            0 if is_settled => {
                call.is_on_hold = !call.is_on_hold;
                (
                    "hold or resume",
                    json!({"1": {"fStatus": if call.is_on_hold { "DISABLED" } else { "ENABLED" }}}),
                )
            }
            1 if is_settled => {
                ("rate", json!({"1": {"marBwDl": format!("{} Kbps", self.random.u8(20..23))}}))
            }
            2..5 if is_settled => {
                call.has_video = !call.has_video;
                (
                    "video on or off",
                    json!({"2": call.has_video.then(|| stream(number, 2, "VIDEO", VIDEO_PORT))}),
                )
            }
            5 | 6 if is_settled && is_alone => {
                call.has_text = true;
                ("text", json!({"3": stream(number, 3, "TEXT", TEXT_PORT)}))
            }
            // B.3.1
            7 | 8 if call.offered.is_none() && (1..3).contains(&call.ports.len()) && !call.is_on_hold => {
                call.is_forked = true;
                call.ports.insert(port);
                patch["sipForkInd"] = "SEVERAL_DIALOGUES".into();
                ("fork", json!({"1": audio(number, port)}))
            }
            9 if is_settled => {
                call.offered = Some(port);
                patch["servInfStatus"] = "PRELIMINARY".into();
                ("offer", json!({"1": audio(number, port)}))
            }
            10 if !call.is_emergency && is_settled => {
                call.ports.clear();
                call.has_dropped_media = true;
                call.has_video = false;
                call.has_text = false;
                call.is_on_hold = false;
                ("no media", json!({"1": null, "2": null, "3": null}))
            }
            _ => {
                // The status is FINAL where it is left out.
                if call.offered.take().is_some() && self.random.bool() {
                    patch["servInfStatus"] = "FINAL".into();
                }
                if std::mem::take(&mut call.is_forked) {
                    patch["sipForkInd"] = "SINGLE_DIALOGUE".into();
                }
                call.ports = [port].into();
                ("answer", json!({"1": audio(number, port)}))
            }
        };
        patch["medComponents"] = media;
        let (path, session) = (call.path.clone(), call.session);
        self.note(format_args!("call {number}: {what}, port {port}"));
        let patched = self.request("PATCH", &path, &json!({"ascReqData": patch}));
        self.check_served(session, Some(number), &patched);
        self.check_answer(number, &patched, false);
    }

    /// 4.2.3.11, or by the subscription's own resource (4.2.6.6).
    pub(super) fn ask_for_location(&mut self) {
        let Some(number) = self.some_call(|_| true) else { return };
        self.note(format_args!("call {number} asks for the location"));
        let path = self.calls[number].path.clone();
        let answer = if self.random.bool() {
            self.request("PATCH", &path, &json!({"ascReqData": {"evSubsc": subscription(true)}}))
        } else {
            let mut answer = self.request("PUT", &format!("{path}/events-subscription"), &subscription(true));
            answer.body = json!({"evsNotif": answer.body});
            answer
        };
        self.check_served(self.calls[number].session, Some(number), &answer);
        self.check_answer(number, &answer, true);
    }

    pub(super) fn end_some_call(&mut self) {
        if let Some(number) = self.some_call(|_| true) {
            self.hang_up(number);
        }
    }

    /// 4.2.4.2
    pub(super) fn hang_up(&mut self, number: usize) {
        if std::mem::take(&mut self.calls[number].is_up) {
            self.note(format_args!("call {number} is deleted"));
            self.request("POST", &format!("{}/delete", self.calls[number].path), &json!({}));
        }
    }

    /// 4.2.5
    pub(super) fn notify_pcscf(&mut self, callback: &Callback) -> End {
        let number: usize = callback.uri.rsplit('/').nth(1).unwrap().parse().unwrap();
        let body: Value = serde_json::from_slice(&callback.body).unwrap();
        if callback.uri.ends_with("/terminate") {
            self.note(format_args!("  call {number} is terminated: {}", body["termCause"]));
            self.check_termination(number, &body);
            let delay = self.random.u64(..300);
            self.plan(delay, Event::HangsUp(number));
        } else {
            self.note(format_args!("  call {number} hears {}", body["evNotifs"]));
            self.check_report(number, &body);
        }
        End::bare(204)
    }
}
