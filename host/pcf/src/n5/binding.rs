//! Session binding: which PDU session a request is about (TS 29.514 4.2.2.2, TS 29.513 6.2).
//!
//! The UE address finds the candidates. There are several where pools of addresses overlap, and where
//! an SMF has forgotten an earlier holder. [`CRITERIA`] chooses among them.
//!
//! The standard has every stated attribute match, but real clients get them wrong. So a sole holder
//! is served whatever else the request says, unless it is in another `ipDomain`. A choice that may
//! be wrong is served too, but the application function is then told nothing about the subscriber.

use std::net::IpAddr;

use arpeggio_engine::{MissingServUrn, Network, model::Session};
use arpeggio_sbi::n5::AppSessionContextReqData;
use ipnet::IpNet;

use crate::{Decide, Pcf, ProblemDetails, session::*, table::Entry};

/// The well-known DNN of IMS. Kamailio and OpenSIPS name it for every call, on whatever session.
const IMS: &str = "ims";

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

/// Of two holders, the one is chosen that meets the first criterion which the other does not. If
/// there is none, it is the one with the narrower prefix, and then the newer.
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
        is_met: |claims, holder| claims.domain.is_some() && claims.domain == holder.domain.as_deref(),
    },
    // `dnn`, where `ims` may stand for an emergency DNN.
    Criterion {
        weight: Weight::Attribute,
        is_met: |claims, holder| {
            claims.names_dnn(&holder.session.dnn) || claims.names_dnn(IMS) && holder.session.emergency
        },
    },
    // `sliceInfo`
    Criterion {
        weight: Weight::Attribute,
        is_met: |claims, holder| claims.data.slice_info.is_some_and(|slice| slice.0 == holder.session.slice),
    },
    // No other session has taken the address over.
    Criterion { weight: Weight::Succession, is_met: |_, holder| !holder.is_superseded },
    // An emergency session refuses any other service (TS 29.514 4.2.2.18).
    Criterion {
        weight: Weight::Refusal,
        is_met: |claims, holder| claims.may_be_emergency || !holder.session.emergency,
    },
    // `gpsi`, in any other request. On an incoming call Kamailio gives the other party's.
    Criterion { weight: Weight::Likelihood, is_met: |claims, holder| claims.has_gpsi_of(holder) },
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
    /// The ids of the other sessions that the request may be about, the likeliest first.
    pub(crate) alternatives: Vec<u64>,
    /// One of the alternatives is another subscriber's.
    pub(crate) is_guess: bool,
    /// The request names a DNN that is not this session's, and no known mistake explains that.
    pub(crate) is_for_other_dnn: bool,
}

/// What a request says of its caller.
struct Claims<'a> {
    data: &'a AppSessionContextReqData,
    domain: Option<&'a str>,
    /// In lower case and without the operator identifier, as a session has it.
    dnn: Option<String>,
    names_emergency_dnn: bool,
    is_emergency: bool,
    /// It is an emergency, or would count as one on an emergency session.
    may_be_emergency: bool,
}

/// A session that has the address, as it stood when it was looked at.
struct Holder {
    entry: Entry,
    id: u64,
    session: Session,
    /// The `ipDomain`, if it was found by an IPv4 address.
    domain: Option<Box<str>>,
    /// The scheme, host and port of its SMF.
    smf: String,
    prefix_length: u8,
    order: u64,
    /// Its SMF has been asked whether it still has the session, and has yet to answer.
    is_unconfirmed: bool,
    is_superseded: bool,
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
        let mut binding = Binding {
            entry: chosen.entry.clone(),
            class: Class::of(&chosen.session, &self.network.service(&chosen.session, data)),
            is_certain: !claims.has_other_imsi(chosen) && !is_for_other_dnn,
            alternatives: Vec::new(),
            is_guess: false,
            is_for_other_dnn,
        };
        for other in others {
            let tells_apart =
                |row: &&Criterion| (row.is_met)(&claims, chosen) != (row.is_met)(&claims, other);
            let weight = CRITERIA.iter().find(tells_apart).map_or(Weight::Likelihood, |row| row.weight);
            let is_stranger = !chosen.has_subscriber_of(other);
            if weight == Weight::Likelihood || weight == Weight::Succession && !is_stranger {
                binding.alternatives.push(other.id);
            }
            if is_stranger {
                binding.is_guess |= weight == Weight::Likelihood;
                binding.is_certain &= match weight {
                    Weight::Identity | Weight::Succession => true,
                    Weight::Attribute => !claims.point_also_to(other, chosen),
                    Weight::Refusal | Weight::Likelihood => false,
                };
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
                    // The same IPv4 address in another domain is another UE's.
                    && claims.domain.zip(holder.domain.as_deref()).is_none_or(|(asked, own)| asked == own)
                {
                    holders.push(holder);
                }
            }
        }
        // Not every SMF gives the GPSI. One that does has given it for all of that subscriber's sessions.
        let gpsi_of = |holder: &Holder| {
            let mut of_subscriber = holders.iter().filter(|other| other.has_subscriber_of(holder));
            holder.session.gpsi.clone().or_else(|| of_subscriber.find_map(|other| other.session.gpsi.clone()))
        };
        let gpsis: Vec<Option<String>> = holders.iter().map(gpsi_of).collect();
        for (holder, gpsi) in holders.iter_mut().zip(gpsis) {
            holder.session.gpsi = gpsi;
        }

