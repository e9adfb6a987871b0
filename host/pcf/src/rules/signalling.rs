//! The rules for SIP, beside the default flow that would carry it otherwise.

use arpeggio_engine::model::{Arp, Level};
use arpeggio_sbi::{Filter, n7_decision::Gate};

use crate::session::*;

/// The feature ProvAFsignalFlow (TS 29.512 5.8).
const PROV_AF_SIGNAL_FLOW: u8 = 8;

/// The better of two ARPs in each respect.
pub(super) fn at_least(arp: Arp, floor: Arp) -> Arp {
    Arp {
        level: Level::at_worst(arp.level, floor.level),
        may_preempt: arp.may_preempt || floor.may_preempt,
        preemptable: arp.preemptable && floor.preemptable,
    }
}

impl Association {
    /// Whether the SMF need not be sent a rule for signalling, because the default flow does all that
    /// the rule would.
    ///
    /// A conforming SMF would bind such a rule to the default flow (TS 29.513 6.4). Open5GS gives it
    /// a flow of its own, which is one of only three.
    ///
    /// What a priority service adds to the default flow does not count. It would have the rule removed
    /// as that service's call begins, and Open5GS does not carry it out.
    pub(super) fn is_served_by_default_flow(&self, signalling: &Spec) -> bool {
        let has_same_qos = signalling.five_qi == self.default_flow().five_qi
            && at_least(signalling.arp, self.granted) == self.granted;
        let passes = signalling.filters.iter().all(|filter| self.lets_pass(filter));
        has_same_qos && signalling.gate == Gate::Enabled && passes && !self.smf_needs(signalling)
    }

    /// Whether the SMF has something to do with a rule for signalling, besides carrying its packets.
    fn smf_needs(&self, signalling: &Spec) -> bool {
        // TS 29.512 4.2.3.17: the SMF learns the P-CSCF's address from the rule, to watch over it.
        if self.features.has(PROV_AF_SIGNAL_FLOW) {
            return true;
        }
        // TS 29.512 4.2.6.5.1 and 4.2.6.5.5: these events are asked for with a rule.
        let app = signalling.owner.app().and_then(|id| self.app(id));
        let is_subscribed = |event| {
            app.is_some_and(|app| app.subscription.wanted.has(event) || app.subscription.once.has(event))
        };
        let has_use = signalling.is_sip || is_subscribed(Event::Allocated) || is_subscribed(Event::Charging);
        has_use && !self.is_on_open5gs()
    }

    /// Whether the session carries these packets without a rule of their own.
    fn lets_pass(&self, filter: &Filter) -> bool {
        let Some(confinement) = self.confinement() else { return true };
        let mut destinations = confinement.filters.iter().filter_map(|filter| filter.remote.address);
        filter.remote.address.is_some_and(|remote| destinations.any(|allowed| allowed.contains(&remote)))
    }

    fn confinement(&self) -> Option<&Spec> {
        self.rules.iter().map(|rule| &rule.spec).find(|spec| spec.owner == Owner::Session)
    }

    /// Whether SIP may pass only because of this rule, as on an emergency session that is confined.
    pub(crate) fn is_way_for_sip(&self, spec: &Spec) -> bool {
        match spec.owner {
            Owner::Session => true,
            Owner::Media { .. } => is_signalling(spec.five_qi) && self.confinement().is_some(),
            Owner::Ue(_) | Owner::LocationRequest => false,
        }
    }
}
