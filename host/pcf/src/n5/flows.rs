//! A media component's flow descriptions, as filters that match the UE's packets.

use std::net::IpAddr;

use arpeggio_engine::{Flaw, model::FlowUsage};
use arpeggio_sbi::{
    Direction, End, Filter,
    n5::{MediaComponent, MediaSubComponent},
    n7_decision::Gate,
    pointer_token,
};

use crate::session::{Addresses, is_within_limits};

const UDP: u8 = 17;

/// A sub-component with its filters read.
pub(super) struct Flow<'a> {
    pub(super) sub: &'a MediaSubComponent,
    pub(super) filters: Vec<Filter>,
    pub(super) gate: Gate,
    pub(super) is_rtcp: bool,
}

/// The UE that a service is bound to.
#[derive(Clone, Copy)]
pub(super) struct Ue<'a> {
    pub(super) addresses: &'a Addresses,
    pub(super) bound_by: IpAddr,
}

/// The sub-components that have filters, media before RTCP, and what is wrong with them. Only an
/// emergency goes ahead with a flaw, so each is made good as far as can be.
pub(super) fn read<'a>(pointer: &str, component: &'a MediaComponent, ue: Ue) -> (Vec<Flow<'a>>, Vec<Flaw>) {
    let (mut flows, mut flaws) = (Vec::new(), Vec::new());
    for (key, sub) in component.sub_components() {
        let (mut filters, mut has_lost_one) = (Vec::new(), false);
        for (index, text) in sub.f_descs.iter().flatten().enumerate() {
            let place = || format!("{pointer}/medSubComps/{}/fDescs/{index}", pointer_token(key));
            match text.parse::<Filter>() {
                Ok(filter) => {
                    let range = "a port range is not allowed (TS 29.214 5.3.8)";
                    flaws.extend(filter.has_port_range().then(|| Flaw::new(&place(), range)));
                    filters.push(ue.orient(filter));
                }
                Err(error) => {
                    flaws.push(Flaw::new(&place(), error));
                    let salvaged = Filter::salvage(text);
                    has_lost_one |= salvaged.is_empty();
                    filters.extend(salvaged.into_iter().map(|filter| ue.orient(filter)));
                }
            }
        }
        if has_lost_one {
            ue.fill_in(&mut filters);
        }
        let is_rtcp = sub.flow_usage == Some(FlowUsage::Rtcp);
        // TS 29.514 4.2.3.3: RTCP stays open both ways.
        let status = sub.f_status.as_deref().or(component.f_status.as_deref()).filter(|_| !is_rtcp);
        flows.extend((!filters.is_empty()).then(|| Flow { sub, filters, gate: gate(status), is_rtcp }));
    }
    flows.sort_by_key(|flow| flow.is_rtcp);
    (flows, flaws)
}

/// Whether a flow description says anything that can be used.
pub(super) fn is_readable(text: &str) -> bool {
    text.parse::<Filter>().is_ok() || !Filter::salvage(text).is_empty()
}

fn gate(status: Option<&str>) -> Gate {
    match status.map(|status| status.to_ascii_uppercase().replace('_', "-")).as_deref() {
        Some("ENABLED-UPLINK") => Gate::EnabledUplink,
        Some("ENABLED-DOWNLINK") => Gate::EnabledDownlink,
        Some("DISABLED") => Gate::Disabled,
        _ => Gate::Enabled,
    }
}

impl Ue<'_> {
    /// Puts the UE at the UE's end. A filter that has it elsewhere would match no packet.
    fn orient(self, filter: Filter) -> Filter {
        let is_ue = |end: End| end.address.is_some_and(|address| self.addresses.overlap(address));
        let is_ue_itself =
            |end: End| end.address.is_some_and(|address| self.addresses.contain(address.addr()));
        if is_ue(filter.ue) {
            filter
        } else if is_ue_itself(filter.remote) {
            filter.turned()
        } else if filter.ue.address.is_some_and(|other| other.addr().is_ipv4() == self.bound_by.is_ipv4()) {
            Filter { ue: End { address: Some(self.bound_by.into()), ..filter.ue }, ..filter }
        } else {
            filter
        }
    }

    /// Stands in for flow descriptions that cannot be read: a direction without a filter gets the
    /// other's, or else all of the UE's UDP.
    fn fill_in(self, filters: &mut Vec<Filter>) {
        let ue = End { address: Some(self.bound_by.into()), ports: None };
        let all = Filter { direction: Direction::Downlink, protocol: Some(UDP), remote: End::default(), ue };
        let model = filters.first().copied().unwrap_or(all);
        for direction in [Direction::Downlink, Direction::Uplink] {
            if filters.iter().all(|filter| filter.direction != direction) {
                filters.push(Filter { direction, ..model });
            }
        }
    }
}

/// No more filters than a rule takes, which match every packet that `filters` do. The first stay
/// as they are.
pub(super) fn fit(filters: impl Iterator<Item = Filter>) -> Vec<Filter> {
    let mut kept: Vec<Filter> = Vec::new();
    for filter in filters {
        if kept.contains(&filter) {
            continue;
        }
        kept.push(filter);
        if !is_within_limits(&kept) {
            kept.pop();
            // Its direction has at least seven, since the other has at most eight.
            let last = kept.iter_mut().rfind(|last| last.direction == filter.direction);
            last.into_iter().for_each(|last| *last = hull(*last, filter));
        }
    }
    kept
}

fn hull(one: Filter, other: Filter) -> Filter {
    let end = |one: End, other: End| End {
        address: one.address.filter(|_| one.address == other.address),
        ports: one.ports.zip(other.ports).map(|(one, other)| (one.0.min(other.0), one.1.max(other.1))),
    };
    let protocol = one.protocol.filter(|_| one.protocol == other.protocol);
    Filter { protocol, remote: end(one.remote, other.remote), ue: end(one.ue, other.ue), ..one }
}
