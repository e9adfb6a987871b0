//! Rules as an `SmPolicyDecision` (TS 29.512 4.2.6).

use arpeggio_sbi::n7_decision::*;

use crate::{RuleDefaults, session::*};

const SESSION_RULE: &str = "session";

impl Association {
    /// One id serves a rule and its QoS, traffic control and charging data, which it shares with
    /// no other rule.
    pub(crate) fn rule_id(&self, number: u32) -> String {
        format!("{}-{number}", self.id)
    }

    pub(crate) fn rule_number(&self, id: &str) -> Option<u32> {
        let (session, number) = id.split_once('-')?;
        number.parse().ok().filter(|_| session.parse() == Ok(self.id))
    }

    pub(crate) fn write(&self, changes: &Changes, defaults: &RuleDefaults) -> SmPolicyDecision {
        let mut decision = SmPolicyDecision::default();
        if let Some(flow) = changes.default_flow {
            let auth_def_qos = AuthorizedDefaultQos { five_qi: flow.five_qi, arp: flow.arp };
            let rule = SessionRule { sess_rule_id: SESSION_RULE, auth_sess_ambr: flow.ambr, auth_def_qos };
            decision.sess_rules.insert(SESSION_RULE, rule);
        }
        for rule in changes.withdrawn() {
            // TS 29.512 4.2.6.1: its data goes with it.
            let id = self.rule_id(rule.number);
            decision.chg_decs.extend((!rule.spec.free_of_charge).then(|| (id.clone(), None)));
            decision.qos_decs.insert(id.clone(), None);
            decision.traff_cont_decs.insert(id, None);
        }
        decision.pcc_rules.extend(changes.removed.iter().map(|rule| (self.rule_id(rule.number), None)));
        decision.policy_ctrl_req_triggers = changes.armed.map(Events::triggers).unwrap_or_default();
        changes.provided().for_each(|rule| install(&mut decision, self.rule_id(rule.number), rule, defaults));

        // TS 29.512 4.2.6.5: the SMF reports on a rule only if it is asked to.
        let provided = changes.provided().map(|rule| (rule, false));
        for (rule, is_removed) in provided.chain(changes.removed.iter().map(|rule| (rule, true))) {
            let (req_data, id) = (self.asks(&rule.spec, is_removed), self.rule_id(rule.number));
            match decision.last_req_rule_data.iter_mut().find(|request| request.req_data == req_data) {
                _ if req_data.is_empty() => {}
                Some(request) => request.ref_pcc_rule_ids.push(id),
                None => decision
                    .last_req_rule_data
                    .push(RequestedRuleData { ref_pcc_rule_ids: vec![id], req_data }),
            }
        }
        decision
    }

    /// The events that the SMF is asked to report of a rule.
    pub(crate) fn events_asked_of(&self, rule: &Spec) -> Events {
        if rule.owner == Owner::LocationRequest {
            let waiting = self.apps.iter().filter(|app| app.location_request == Some(LocationRequest::Alone));
            let rows = waiting.flat_map(|app| app.subscription.wanted.rows());
            return rows.filter(|row| matches!(row.event, Event::Location | Event::TimeZone)).collect();
        }
        let app = rule.owner.app().and_then(|id| self.app(id));
        app.map(|app| app.subscription.wanted.within(self.features)).unwrap_or_default()
    }

    fn asks(&self, rule: &Spec, is_removed: bool) -> Vec<&'static str> {
        let rows =
            self.events_asked_of(rule).rows().filter(|row| (row.event == Event::Release) == is_removed);
        rows.filter_map(|row| row.asks).filter(|(_, is_for)| is_for(rule)).map(|(name, _)| name).collect()
    }

    /// Removes a rule that no session has. Open5GS would take a decision without rules for the one
    /// before it.
    pub(crate) fn pad(&self, decision: &mut SmPolicyDecision) {
        let id = self.rule_id(0);
        decision.qos_decs.insert(id.clone(), None);
        decision.traff_cont_decs.insert(id.clone(), None);
        decision.pcc_rules.insert(id, None);
    }
}

/// Whole, even if little has changed: neither SMF merges a rule with its older version.
fn install(decision: &mut SmPolicyDecision, id: String, rule: &Rule, defaults: &RuleDefaults) {
    let spec = &rule.spec;
    let flow = |(index, filter): (usize, &arpeggio_sbi::Filter)| FlowInformation {
        flow_description: filter.to_string(),
        flow_direction: filter.direction,
        pack_filt_id: format!("{id}-{index}"),
        packet_filter_usage: spec.unsignalled.checked_shr(index as u32).unwrap_or(0) & 1 == 0,
    };
    let pcc_rule = PccRule {
        pcc_rule_id: id.clone(),
        precedence: rule.precedence,
        flow_infos: spec.filters.iter().enumerate().map(flow).collect(),
        // TS 29.512 4.2.3.17
        af_sig_protocol: spec.is_sip.then_some("SIP"),
        ref_qos_data: [id.clone()],
        ref_tc_data: [id.clone()],
        ref_chg_data: (!spec.free_of_charge).then(|| [id.clone()]),
    };
    // TS 29.512 4.2.3.9.1: all three members of the ARP are the operator's policy.
    let qos = QosData {
        qos_id: id.clone(),
        five_qi: spec.five_qi,
        arp: spec.arp,
        rates: rule.rates(),
        qnc: spec.qnc,
        def_qos_flow_indication: matches!(spec.owner, Owner::Session | Owner::LocationRequest),
    };
    if !spec.free_of_charge {
        let charging =
            ChargingData { chg_id: id.clone(), rating_group: defaults.rating_group, offline: true };
        decision.chg_decs.insert(id.clone(), Some(charging));
    }
    decision.qos_decs.insert(id.clone(), Some(qos));
    decision
        .traff_cont_decs
        .insert(id.clone(), Some(TrafficControlData { tc_id: id.clone(), flow_status: spec.gate }));
    decision.pcc_rules.insert(id, Some(pcc_rule));
}