        let is_superseded = |holder: &Holder| holders.iter().any(|other| other.supersedes(holder, claims));
        let superseded: Vec<bool> = holders.iter().map(is_superseded).collect();
        for (holder, is_superseded) in holders.iter_mut().zip(superseded) {
            holder.is_superseded = is_superseded;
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

impl<'a> Claims<'a> {
    fn of(data: &'a AppSessionContextReqData, network: &Network) -> Self {
        // A routing script leaves `""` where it has no value.
        let stated = |text: &'a Option<String>| text.as_deref().filter(|text| !text.is_empty());
        let named = stated(&data.dnn).map(|dnn| {
            let mut session = Session::default().with_dnn(dnn);
            network.classify(&mut session);
            session
        });
        let is_emergency = data.is_emergency();
        let assumes_sos = network.missing_serv_urn == MissingServUrn::AssumeSos && data.urn().is_none();
        Self {
            data,
            domain: stated(&data.ip_domain),
            names_emergency_dnn: named.as_ref().is_some_and(|named| named.emergency),
            dnn: named.map(|named| named.dnn),
            is_emergency,
            may_be_emergency: is_emergency || assumes_sos,
        }
    }

    fn has_supi_of(&self, holder: &Holder) -> bool {
        self.data.supi.is_some() && self.data.supi == holder.session.supi
    }

    fn has_gpsi_of(&self, holder: &Holder) -> bool {
        self.data.gpsi.is_some() && self.data.gpsi == holder.session.gpsi
    }

    fn names_dnn(&self, dnn: &str) -> bool {
        self.dnn.as_deref() == Some(dnn)
    }

    fn identifies(&self, holder: &Holder) -> bool {
        CRITERIA.iter().any(|row| row.weight == Weight::Identity && (row.is_met)(self, holder))
    }

    /// Whether the request has another IMSI than the holder's. A phone number in its place is shorter.
    fn has_other_imsi(&self, holder: &Holder) -> bool {
        let (Some(stated), Some(own)) = (&self.data.supi, &holder.session.supi) else { return false };
        stated != own && stated.len() == own.len() && stated.starts_with("imsi-") && own.starts_with("imsi-")
    }

    /// Whether the caller's session is most likely one that this PCF does not have.
    fn is_for_other_dnn(&self, holder: &Holder) -> bool {
        let may_be_mistaken = self.names_dnn(IMS) || self.names_emergency_dnn;
        self.dnn.is_some()
            && !self.names_dnn(&holder.session.dnn)
            && !may_be_mistaken
            && !self.identifies(holder)
    }

    /// Whether something in the request speaks for `other`, which an attribute has ruled out.
    fn point_also_to(&self, other: &Holder, chosen: &Holder) -> bool {
        let mut attributes = CRITERIA.iter().filter(|row| row.weight == Weight::Attribute);
        let has_attribute = attributes.any(|row| (row.is_met)(self, other) && !(row.is_met)(self, chosen));
        let has_gpsi = self.has_gpsi_of(other) && !self.has_gpsi_of(chosen);
        // Some P-CSCFs name the emergency DNN for an emergency call on `ims`. That matters only if the
        // emergency session may be gone.
        let may_be_misnamed = self.names_emergency_dnn
            && other.session.dnn == IMS
            && other.order > chosen.order
            && chosen.is_unconfirmed
            && !self.identifies(chosen);
        has_attribute || has_gpsi || may_be_misnamed
    }
}

impl Holder {
    /// `None` if the session has lost the address since it was looked up.
    fn of(entry: Entry, address: IpAddr) -> Option<Self> {
        let association = entry.lock();
        let addresses = &association.addresses;
        // Open5GS reports the UE's own IPv6 address, which tells it apart from others on its link.
        let reported = addresses.ipv6_prefixes().map(IpNet::V6).find(|prefix| prefix.contains(&address));
        Some(Self {
            entry: entry.clone(),
            id: association.id,
            session: association.session.clone(),
            domain: addresses.domain.clone().filter(|_| address.is_ipv4()),
            smf: association.notification_uri.split('/').take(3).collect(),
            prefix_length: reported.or(addresses.covering(address))?.prefix_len(),
            order: association.order,
            is_unconfirmed: association.outbox.smf.is_questioned(),
            is_superseded: false,
        })
    }

    /// Callers without a SIM are known by their handsets, if at all.
    fn has_subscriber_of(&self, other: &Self) -> bool {
        let (own, other) = (&self.session, &other.session);
        match &own.supi {
            Some(_) => own.supi == other.supi,
            None => other.supi.is_none() && own.pei.is_some() && own.pei == other.pei,
        }
    }

    /// Whether the address can be taken to be this holder's, and no longer the `other`'s.
    ///
    /// One pool gives an address to one UE at a time, so there a newer holder is believed until the
    /// SMF confirms the older. So is a newer holder of the same subscriber, or of the one that the
    /// request identifies.
    fn supersedes(&self, other: &Self, claims: &Claims) -> bool {
        let shares_pool = self.smf == other.smf
            && self.domain == other.domain
            && self.session.dnn == other.session.dnn
            && self.session.slice == other.session.slice;
        if shares_pool && self.prefix_length != other.prefix_length {
            return self.prefix_length > other.prefix_length;
        }
        let is_believed = shares_pool || self.has_subscriber_of(other) || claims.identifies(self);
        self.order > other.order && other.is_unconfirmed && is_believed
    }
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
