//! Session binding (TS 29.513 6.2).

use std::net::IpAddr;

use arpeggio_sbi::n5::AppSessionContextReqData;
use ipnet::IpNet;

use crate::{Decide, Pcf, ProblemDetails, session::*, table::Entry};

pub(crate) struct Binding {
    pub(crate) entry: Entry,
    pub(crate) class: Class,
    /// It can be no other subscriber's session, so that its identities are the caller's.
    pub(crate) is_certain: bool,
}

/// A session that has the address.
struct Holder {
    entry: Entry,
    domain: Option<Box<str>>,
    /// What tells it apart from others, the weightiest first.
    hints: Hints,
    is_emergency_match: bool,
    order: u64,
    subscriber: (Option<String>, Option<String>),
    /// Its SMF has yet to say that it still has it.
    is_questioned: bool,
    class: Class,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Hints {
    domain: bool,
    supi: bool,
    slice: bool,
    dnn: bool,
    prefix_length: u8,
}

impl<D: Decide> Pcf<D> {
    /// Finds the PDU session by the UE's address. Of several, the newest wins, unless the request
    /// tells them apart. No hint rules a session out: Kamailio's `dnn` is always `ims`, OpenSIPS's
    /// `supi` may be a phone number, and `gpsi` may be the other party's.
    pub(super) fn bind_seeking(
        &self,
        data: &AppSessionContextReqData,
        addresses: &[IpAddr],
        sought: &mut Vec<Key>,
    ) -> Result<Binding, ProblemDetails> {
        let binding = self.bind(data, addresses);
        for &address in addresses {
            // Wider prefixes are rare, and are looked for only if they must be.
            let lengths = (0..=if address.is_ipv4() { 32 } else { 64 }).rev().step_by(8);
            let lengths = lengths.take(if binding.is_ok() { 1 } else { usize::MAX });
            sought.extend(lengths.filter_map(|length| IpNet::new(address, length).ok()).map(Key::Prefix));
        }
        binding
    }

    fn bind(&self, data: &AppSessionContextReqData, addresses: &[IpAddr]) -> Result<Binding, ProblemDetails> {
        let of_address = |&address: &IpAddr| {
            self.table.holders(address).into_iter().filter_map(move |entry| self.holder(entry, address, data))
        };
        let mut holders: Vec<Holder> = addresses.iter().flat_map(of_address).collect();
        holders.sort_by(|one, other| one.domain.cmp(&other.domain));
        let fit = |holder: &Holder| (holder.hints, holder.is_emergency_match);
        let best_of_domain = holders
            .chunk_by(|one, other| one.domain == other.domain)
            .filter_map(|domain| domain.iter().max_by_key(|holder| (holder.hints, holder.order)));
        let best = best_of_domain
            .max_by_key(|holder| (fit(holder), holder.order))
            .ok_or_else(|| failed(data, addresses))?;

        let could_be_caller = |other: &Holder| {
            let may_have_succeeded = best.is_questioned && other.order > best.order && !best.hints.supi;
            may_have_succeeded || other.domain != best.domain && fit(other) == fit(best)
        };
        let has_rival =
            holders.iter().any(|other| other.subscriber != best.subscriber && could_be_caller(other));
        let is_certain = !has_rival && !is_other_imsi(data.supi.as_deref(), best.subscriber.0.as_deref());
        Ok(Binding { entry: best.entry.clone(), class: best.class, is_certain })
    }

    fn holder(&self, entry: Entry, address: IpAddr, data: &AppSessionContextReqData) -> Option<Holder> {
        let association = entry.lock();
        let Association { session, addresses, order, outbox, .. } = &**association;
        let is_own_domain = match (address, data.ip_domain.as_deref(), addresses.domain.as_deref()) {
            // The same IPv4 address in another domain is another UE.
            (IpAddr::V4(_), Some(asked), Some(own)) if asked != own => return None,
            (IpAddr::V4(_), asked, own) => asked == own,
            (IpAddr::V6(address), ..) => addresses.ipv6_prefixes().any(|prefix| prefix.contains(&address)),
        };
        let is_emergency = data.is_emergency();
        let fits_dnn = |dnn: &String| {
            // A P-CSCF names `ims` for a call on `sos`, and the other way round.
            let is_sos = || self.network.emergency_dnns.iter().any(|sos| sos.eq_ignore_ascii_case(dnn));
            dnn.eq_ignore_ascii_case(&session.dnn) || session.emergency || is_sos()
        };
        Some(Holder {
            domain: addresses.domain.clone(),
            hints: Hints {
                domain: is_own_domain,
                supi: data.supi.is_some() && data.supi == session.supi,
                slice: data.slice_info.is_some_and(|slice| slice.0 == session.slice),
                dnn: data.dnn.as_ref().is_some_and(fits_dnn),
                prefix_length: addresses.covering(address)?.prefix_len(),
            },
            is_emergency_match: is_emergency == session.emergency,
            order: *order,
            subscriber: (session.supi.clone(), session.pei.clone().filter(|_| session.supi.is_none())),
            is_questioned: outbox.smf.is_questioned(),
            class: Class::of(session, &self.network.service(session, data)),
            entry: entry.clone(),
        })
    }

    /// For an emergency call that states no address: those of its subscriber's emergency session.
    pub(crate) fn addresses_of(&self, supi: &str, sought: &mut Vec<Key>) -> Vec<IpAddr> {
        let owners = owners_of(supi);
        sought.extend(owners.clone());
        let address = |entry: Entry| {
            let association = entry.lock();
            association.addresses.prefixes().next().filter(|_| association.session.emergency)
        };
        owners.flat_map(|owner| self.table.find(&owner)).filter_map(address).map(|it| it.addr()).collect()
    }
}

/// Two IMSIs of one length that differ. A phone number in the place of one is shorter.
fn is_other_imsi(stated: Option<&str>, own: Option<&str>) -> bool {
    stated.zip(own).is_some_and(|(stated, own)| {
        stated != own
            && stated.len() == own.len()
            && [stated, own].iter().all(|supi| supi.starts_with("imsi-"))
    })
}

pub(super) fn failed(data: &AppSessionContextReqData, addresses: &[IpAddr]) -> ProblemDetails {
    let addresses: Vec<String> = addresses.iter().map(IpAddr::to_string).collect();
    let domain = data.ip_domain.as_ref().map(|domain| format!(" in the domain `{domain:.64}`"));
    let detail = match addresses.is_empty() {
        true => "no PDU session is known by a MAC address".into(),
        false => format!(
            "no PDU session has the UE address {}{}",
            addresses.join(" or "),
            domain.unwrap_or_default()
        ),
    };
    // TS 29.514 5.7.3
    ProblemDetails::new(500, "PDU_SESSION_NOT_AVAILABLE", detail)
}
