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
        let mut to_confirm = Vec::new();
        for rule in changes.provided() {
            let id = self.rule_id(rule.number);
            to_confirm.extend(rule.spec.confirm.then(|| id.clone()));
            install(&mut decision, id, rule, defaults);
        }
        if !to_confirm.is_empty() {
            // TS 29.512 4.2.4.14: success is reported only on request.
            let request = RequestedRuleData { ref_pcc_rule_ids: to_confirm, req_data: ["SUCC_RES_ALLO"] };
            decision.last_req_rule_data = Some([request]);
        }
        decision
    }

    /// Changes nothing, since no rule has this id. Open5GS would take a decision without rules for
    /// the one before it.
    pub(crate) fn write_question(&self) -> SmPolicyDecision {
        let (id, mut decision) = (self.rule_id(0), SmPolicyDecision::default());
        decision.qos_decs.insert(id.clone(), None);
        decision.traff_cont_decs.insert(id.clone(), None);
        decision.pcc_rules.insert(id, None);
        decision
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
        def_qos_flow_indication: spec.owner == Owner::Session,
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
