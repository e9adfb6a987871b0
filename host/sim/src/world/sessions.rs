//! A call's PDU session: the AMF, the SMF, N7 and the cell.

use arpeggio_engine::model::Plmn;
use arpeggio_pcf::{Callback, Delivery, Peer};
use serde::Deserialize;

use super::{Stage, Step, World, address};
use crate::{
    amf::{Payload, RequestType, Routed, Sm},
    cell::Bearer,
    scenario::Kind,
    seconds,
    smf::{self, Event, VOICE},
    stats::{CallOutcome, Party::*},
    ue::Input,
};

const PATH: &str = "/npcf-smpolicycontrol/v1/sm-policies";
const SESSION_ID: u8 = 5;
const ABROAD: Plmn = Plmn { mcc: 999, mnc: 99, three_digit_mnc: false };

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Notification {
    sm_policy_decision: smf::Decision,
    res_uri: Option<String>,
}

impl World<'_> {
    pub(super) fn at_amf(&mut self, id: u64) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let request = Sm { id: SESSION_ID, request: Some(RequestType::InitialEmergency), ..Sm::default() };
        if let Routed::Smf(..) = self.amf.route(&mut call.at_amf, Payload::Sm(request)) {
            self.trace(id, (Amf, Smf), "24.501 5.4.5.2.3", || "forwarded, with emergency DNN".into());
            self.later(self.delays()[1], id, Step::AtSmf);
        } else {
            self.tell_ue(id, Input::TransportError);
        }
    }

    pub(super) fn create_session(&mut self, id: u64) {
        let Some((is_emergency, body)) = self.context_data(id) else { return };
        self.trace(id, (Smf, Pcf), "29.512 4.2.2.9", || "create SM policy".into());
        let reply = self.post(PATH, &body, None);
        let Some((path, call)) = reply.header("location").zip(self.calls.get_mut(&id)) else {
            return self.end_call(id, Some(CallOutcome::Rejected));
        };
        call.policy = Some(path.into());
        let decision: smf::Decision = serde_json::from_slice(&reply.body).unwrap_or_default();
        let flow = decision.default_flow();
        self.trace(id, (Pcf, Smf), "23.501 5.16.4.7", || {
            flow.map(|flow| format!("default flow: {}", short(flow))).unwrap_or_default()
        });
        self.apply(id, decision);

        let [radio, core, _] = self.delays();
        if is_emergency {
            self.trace(id, (Smf, Ue), "", || "PDU session accepted".into());
            self.later(3 * core + radio, id, Step::Ue(Input::BearerUp));
        } else {
            self.dial_ordinary(id);
        }
    }

    /// Whether the session is an emergency, and its `SmPolicyContextData`.
    fn context_data(&self, id: u64) -> Option<(bool, String)> {
        let call = self.calls.get(&id)?;
        let traffic = self.scenario.traffic.get(call.caller.source)?;
        let digits = |plmn: Plmn| format!("imsi-{}", plmn.codes().concat());
        let prefix = match &traffic.supi_prefix {
            _ if call.caller.roamer => digits(traffic.roamer_plmn.unwrap_or(ABROAD)),
            Some(prefix) => prefix.clone(),
            None => digits(self.home),
        };
        let (is_emergency, width) = (call.kind == Kind::Emergency, 20usize.saturating_sub(prefix.len()));
        let dnn = if is_emergency { &self.emergency_dnn } else { "ims" };
        let plmn = |plmn: Plmn| {
            let [mcc, mnc] = plmn.codes();
            format!(r#"{{"mcc":"{mcc}","mnc":"{mnc}"}}"#)
        };
        let (area, code) = self.scenario.cell.tai.map_or((self.home, 1), |tai| (tai.plmn, tai.tac));
        let body = format!(
            concat!(
                r#"{{"supi":"{}{:0width$}","invalidSupi":{},"pei":"imei-{:015}","pduSessionId":{},"pduSessionType":"IPV4","dnn":"{}","#,
                r#""notificationUri":"http://127.0.0.1/{}","sliceInfo":{{"sst":1}},"ipv4Address":"{}","ratType":"NR","servingNetwork":{},"#,
                r#""userLocationInfo":{{"nrLocation":{{"tai":{{"plmnId":{},"tac":"{:06x}"}}}}}},"subsDefQos":{{"5qi":5,"arp":{{"priorityLevel":9}}}}}}"#,
            ),
            prefix,
            id,
            !call.caller.has_sim,
            id,
            SESSION_ID,
            dnn,
            id,
            address(id),
            plmn(self.home),
            plmn(area),
            code,
            width = width,
        );
        Some((is_emergency, body))
    }

    pub(super) fn deliver(&mut self, callback: Callback) {
        let mut segments = callback.uri.rsplit('/');
        let (is_terminate, id) = (
            segments.next() == Some("terminate"),
            segments.next().and_then(|id| id.parse().ok()).unwrap_or(0),
        );
        let notification: Notification = serde_json::from_slice(&callback.body).unwrap_or_default();
        let (mut failed, peer) = (Vec::new(), callback.peer);
        if peer == Peer::Smf && !is_terminate {
            failed = self.apply(id, notification.sm_policy_decision);
        }

        let report =
            if failed.is_empty() { String::new() } else { format!("[{}]", smf::failure_report(&failed)) };
        let delivery = Delivery::Answered(if failed.is_empty() { 204 } else { 200 }, report.as_bytes());
        let next = self.pcf.answered(callback, delivery, self.clock());
        self.send(next);
        match notification.res_uri {
            Some(service) => self.terminate_service(id, &service),
            None if is_terminate => {
                self.end_call(id, Some(CallOutcome::Preempted));
                self.release_session(id);
            }
            None => {}
        }
    }

    /// Has the SMF carry out a decision, and returns the rules that failed.
    fn apply(&mut self, id: u64, decision: smf::Decision) -> Vec<String> {
        let video_size = self.scenario.cell.video_size.unwrap_or(4).into();
        let Some(call) = self.calls.get_mut(&id) else { return Vec::new() };
        let before = call.at_smf.size();
        let events = call.at_smf.apply(decision, &mut self.cell, video_size);
        self.follow(id, before, events)
    }

    /// What a change at the SMF means for the call. `before` is what it held in the cell.
    fn follow(&mut self, id: u64, before: u64, events: Vec<Event>) -> Vec<String> {
        let Some(call) = self.calls.get(&id) else { return Vec::new() };
        let (kind, has_voice) = (call.kind, call.at_smf.has_voice());
        self.results.occupy(kind, before, call.at_smf.size(), self.now);

        let (mut failed, mut voice_failed) = (Vec::new(), false);
        for event in events {
            self.trace_event(id, &event);
            match event {
                Event::RuleFailed(rule, qos) => {
                    failed.push(rule);
                    voice_failed |= VOICE.contains(&qos.five_qi);
                    self.results.row(kind).into_iter().for_each(|row| row.video_lost += u64::from(has_voice));
                }
                Event::Preempted(bearer) => self.preempt(bearer),
                Event::TimerStarted(timer) => {
                    self.later(seconds(self.scenario.smf.inactivity_s), id, Step::Inactivity(timer))
                }
                _ => {}
            }
        }
        match (self.calls.get(&id).map(|call| call.stage), has_voice) {
            (Some(Stage::SettingUp), true) => self.admitted(id),
            (Some(Stage::SettingUp), false) if voice_failed => self.end_call(id, Some(CallOutcome::Blocked)),
            (Some(Stage::Admitted | Stage::Connected), false) => {
                self.end_call(id, Some(CallOutcome::Preempted))
            }
            _ => {}
        }
        failed
    }

    fn preempt(&mut self, bearer: Bearer) {
        let id = bearer.0;
        let Some(call) = self.calls.get_mut(&id) else { return };
        let before = call.at_smf.size();
        let Some((rule, qos, events)) = call.at_smf.lose(bearer, &mut self.cell) else { return };
        let lost_video = !VOICE.contains(&qos.five_qi) && call.at_smf.has_voice();
        self.results.row(call.kind).into_iter().for_each(|row| row.video_lost += u64::from(lost_video));
        if let Some(policy) = call.policy.clone() {
            self.trace(id, (Smf, Pcf), "29.512 4.2.4.15", || {
                format!("update: {} was pre-empted", short(qos))
            });
            self.post(&format!("{policy}/update"), &smf::failure_report(&[rule]).to_string(), None);
        }
        self.follow(id, before, events);
    }

    pub(super) fn forward_ue_request(&mut self, id: u64) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let kind = call.kind;
        let is_routed = call.ue.is_none()
            || matches!(
                self.amf.route(&mut call.at_amf, Payload::Sm(Sm { id: SESSION_ID, ..Sm::default() })),
                Routed::Smf(..)
            );
        let Some(policy) = call.policy.clone().filter(|_| is_routed) else { return };
        self.trace(id, (Ue, Smf), "24.501 5.4.5.2.3", || "asks for a flow of its own".into());
        self.trace(id, (Smf, Pcf), "29.512 4.2.4.17", || "update: RES_MO_RE".into());
        let reply = self.post(&format!("{policy}/update"), smf::UE_REQUEST, None);
        self.trace(id, (Pcf, Smf), "29.512 4.2.3.9.1", || {
            format!("{} {}", reply.status, reply.cause.as_deref().unwrap_or_default())
        });
        if reply.status == 200 {
            self.apply(id, serde_json::from_slice(&reply.body).unwrap_or_default());
        } else if let Some(row) = self.results.row(kind) {
            row.ue_requests_rejected += 1;
        }
    }

    pub(super) fn inactivity_expired(&mut self, id: u64, timer: u32) {
        if self.calls.get(&id).is_some_and(|call| call.at_smf.has_expired(timer)) {
            self.trace(id, (Smf, Pcf), "29.512 4.2.3.9.2", || {
                "inactivity timer expired: delete SM policy".into()
            });
            self.end_call(id, Some(CallOutcome::Failed("the inactivity timer had ended the session")));
            self.release_session(id);
        }
    }

    pub(super) fn release_session(&mut self, id: u64) {
        let Some(mut call) = self.calls.remove(&id) else { return };
        self.results.occupy(call.kind, call.at_smf.size(), 0, self.now);
        call.at_smf.release(&mut self.cell);
        if let Some(policy) = call.policy {
            self.post(&format!("{policy}/delete"), "{}", None);
        }
    }

    fn trace_event(&mut self, id: u64, event: &Event) {
        if self.traced != Some(id) {
            return;
        }
        let mut trace = |parties, clause, text: String| self.trace(id, parties, clause, || text);
        match *event {
            Event::FlowEstablished(qos) => {
                trace((Pcf, Smf), "29.512 4.2.3.9.1", format!("rule: {}", short(qos)));
                trace((Smf, Ue), "23.501 5.7.2.2", "QoS flow admitted by the cell".into());
            }
            Event::FlowTerminated(qos) => {
                trace((Pcf, Smf), "29.512 4.2.3.9.2", format!("remove the rule of 5QI {}", qos.five_qi));
                trace((Smf, Ue), "", "QoS flow terminated".into());
            }
            Event::RuleFailed(_, qos) => {
                trace((Smf, Pcf), "29.512 4.2.3.16", format!("no room for {}", short(qos)))
            }
            Event::Preempted(_) => {
                trace((Smf, Smf), "23.501 5.7.2.2", "the cell pre-empts another flow".into())
            }
            Event::TimerStarted(_) => {
                trace((Smf, Smf), "29.512 4.2.3.9.2", "inactivity timer started".into())
            }
            Event::TimerCancelled => {
                trace((Smf, Smf), "29.512 4.2.3.9.1", "inactivity timer cancelled".into())
            }
            Event::FlowModified(_) => {}
        }
    }
}

fn short(qos: smf::Qos) -> String {
    format!(
        "5QI {}, ARP {}{}",
        qos.five_qi,
        qos.arp.level,
        if qos.arp.may_preempt { ", pre-empts" } else { "" }
    )
}
