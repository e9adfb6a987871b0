//! The rule that exists only to ask the SMF for the UE's location (TS 29.512 4.2.6.5.4).
//!
//! A request for the location must name a rule that the same message installs, changes or removes. A
//! P-CSCF needs the location to route a call, which is often before the call has a rule.

use arpeggio_sbi::{Direction, End, Filter};

use crate::session::*;

const UDP: u8 = 17;
/// RFC 863
const DISCARD_PORT: u16 = 9;

impl Association {
    /// Has that rule while some application session waits for a report and has no rule to ask with.
    pub(crate) fn mind_location_request(&mut self) {
        let is_waiting = self.apps.iter().any(|app| app.location_request.is_some());
        let has_rule = self.rules.iter().any(|rule| rule.spec.owner == Owner::LocationRequest);
        if self.ended.is_some() || !is_waiting && !has_rule {
            return;
        }
        let wanted = self.wanted();
        let mut spec: Option<Spec> = None;
        for app in self.apps.iter_mut().filter(|app| app.location_request.is_some()) {
            if !wanted.rules.iter().any(|rule| rule.spec.owner.is_app(app.id)) {
                app.location_request = Some(LocationRequest::Alone);
            }
            if app.location_request != Some(LocationRequest::Alone) {
                continue;
            }
            let spec = spec.get_or_insert_with(|| {
                // No packet goes from the UE's discard port to itself, so the rule lets nothing pass.
                let end =
                    End { address: Some(app.address.into()), ports: Some((DISCARD_PORT, DISCARD_PORT)) };
                let filter =
                    Filter { direction: Direction::Downlink, protocol: Some(UDP), remote: end, ue: end };
                let DefaultFlow { five_qi, arp, .. } = wanted.default_flow;
                Spec { free_of_charge: true, ..Spec::new(Owner::LocationRequest, vec![filter], five_qi, arp) }
            });
            // Each further request changes the rule, so that it is sent again.
            spec.inquiry = spec.inquiry.wrapping_add(app.inquiries);
        }
        self.provision(|owner| owner == Owner::LocationRequest, Vec::from_iter(spec));
    }
}
