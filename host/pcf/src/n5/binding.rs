//! Session binding: which PDU session a request is about (TS 29.514 4.2.2.2, TS 29.513 6.2).
//!
//! The UE address finds the candidates. There are several where pools of addresses overlap, and where
//! an SMF has forgotten an earlier holder. [`CRITERIA`] chooses among them.
//!
//! The standard has every stated attribute match, but real clients get them wrong. So a sole holder
//! is served whatever else the request says, unless it is in another `ipDomain`. A choice that may
//! be wrong is served too, but the application function is then told nothing about the subscriber.

mod claims;
mod holder;
mod identity;

use std::net::IpAddr;

use arpeggio_sbi::n5::AppSessionContextReqData;
use ipnet::IpNet;

use self::{
    claims::{Claims, IMS},
    holder::Holder,
};
use crate::{Decide, Pcf, ProblemDetails, session::*, table::Entry};

/// One row of [`CRITERIA`].
struct Criterion {
    weight: Weight,
    is_met: fn(&Claims, &Holder) -> bool,
}

/// What it shows if one holder meets a criterion and another does not.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Weight {
    /// The first is the caller's, whatever else the request says.
    Identity,
    /// The first is the caller's, unless another attribute says the opposite.
    Attribute,
    /// The other no longer has the address.
    Succession,
    /// The other could not serve the request. It may be the caller's all the same.
    Refusal,
    /// The first is the likelier.
    Likelihood,
}

/// The criteria that choose among holders, in order. The first that only one of two holders meets
/// decides for that one. If there is none, the narrower prefix decides, and then the newer session.
const CRITERIA: &[Criterion] = &[
    // `supi`. OpenSIPS puts a phone number there, which then matches no holder.
    Criterion { weight: Weight::Identity, is_met: |claims, holder| claims.has_supi_of(holder) },
    // `gpsi`, in an emergency, where the UE is always the calling party.
    Criterion {
        weight: Weight::Identity,
        is_met: |claims, holder| claims.is_emergency && claims.has_gpsi_of(holder),
    },
    // `ipDomain`
    Criterion {
        weight: Weight::Attribute,
        is_met: |claims, holder| claims.has_domain_of(holder) == Some(true),
    },
    // `dnn`, where `ims` may stand for an emergency DNN.
    Criterion {
        weight: Weight::Attribute,
        is_met: |claims, holder| {
            claims.names_dnn(&holder.session.dnn) || claims.names_dnn(IMS) && holder.session.emergency
        },
    },
    // `sliceInfo`
    Criterion { weight: Weight::Attribute, is_met: |claims, holder| claims.has_slice_of(holder) },
    // The request does not name another subscriber.
    Criterion { weight: Weight::Likelihood, is_met: |claims, holder| !claims.exclude(holder) },
    // No other session has taken the address over.
    Criterion { weight: Weight::Succession, is_met: |_, holder| !holder.is_superseded },
    // An emergency session refuses any other service (TS 29.514 4.2.2.18).
    Criterion {
        weight: Weight::Refusal,
        is_met: |claims, holder| claims.may_be_emergency || !holder.session.emergency,
    },
    // `gpsi`, in any other request. On an incoming call Kamailio gives the other party's.
    Criterion { weight: Weight::Likelihood, is_met: |claims, holder| claims.has_gpsi_of(holder) },
    // Its SMF has not left open whether it still has the session.
    Criterion { weight: Weight::Likelihood, is_met: |_, holder| !holder.is_in_doubt },
    // A UE that has an emergency session makes its emergency calls on it.
    Criterion { weight: Weight::Likelihood, is_met: |_, holder| holder.session.emergency },
    // A P-CSCF that serves an `ipDomain` would have named it.
    Criterion { weight: Weight::Likelihood, is_met: |_, holder| holder.domain.is_none() },
];

