//! Session binding (TS 29.513 6.2).

use std::net::IpAddr;

use ipnet::Ipv6Net;

use super::Create;
use crate::{
    Decide, Pcf, ProblemDetails,
    association::Association,
    request::Class,
    table::{Entry, Key},
};

impl<D: Decide> Pcf<D> {
    /// Finds the PDU session by the UE's address. Other hints only break ties: Kamailio's `dnn`
    /// is always `ims`, OpenSIPS's `supi` may be a phone number, and `gpsi` may be the other party's.
    pub(crate) fn bind(&self, create: &Create) -> Result<(Entry, Class), ProblemDetails> {
        let candidates = create.addresses.iter().flat_map(|&address| {
            let ranked = move |entry: Entry| {
                let association = entry.lock();
                let class = Class::of(
                    &association.session,
                    &self.network.service(&association.session, &create.data),
                );
                Some((fit(&association, address, create)?, entry.clone(), class))
            };
            self.with_address(address).into_iter().filter_map(ranked)
        });
        candidates.max_by_key(|(fit, ..)| *fit).map(|(_, entry, class)| (entry, class)).ok_or_else(failed)
    }

    fn with_address(&self, address: IpAddr) -> Vec<Entry> {
        match address {
            IpAddr::V4(address) => self.table.find(&Key::Ipv4(address)),
            IpAddr::V6(address) => {
                let prefixes = (16..=64).rev().filter_map(|length| Ipv6Net::new(address, length).ok());
                let mut found =
                    prefixes.map(|prefix| self.table.find(&Key::Ipv6(prefix.network(), prefix.prefix_len())));
                found.find(|entries| !entries.is_empty()).unwrap_or_default()
            }
        }
    }
}

/// How well a session with the right address fits, the weightiest hint first and the newest last.
fn fit(association: &Association, address: IpAddr, create: &Create) -> Option<([bool; 5], u64)> {
    let (data, session) = (&create.data, &association.session);
    let is_exact = match (address, data.ip_domain.as_deref(), association.addresses.domain.as_deref()) {
        // The same IPv4 address in another domain is another UE.
        (IpAddr::V4(_), Some(asked), Some(own)) if asked != own => return None,
        (IpAddr::V4(_), asked, own) => asked == own,
        (IpAddr::V6(address), ..) => {
            association.addresses.ipv6.is_some_and(|prefix| prefix.contains(&address))
        }
    };
    let hints = [
        is_exact,
        data.supi.is_some() && data.supi == session.supi,
        data.serv_urn.as_ref().is_some_and(|urn| urn.is_emergency()) && session.emergency,
        data.slice_info.is_some_and(|slice| slice.0 == session.slice),
        data.dnn.as_ref().is_some_and(|dnn| dnn.eq_ignore_ascii_case(&session.dnn)),
    ];
    Some((hints, association.order))
}

pub(super) fn failed() -> ProblemDetails {
    // TS 29.514 5.7.3
    ProblemDetails::new(500, "PDU_SESSION_NOT_AVAILABLE", "no PDU session has this UE address")
}
