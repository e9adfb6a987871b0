//! The addresses whose packets a PDU session carries.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

/// Of further IPv6 prefixes, and of framed routes.
pub(crate) const MAX_PREFIXES: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Addresses {
    pub(crate) ipv4: Option<Ipv4Addr>,
    /// The newest prefix.
    pub(crate) ipv6: Option<Ipv6Net>,
    pub(crate) domain: Option<Box<str>>,
    /// The other prefixes of a multi-homed session (TS 23.501 5.6.4.3), oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) earlier_ipv6: Vec<Ipv6Net>,
    /// Networks behind the UE (TS 23.501 5.6.14).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) routes: Vec<IpNet>,
}

impl Addresses {
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let ipv4 = self.ipv4.map(|address| IpNet::V4(address.into()));
        ipv4.into_iter().chain(self.ipv6_prefixes().map(link)).chain(self.routes.iter().copied())
    }

    pub(crate) fn ipv6_prefixes(&self) -> impl Iterator<Item = Ipv6Net> {
        self.ipv6.iter().chain(&self.earlier_ipv6).copied()
    }

    /// Its IPv6 link, unless it has several.
    pub(crate) fn only_link(&self) -> Option<IpNet> {
        self.ipv6.filter(|_| self.earlier_ipv6.is_empty()).map(link)
    }

    /// The narrowest of its prefixes that has `address`.
    pub(crate) fn covering(&self, address: IpAddr) -> Option<IpNet> {
        self.prefixes().filter(|prefix| prefix.contains(&address)).max_by_key(IpNet::prefix_len)
    }

    pub(crate) fn contain(&self, address: IpAddr) -> bool {
        self.covering(address).is_some()
    }

    pub(crate) fn overlap(&self, other: IpNet) -> bool {
        self.prefixes().any(|own| own.contains(&other) || other.contains(&own))
    }

    pub(crate) fn add_ipv6(&mut self, prefix: Ipv6Net) {
        self.release_ipv6(prefix);
        self.earlier_ipv6.extend(self.ipv6.replace(prefix));
        if self.earlier_ipv6.len() > MAX_PREFIXES {
            self.earlier_ipv6.remove(0);
        }
    }

    pub(crate) fn release_ipv6(&mut self, gone: Ipv6Net) {
        let is_gone = |prefix: Ipv6Net| link(gone).contains(&IpAddr::V6(prefix.addr()));
        self.earlier_ipv6.retain(|&prefix| !is_gone(prefix));
        self.ipv6 = self.ipv6.filter(|&prefix| !is_gone(prefix)).or_else(|| self.earlier_ipv6.pop());
    }
}

/// The prefix that the UE picks addresses from. Open5GS reports one address, as a /128.
fn link(prefix: Ipv6Net) -> IpNet {
    Ipv6Net::new(prefix.addr(), prefix.prefix_len().min(64)).unwrap_or(prefix).trunc().into()
}
