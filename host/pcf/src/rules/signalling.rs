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
    pub(super) fn is_served_by(&self, default_flow: DefaultFlow, signalling: &Spec) -> bool {
        let has_same_qos = signalling.five_qi == default_flow.five_qi && signalling.arp == default_flow.arp;
        // TS 29.512 4.2.3.17: the SMF learns the P-CSCF's address from the rule, to watch over it.
        let smf_wants_it =
            self.features.has(PROV_AF_SIGNAL_FLOW) || signalling.is_sip && !self.is_on_open5gs();
        let passes = signalling.filters.iter().all(|filter| self.lets_pass(filter));
        has_same_qos && signalling.gate == Gate::Enabled && passes && !smf_wants_it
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
