//! Decides live sessions again, after the policy or a switch has changed.

use arpeggio_engine::{
    Decision,
    model::{Arrival, BitRates, RuleOperation, UeRequest, Verdict},
};

use crate::{Callback, Decide, Pcf, decide::is_sound, message::Effects, session::*, table::Receipt};

/// What deciding one session again led to.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reapplied {
    /// The session's id, from which to go on.
    pub session: u64,
    /// Whether anything is to be pushed.
    pub changed: bool,
    /// To be sent, like those of a reply.
    pub callbacks: Vec<Callback>,
    receipts: Vec<Receipt>,
}

impl From<Reapplied> for Effects {
    fn from(step: Reapplied) -> Self {
        Self { callbacks: step.callbacks, receipts: step.receipts }
    }
}

impl<D: Decide> Pcf<D> {
    /// Decides the first session with an id above `after` again. Start with 0, and go on at a pace
    /// that the SMFs can take until there is none.
    ///
    /// Whatever the policy now rejects is ended, except that an emergency session or call, and the
    /// session that such a call is on, keep what they have. So does anything that it fails on.
    pub fn reapply(&self, after: u64, time: u64) -> Option<Reapplied> {
        std::iter::from_fn(|| self.table.after(after)).find_map(|(session, _)| self.reapply_to(session, time))
    }

    #[doc(hidden)]
    pub fn reapply_to(&self, session: u64, time: u64) -> Option<Reapplied> {
        let entry = self.table.get(session)?;
        let round = self.round(time, true);
        let decide = |association: &mut Association| {
            let (granted, arrival) = (association.granted, Arrival::at(time).with_established(true));
            let is_rearmed = self.follow_policy_on_cell(association);
            let is_pushed = association.ended.is_none() && self.decide_again(association, arrival);
            if is_pushed || is_rearmed {
                association.leave_gap_after_answer(&round);
            }
            // A priority service may hide a new grant until it ends.
            (is_pushed, is_pushed || is_rearmed || association.granted != granted)
        };
        let ((changed, _), Effects { callbacks, receipts }) =
            self.change(&entry, &round, decide, |&(_, differs)| differs);
        Some(Reapplied { session, changed, callbacks, receipts })
    }

    /// Arms or disarms a session's trigger for a change of cell, as [the policy needs](Pcf::set_policy_reads_cell).
    #[doc(hidden)]
    pub fn rearm(&self, session: u64, time: u64) -> Option<Reapplied> {
        let (entry, round) = (self.table.get(session)?, self.round(time, true));
        let rearm = |association: &mut Association| {
            let is_rearmed = self.follow_policy_on_cell(association);
            if is_rearmed {
                association.leave_gap_after_answer(&round);
            }
            is_rearmed
        };
        let (changed, Effects { callbacks, receipts }) =
            self.change(&entry, &round, rearm, |&changed| changed);
        Some(Reapplied { session, changed, callbacks, receipts })
    }

    /// Returns whether the session's triggers have changed.
    fn follow_policy_on_cell(&self, association: &mut Association) -> bool {
        let is_behind = association.ended.is_none() && association.follows_cell != self.policy_reads_cell();
        association.follows_cell ^= is_behind;
        is_behind
    }

    fn decide_again(&self, association: &mut Association, arrival: Arrival) -> bool {
        let before = association.wanted();
        let carries_emergency = association.class() == Class::Emergency;
        let request_context =
            RequestContext { arrival, emergency: carries_emergency, ..RequestContext::default() };
        association.outbox.smf.raise_priority(request_context.callback_priority(association.priority));

        match sound(self.decider.session(&association.session, at_priority(arrival, association.priority))) {
            Some(Ok(arp)) => association.granted = arp,
            Some(Err(_)) if !carries_emergency => {
                association.outbox.smf.terminate();
                return true;
            }
            _ => {}
        }
        association.confine(&self.config.destinations);
        for id in association.apps.iter().map(|app| app.id).collect::<Vec<_>>() {
            self.decide_service_again(association, id, &request_context);
        }
        self.decide_ue_rules_again(association, arrival);
        association.wanted() != before
    }

    fn decide_service_again(&self, association: &mut Association, id: u64, request_context: &RequestContext) {
        let Association { apps, rules, session, outbox, .. } = association;
        let Some(app) = apps.iter_mut().find(|app| app.id == id) else { return };
        let (data, mut arrival) = (app.read(), at_priority(request_context.arrival, app.priority));
        arrival.since_emergency_call = app.since_emergency_call;
        let service = self.network.service(session, &data);
        match sound(self.decider.service(session, &service, arrival)) {
            // Only the rules that it has: one that the SMF could not install stays out.
            Some(Ok(grant)) => {
                app.raise = app.raise.and_then(|_| self.raise(session, &data, &grant, arrival));
                for (media, granted) in service.media.iter().zip(grant.media) {
                    let is_its = |spec: &&mut Spec| matches!(spec.owner, Owner::Media { app, component, .. } if (app, component) == (id, media.number));
                    for spec in rules.iter_mut().map(|rule| &mut rule.spec).filter(is_its) {
                        spec.arp = granted.arp;
                        // Becoming free takes a new rule, which is not worth the risk to a call.
                        spec.free_of_charge &= granted.free_of_charge;
                    }
                }
            }
            Some(Err(_)) if app.class != Class::Emergency => {
                let was_raising = app.raise.take().is_some();
                if rules.extract_if(.., |rule| rule.spec.owner.is_app(id)).count() > 0 || was_raising {
                    outbox.af.terminate(app, "ALL_SDF_DEACTIVATION", request_context);
                }
            }
            _ => {}
        }
    }

    fn decide_ue_rules_again(&self, association: &mut Association, arrival: Arrival) {
        association.rules.retain_mut(|rule| {
            let Spec { owner: Owner::Ue(_), five_qi, rates, arp, .. } = &mut rule.spec else { return true };
            let rates = BitRates {
                uplink: rates.map(|rates| rates.gbr_ul.0),
                downlink: rates.map(|rates| rates.gbr_dl.0),
            };
            let request = UeRequest::default().with_operation(RuleOperation::Create).with_5qi(*five_qi);
            let decision = self.decider.ue_request(
                &association.session,
                &request.with_guaranteed_bit_rates(rates),
                arrival,
            );
            sound(decision).is_none_or(|verdict| verdict.map(|granted| *arp = granted).is_ok())
        });
    }
}

fn sound<G>(decision: Decision<G>) -> Option<Verdict<G>> {
    is_sound(&decision).then_some(decision.verdict)
}

fn at_priority(arrival: Arrival, priority: Option<u8>) -> Arrival {
    arrival.with_message_priority(priority.unwrap_or(arrival.message_priority))
}
