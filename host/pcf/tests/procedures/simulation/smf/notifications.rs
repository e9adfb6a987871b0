//! What an SMF makes of a notification (4.2.3.2).

use arpeggio_pcf::{Callback, Peer};
use arpeggio_testkit::bodies::ids;
use serde_json::{Value, json};

use super::{Dialect, Fault, PduSession, cell_in, plmn, requests::notification_uri};
use crate::simulation::{
    invariants::Invariant,
    node::{GAP_MS, NOW},
    world::{End, Event, Outcome, World},
};

/// The ids of the rules that a decision installs or changes.
fn provided(decision: &Value) -> Vec<String> {
    let mut provided = ids(decision);
    provided.retain(|id| !decision["pccRules"][id].is_null());
    provided
}

fn version(decision: &Value, id: &str) -> String {
    json!([decision["pccRules"][id], decision["qosDecs"][id]]).to_string()
}

impl PduSession {
    pub(super) fn has_accepted(&mut self, decision: &Value) {
        self.accepted.extend(provided(decision).iter().map(|id| version(decision, id)));
    }
}

impl World<'_> {
    /// The session whose SMF a callback is for.
    pub(in crate::simulation) fn addressee(&self, callback: &Callback) -> Option<usize> {
        if callback.peer != Peer::Smf {
            return None;
        }
        Some(callback.uri.rsplit('/').nth(1).unwrap().parse().unwrap())
    }

    pub(in crate::simulation) fn notify_smf(&mut self, callback: &Callback) -> Outcome {
        let number = self.addressee(callback).unwrap();
        let notification: Value = serde_json::from_slice(&callback.body).unwrap();
        self.history.check_schema("SmPolicyNotification", &notification);
        let session = &self.sessions[number];
        let (dialect, link) = (self.smfs[session.smf].dialect, self.smfs[session.smf].link);
        let at = |instance| notification_uri(dialect, session.smf, instance, number) + "/update";

        // 5.5.2.2: an instance that the session has left redirects for good, until it is shut down.
        let Some(instance) = (session.first_instance..=session.instance).find(|&it| at(it) == callback.uri)
        else {
            self.breach(Invariant::LastWord, "a notification went to an SMF that had left");
            return End::Unsent.into();
        };
        let moved_to = (instance != session.instance).then(|| at(session.instance));
        let end = link.carry(|| self.answer(number, &notification["smPolicyDecision"]));
        Outcome { end, moved_to }
    }

    /// The PCF has had the outcome of a notification.
    pub(in crate::simulation) fn smf_answer_is_taken(
        &mut self,
        callback: &Callback,
        outcome: &Outcome,
        updates_before: usize,
    ) {
        let number = self.addressee(callback).unwrap();
        let session = &mut self.sessions[number];
        if let Some(uri) = &outcome.moved_to {
            let port: u16 = uri.split([':', '/']).nth(4).unwrap().parse().unwrap();
            session.first_instance = port - 7000;
        }
        let End::Answered(_, body) = &outcome.end else { return };
        let answer: Value = serde_json::from_str(body).unwrap_or_default();
        // The PCF cannot tell whether an answer is older than an update that has overtaken it.
        if session.updates == updates_before
            && let Some(cell) = cell_in(&answer["userLocationInfo"])
            && cell > session.location.given
        {
            session.location.given = cell;
            session.location.is_outdated = false;
        }
        if let Some(reports) = answer.get(0).unwrap_or(&answer)["ruleReports"].as_array() {
            let sent = serde_json::from_slice::<Value>(&callback.body).unwrap()["smPolicyDecision"].take();
            for id in reports.iter().map(|report| report["pccRuleIds"][0].as_str().unwrap()) {
                self.failure_is_known(&sent["pccRules"][id], &sent["qosDecs"][id]);
            }
        }
    }

    fn answer(&mut self, number: usize, decision: &Value) -> End {
        let session = &self.sessions[number];
        let (dialect, fault) = (self.smfs[session.smf].dialect, self.smfs[session.smf].fault);
        if fault == Fault::Misrouted {
            return End::json(404, json!({"cause": "RESOURCE_URI_STRUCTURE_NOT_FOUND"}));
        }
        if !session.is_live() {
            self.note(format_args!("  session {number} is gone, and is told {:?}", ids(decision)));
            return match dialect {
                Dialect::Conforming { .. } => End::json(404, json!({"cause": "CONTEXT_NOT_FOUND"})),
                Dialect::Open5gs => End::json(404, json!({"title": "Not found"})),
                Dialect::Free5gc => End::bare(400),
            };
        }
        let provided = provided(decision);
        if fault == Fault::Pending && !provided.is_empty() {
            // The PCF gives up in the end on any rule but an emergency's.
            for id in &provided {
                self.rule_is_turned_down(&decision["pccRules"][id]);
            }
            return End::json(400, json!({"error": {"cause": "PENDING_TRANSACTION"}}));
        }

        let fails = |id: &&String| {
            let is_guaranteed = decision["qosDecs"][id].get("gbrUl").is_some();
            let is_hit = fault == Fault::RefusesForGood || fault == Fault::LacksResources && is_guaranteed;
            is_hit && !session.accepted.contains(&version(decision, id))
        };
        let failed: Vec<&String> = provided.iter().filter(fails).collect();
        if failed.is_empty() {
            let camping = self.carry_out(number, decision, true);
            return camping.map_or(End::bare(204), |camping| End::json(200, camping));
        }

        // 4.2.3.16: a rule whose change fails stays active as it was.
        let (code, cause) = match fault {
            Fault::RefusesForGood => ("UNSUCC_QOS_VAL", "PCC_RULE_EVENT"),
            _ => ("RES_ALLO_FAIL", self.random.choice(["PCC_QOS_FLOW_EVENT", "PCC_RULE_EVENT"]).unwrap()),
        };
        let mut rest = decision.clone();
        let mut reports = Vec::new();
        for &id in &failed {
            let is_active = self.sessions[number].policy.flows.contains_key(id);
            let status = if is_active { "ACTIVE" } else { "INACTIVE" };
            reports.push(json!({"pccRuleIds": [id], "ruleStatus": status, "failureCode": code}));
            rest["pccRules"].as_object_mut().unwrap().remove(id);
            self.rule_is_turned_down(&decision["pccRules"][id]);
        }
        self.sessions[number].has_refused |= fault == Fault::RefusesForGood;
        self.note(format_args!("  session {number}: {failed:?} of {provided:?} fail with {code}, {cause}"));
        // 4.2.3.2: if every rule fails, so does the whole notification.
        if failed.len() == provided.len() {
            return End::json(400, json!({"error": {"cause": cause}, "ruleReports": reports}));
        }
        let mut report = json!({"failureCause": cause, "ruleReports": reports});
        if let Some(camping) = self.carry_out(number, &rest, true) {
            report["ueCampingRep"] = camping;
        }
        End::json(200, json!([report]))
    }

    /// Carries out a decision. If that came in a notification, returns the `UeCampingRep` to answer with.
    pub(super) fn carry_out(&mut self, number: usize, decision: &Value, is_notified: bool) -> Option<Value> {
        let session = &mut self.sessions[number];
        let dialect = self.smfs[session.smf].dialect;
        session.has_accepted(decision);
        let mishap = session.policy.take(decision).err();
        let is_early = is_notified && NOW.get() < session.notified_ms + GAP_MS;
        if is_notified {
            session.notified_ms = NOW.get();
        }
        let line = format!(
            "  session {number}: told {:?} of {:?}, and has {:?}",
            provided(decision),
            ids(decision),
            session.policy.flows.keys()
        );
        self.note(line);
        if let Some(mishap) = mishap {
            self.note(mishap);
            self.breach(Invariant::LastWord, "Open5GS could not follow a notification");
        }
        if is_early {
            self.breach(Invariant::LastWord, "a notification came before the last was carried out");
        }
        self.check_rules(number);

        let session = &self.sessions[number];
        let Dialect::Conforming { reports_camping, .. } = dialect else { return None };
        let is_on_wlan = session.location.is_on_wlan;
        let mut camping = None;
        if is_notified && reports_camping && decision.get("policyCtrlReqTriggers").is_some() {
            camping = Some(self.camping(session));
        }
        // 4.2.6.5.4: a request for the location names a rule of the same decision.
        let mut requests = decision["lastReqRuleData"].as_array().into_iter().flatten();
        let is_asked = requests.any(|request| {
            let mut rules = request["refPccRuleIds"].as_array().unwrap().iter();
            request["reqData"].as_array().unwrap().contains(&json!("USER_LOC_INFO"))
                && rules.any(|id| decision["pccRules"].get(id.as_str().unwrap()).is_some())
        });
        // An SMF that has said that the access can report nothing need not say so again.
        if is_asked && session.is_armed("AN_INFO") && !(is_on_wlan && camping.is_some()) {
            let delay = self.random.u64(1..500);
            self.plan(delay, Event::Located(number));
        }
        camping
    }

    /// 5.6.2.26: what the SMF has stored, which is not the report of `AN_INFO`.
    fn camping(&self, session: &PduSession) -> Value {
        if !session.location.is_on_wlan {
            let stored = self.smfs[session.smf].location(session.location.stored);
            return json!({"accessType": "3GPP_ACCESS", "ratType": "NR", "servingNetwork": plmn(),
                "userLocationInfo": stored});
        }
        let mut camping = json!({"accessType": "NON_3GPP_ACCESS", "ratType": "WLAN"});
        if session.is_armed("AN_INFO") {
            camping["netLocAccSupp"] = "ANR_NOT_SUPPORTED".into();
        }
        camping
    }
}