/// The session that a request is bound to.
pub(crate) struct Binding {
    pub(crate) entry: Entry,
    pub(crate) class: Class,
    /// It can be no other subscriber's session, so its identities and location are the caller's.
    pub(crate) is_certain: bool,
    /// The ids of the other sessions that an emergency may be on, the likeliest first.
    pub(crate) alternatives: Vec<u64>,
    /// Another subscriber's session fits as well, or the request names another subscriber.
    pub(crate) is_guess: bool,
    /// The request names a DNN that is not this session's, and no known mistake explains that.
    pub(crate) is_for_other_dnn: bool,
}

impl<D: Decide> Pcf<D> {
    /// Binds a request, and adds the keys that it has looked up to `sought`.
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
        let claims = Claims::of(data, &self.network);
        let mut holders = self.holders(&claims, addresses);
        holders.sort_by_cached_key(|holder| {
            let met: Vec<bool> = CRITERIA.iter().map(|row| (row.is_met)(&claims, holder)).collect();
            std::cmp::Reverse((met, holder.prefix_length, holder.order))
        });
        let Some((chosen, others)) = holders.split_first() else { return Err(failed(data, addresses)) };

        let is_for_other_dnn = claims.is_for_other_dnn(chosen);
        let names_other = claims.exclude(chosen);
        let mut binding = Binding {
            entry: chosen.entry.clone(),
            class: Class::of(&chosen.session, &self.network.service(&chosen.session, data)),
            is_certain: !names_other && !is_for_other_dnn,
            alternatives: Vec::new(),
            is_guess: names_other,
            is_for_other_dnn,
        };
        for other in others {
            let tells_apart =
                |row: &&Criterion| (row.is_met)(&claims, chosen) != (row.is_met)(&claims, other);
            let weight = CRITERIA.iter().find(tells_apart).map_or(Weight::Likelihood, |row| row.weight);
            let fits_too = match weight {
                Weight::Identity => meets_more(Weight::Identity, &claims, other, chosen),
                Weight::Refusal => false,
                Weight::Attribute | Weight::Succession => points_also_to(&claims, other, chosen),
                Weight::Likelihood => true,
            };
            if fits_too && binding.class == Class::Emergency && !claims.exclude(other) {
                binding.alternatives.push(other.id);
            }
            if !chosen.has_subscriber_of(other) {
                binding.is_guess |= weight == Weight::Likelihood;
                binding.is_certain &= !fits_too && weight != Weight::Refusal;
            }
        }
        Ok(binding)
    }

    fn holders(&self, claims: &Claims, addresses: &[IpAddr]) -> Vec<Holder> {
        let mut holders: Vec<Holder> = Vec::new();
        for &address in addresses {
            for entry in self.table.holders(address) {
                if let Some(holder) = Holder::of(entry, address)
                    && holders.iter().all(|known| known.id != holder.id)
                    && !claims.is_in_other_domain(&holder)
                {
                    holders.push(holder);
                }
            }
        }
        for index in 0..holders.len() {
            let mut holder = holders.remove(index);
            holder.compare_with(&holders, |other| claims.identifies(other));
            holders.insert(index, holder);
        }
        holders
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

/// Whether `holder` meets a criterion of this weight that `other` does not.
fn meets_more(weight: Weight, claims: &Claims, holder: &Holder, other: &Holder) -> bool {
    let mut rows = CRITERIA.iter().filter(|row| row.weight == weight);
    rows.any(|row| (row.is_met)(claims, holder) && !(row.is_met)(claims, other))
}

/// Whether something in the request speaks for `other`, although a criterion has ruled it out.
fn points_also_to(claims: &Claims, other: &Holder, chosen: &Holder) -> bool {
    let has_gpsi = claims.has_gpsi_of(other) && !claims.has_gpsi_of(chosen);
    has_gpsi
        || meets_more(Weight::Attribute, claims, other, chosen)
        || claims.may_misname_dnn_of(other, chosen)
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
