//! Decides live sessions again, after the policy or a switch has changed.

use arpeggio_engine::{
    DecidedBy, Decision,
    model::{Arrival, BitRates, RuleOperation, UeRequest, Verdict},
};

use crate::{
    Callback, Decide, Pcf,
    association::Association,
    callbacks::{ToAf, ToSmf},
    journal::{Effects, Receipt},
    request::{Class, Envelope},
    rules::{Owner, Spec},
};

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
        let (session, entry) = self.table.after(after)?;
        let decide = |association: &mut Association| {
            let (granted, arrival) = (association.granted, Arrival::at(time).with_established(true));
            let is_pushed = association.ended.is_none() && self.decide_again(association, arrival);
            // A priority service may hide a new grant until it ends.
            (is_pushed, is_pushed || association.granted != granted)
        };
        let ((changed, _), Effects { callbacks, receipts }) =
            self.change(&entry, decide, |&(_, differs)| differs);
        Some(Reapplied { session, changed, callbacks, receipts })
    }

    fn decide_again(&self, association: &mut Association, arrival: Arrival) -> bool {
        let before = association.snapshot();
        let in_doubt: Vec<u32> =
            association.rules.iter().filter(|rule| rule.in_doubt).map(|rule| rule.number).collect();
        let carries_emergency = association.class() == Class::Emergency;
        let envelope = Envelope { arrival, emergency: carries_emergency, ..Envelope::default() };
        let priority = envelope.callback_priority(association.priority);

        match sound(self.decider.session(&association.session, at_priority(arrival, association.priority))) {
            Some(Ok(arp)) => association.granted = arp,
            Some(Err(_)) if !carries_emergency => {
                association.to_smf.push(ToSmf::Terminate, priority);
                return true;
            }
            _ => {}
        }
        association.confine(&self.config.destinations);
        for id in association.apps.iter().map(|app| app.id).collect::<Vec<_>>() {
            self.decide_service_again(association, id, arrival);
        }
        self.decide_ue_rules_again(association, arrival);
        // Only what has changed is pushed. Settling a doubt is left to the next patch.
        association.rules.iter_mut().for_each(|rule| rule.in_doubt = in_doubt.contains(&rule.number));
        association.notify_smf(before, priority)
    }

    fn decide_service_again(&self, association: &mut Association, id: u64, arrival: Arrival) {
        let Some(app) = association.app(id) else { return };
        let service = self.network.service(&association.session, &app.read());
        // Only the rules that it has: one that the SMF could not install stays out.
        let rules = association.rules.iter().filter(|rule| rule.spec.owner.is_app(id));
        let mut specs: Vec<Spec> = rules.map(|rule| rule.spec.clone()).collect();

        let decision =
            self.decider.service(&association.session, &service, at_priority(arrival, app.priority));
        match sound(decision) {
            Some(Ok(grant)) => {
                for (media, granted) in service.media.iter().zip(grant.media) {
                    let is_its = |spec: &&mut Spec| matches!(spec.owner, Owner::Media { component, .. } if component == media.number);
                    for spec in specs.iter_mut().filter(is_its) {
                        spec.arp = granted.arp;
                        // Becoming free takes a new rule, and so a gap in the call.
                        spec.free_of_charge &= granted.free_of_charge;
                    }
                }
            }
            Some(Err(_)) if app.class != Class::Emergency && !specs.is_empty() => {
                let (notice, priority) = (ToAf::terminate(app, "ALL_SDF_DEACTIVATION"), app.priority);
                association.to_af.push(notice, priority);
                specs.clear();
            }
            _ => return,
        }
        association.provision(|owner| owner.is_app(id), specs);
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

/// What was granted is better than a stand-in for a policy that failed or overreached.
fn sound<G>(decision: Decision<G>) -> Option<Verdict<G>> {
    use arpeggio_engine::Breach::EmergencyRejected;
    (!matches!(decision.decided_by, DecidedBy::Fallback(_) | DecidedBy::Guard(EmergencyRejected)))
        .then_some(decision.verdict)
}

fn at_priority(arrival: Arrival, priority: Option<u8>) -> Arrival {
    arrival.with_message_priority(priority.unwrap_or(arrival.message_priority))
}
