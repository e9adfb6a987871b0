//! The sessions that have a request's UE address, and what they show about each other.

use std::net::IpAddr;

use arpeggio_engine::model::Session;
use ipnet::IpNet;

use crate::table::Entry;

/// A session that has the address, as it stood when it was looked at.
pub(super) struct Holder {
    pub(super) entry: Entry,
    pub(super) id: u64,
    pub(super) session: Session,
    /// The `ipDomain`, if it was found by an IPv4 address.
    pub(super) domain: Option<Box<str>>,
    /// The scheme, host and port of its SMF.
    smf: String,
    pub(super) prefix_length: u8,
    /// Its SMF has reported another address on the same link, and not the link's prefix.
    has_only_link: bool,
    pub(super) order: u64,
    /// The `supi` that its SMF gave with `invalidSupi`.
    pub(super) unauthenticated_supi: Option<String>,
    /// Its SMF may have forgotten it, and has yet to say.
    pub(super) is_in_doubt: bool,
    pub(super) is_superseded: bool,
}

impl Holder {
    /// `None` if the session has lost the address since it was looked up.
    pub(super) fn of(entry: Entry, address: IpAddr) -> Option<Self> {
        let association = entry.lock();
        let addresses = &association.addresses;
        // Open5GS reports the UE's own IPv6 address, which tells it apart from others on its link.
        let reported = addresses.ipv6_prefixes().map(IpNet::V6).find(|prefix| prefix.contains(&address));
        Some(Self {
            entry: entry.clone(),
            id: association.id,
            session: association.session.clone(),
            domain: if address.is_ipv4() { addresses.domain.clone() } else { None },
            smf: association.notification_uri.split('/').take(3).collect(),
            prefix_length: reported.or(addresses.covering(address))?.prefix_len(),
            has_only_link: address.is_ipv6()
                && reported.is_none()
                && addresses.routes.iter().all(|it| !it.contains(&address)),
            order: association.order,
            unauthenticated_supi: association.unauthenticated_supi(),
            is_in_doubt: association.outbox.smf.is_in_doubt(),
            is_superseded: false,
        })
    }

    /// Callers without a SIM are known by their handsets, if at all.
    pub(super) fn has_subscriber_of(&self, other: &Self) -> bool {
        let (own, other) = (&self.session, &other.session);
        match &own.supi {
            Some(_) => own.supi == other.supi,
            None => other.supi.is_none() && own.pei.is_some() && own.pei == other.pei,
        }
    }

    /// Notes what the address's other holders show about this one.
    pub(super) fn compare_with(&mut self, others: &[Self], is_identified: impl Fn(&Self) -> bool) {
        for other in others {
            self.is_superseded |= other.supersedes(self, is_identified(other));
            // Not every SMF gives the GPSI. One that does has given it for all of that subscriber's sessions.
            if self.session.gpsi.is_none() && other.has_subscriber_of(self) {
                self.session.gpsi.clone_from(&other.session.gpsi);
            }
        }
    }

    /// Whether the address can be taken to be this holder's, and no longer the `other`'s.
    ///
    /// One pool gives an address to one UE at a time, so there a newer holder is believed until the
    /// SMF confirms the older. So is a newer holder that `is_identified` by the request, beside a stranger.
    fn supersedes(&self, other: &Self, is_identified: bool) -> bool {
        let shares_pool = self.smf == other.smf
            && self.domain == other.domain
            && self.session.dnn == other.session.dnn
            && self.session.slice == other.session.slice;
        if shares_pool && self.has_only_link != other.has_only_link {
            return other.has_only_link;
        }
        let is_believed = shares_pool || is_identified && !self.has_subscriber_of(other);
        is_believed && self.order > other.order && other.is_in_doubt
    }
}
