//! Turns what a session has to say into callbacks.

use std::sync::{Arc, Weak};

use arpeggio_sbi::n7_decision::{SmPolicyDecision, SmPolicyNotification};
use serde_json::json;

use super::{Callback, Duty, Peer, Round, to_json};
use crate::{Config, session::*};

impl Association {
    /// Starts whatever may go now. The rest is found by [`Association::duties`].
    pub(crate) fn dispatch(&mut self, round: &Round) -> Vec<Callback> {
        let (session, revision, class) = (self.id, self.revision, self.class());
        self.mind_bindings(round);
        self.mind_location_request();
        let mut couriers = std::mem::take(&mut self.outbox.couriers);
        couriers.retain(|(_, courier)| courier.strong_count() > 0);
        let mut callback = |peer, uri, body, turn| {
            let courier = Arc::new(());
            couriers.push((turn, Arc::downgrade(&courier)));
            Callback {
                peer,
                uri,
                body,
                priority: None,
                session,
                emergency: class == Class::Emergency,
                method: "POST",
                turn,
                revision,
                moved_to: None,
                binding_id: None,
                step: None,
                _courier: courier,
            }
        };

        let mut callbacks = Vec::new();
        if let Some((turn, step, priority)) = self.start_step(round) {
            let (uri, body) = self.write_step(&step, round.config);
            callbacks.push(Callback {
                priority: class.priority(priority),
                step: Some(step.into()),
                ..callback(Peer::Smf, uri, body, turn)
            });
        }
        for notice in self.outbox.af.firsts_mut() {
            if let Some(turn) = round.start(&mut notice.lane, &notice.uri, notice.emergency) {
                let peer = if notice.app == BSF { Peer::Bsf } else { Peer::Af };
                callbacks.push(Callback {
                    priority: notice.priority,
                    emergency: notice.emergency,
                    method: notice.method(),
                    ..callback(peer, notice.uri.clone(), notice.body.clone().into(), turn)
                });
            }
        }
        couriers.shrink_to_fit();
        self.outbox.couriers = couriers;
        callbacks
    }

    fn write_step(&self, step: &Step, config: &Config) -> (String, Vec<u8>) {
        let mut decision = match step {
            Step::Update(changes) => self.write(changes, &config.rules),
            Step::Question => SmPolicyDecision::default(),
            Step::RestorePcscf => SmPolicyDecision { pcscf_rest_indication: true, ..Default::default() },
            // TS 29.512 4.2.3.3
            Step::Terminate => {
                let body = json!({"resourceUri": self.uri, "cause": "UNSPECIFIED"});
                return (below(&self.notification_uri, "terminate"), to_json(&body));
            }
        };
        // Open5GS takes a notification without rules for the one before it.
        if let Step::Update(changes) = step {
            decision.pcc_rules.extend(changes.lost.iter().map(|rule| (self.rule_id(rule.number), None)));
        }
        if decision.pcc_rules.is_empty() && decision.sess_rules.is_empty() {
            self.pad(&mut decision);
        }
        // TS 29.512 4.2.3.2
        let body = SmPolicyNotification { resource_uri: &self.uri, sm_policy_decision: decision };
        (self.update_uri(), to_json(&body))
    }

    /// Its callbacks that wait or are on their way.
    pub(crate) fn duties(&self) -> Vec<Duty> {
        let smf = self
            .outbox
            .smf
            .busy_lane()
            .map(|lane| Duty::new(lane, &self.notification_uri, self.class() == Class::Emergency, 0));
        let af = self.outbox.af.firsts().map(|it| Duty::new(&it.lane, &it.uri, it.emergency, it.app));
        smf.into_iter().chain(af).collect()
    }

    /// Whether a try has lost its courier, or a lane its replica.
    pub(crate) fn is_abandoned(&self, own: u64, is_live: impl Fn(u64) -> bool) -> bool {
        let lanes = self.outbox.smf.busy_lane().into_iter().chain(self.outbox.af.firsts().map(|it| &it.lane));
        lanes.into_iter().any(|lane| is_orphan(lane, &self.outbox.couriers, own, &is_live))
    }

    /// Counts each try that nobody will report on as one without an answer.
    pub(crate) fn take_over(&mut self, round: &Round, is_live: impl Fn(u64) -> bool) {
        let Outbox { smf, af, couriers, .. } = &mut self.outbox;
        let is_orphan = |lane: &Lane| is_orphan(lane, couriers, round.replica, &is_live);
        if smf.busy_lane().is_some_and(is_orphan) {
            smf.give_up_try(round);
        }
        let mut has_lost_bsf_answer = false;
        for notice in af.firsts_mut().filter(|notice| is_orphan(&notice.lane)) {
            has_lost_bsf_answer |= notice.lane.turn.take().is_some() && notice.app == BSF;
        }
        if has_lost_bsf_answer {
            self.doubt_registration();
        }
    }
}

fn is_orphan(lane: &Lane, couriers: &[(Turn, Weak<()>)], own: u64, is_live: impl Fn(u64) -> bool) -> bool {
    let is_in_hand =
        |turn| couriers.iter().any(|(held, courier)| *held == turn && courier.strong_count() > 0);
    if lane.keeper == own { lane.turn.is_some_and(|turn| !is_in_hand(turn)) } else { !is_live(lane.keeper) }
}
