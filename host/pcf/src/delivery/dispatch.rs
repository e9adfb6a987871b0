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
        let mut in_flight = std::mem::take(&mut self.outbox.in_flight);
        in_flight.retain(|(_, handle)| handle.strong_count() > 0);
        let mut callback = |peer, uri, body, turn| {
            let handle = Arc::new(());
            in_flight.push((turn, Arc::downgrade(&handle)));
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
                _handle: handle,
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
        for notification in self.outbox.af.firsts_mut() {
            if let Some(turn) =
                round.start(&mut notification.queue, &notification.uri, notification.emergency)
            {
                let peer = if notification.app == BSF { Peer::Bsf } else { Peer::Af };
                callbacks.push(Callback {
                    priority: notification.priority,
                    emergency: notification.emergency,
                    method: notification.method(),
                    ..callback(peer, notification.uri.clone(), notification.body.clone().into(), turn)
                });
            }
        }
        in_flight.shrink_to_fit();
        self.outbox.in_flight = in_flight;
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
            .busy_queue()
            .map(|queue| Duty::new(queue, &self.notification_uri, self.class() == Class::Emergency, 0));
        let af = self.outbox.af.firsts().map(|it| Duty::new(&it.queue, &it.uri, it.emergency, it.app));
        smf.into_iter().chain(af).collect()
    }

    /// Whether a try has lost its callback, or a send queue its replica.
    pub(crate) fn is_abandoned(&self, own: u64, is_live: impl Fn(u64) -> bool) -> bool {
        let queues =
            self.outbox.smf.busy_queue().into_iter().chain(self.outbox.af.firsts().map(|it| &it.queue));
        queues.into_iter().any(|queue| is_orphan(queue, &self.outbox.in_flight, own, &is_live))
    }

    /// Counts each try that nobody will report on as one without an answer.
    pub(crate) fn take_over(&mut self, round: &Round, is_live: impl Fn(u64) -> bool) {
        let Outbox { smf, af, in_flight, .. } = &mut self.outbox;
        let is_orphan = |queue: &SendQueue| is_orphan(queue, in_flight, round.replica, &is_live);
        if smf.busy_queue().is_some_and(is_orphan) {
            smf.give_up_try(round);
        }
        let mut has_lost_bsf_answer = false;
        for notification in af.firsts_mut().filter(|notification| is_orphan(&notification.queue)) {
            has_lost_bsf_answer |= notification.queue.turn.take().is_some() && notification.app == BSF;
        }
        if has_lost_bsf_answer {
            self.doubt_registration();
        }
    }
}

fn is_orphan(
    queue: &SendQueue,
    in_flight: &[(Turn, Weak<()>)],
    own: u64,
    is_live: impl Fn(u64) -> bool,
) -> bool {
    let is_in_hand = |turn| in_flight.iter().any(|(held, handle)| *held == turn && handle.strong_count() > 0);
    if queue.keeper == own {
        queue.turn.is_some_and(|turn| !is_in_hand(turn))
    } else {
        !is_live(queue.keeper)
    }
}
