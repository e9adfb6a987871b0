//! Tells the upstream from other network functions, by the addresses that they give as their own.
//!
//! Nothing else is known of the upstream: Open5GS's PCF draws a new instance id at each start.

use std::{
    collections::BTreeMap,
    net::{IpAddr, UdpSocket},
    time::Duration,
};

use super::nf_profile::{EndPoint, MAX_HOSTS};
use crate::config::ApiRoot;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// Whose a set of end points is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Identity {
    Upstream,
    Other,
    /// The end points neither show the upstream nor rule it out.
    Unknown,
}

/// The host and port of `upstream.uri`.
pub(super) struct UpstreamAddress(EndPoint);

impl UpstreamAddress {
    pub(super) fn new(root: &ApiRoot) -> Option<Self> {
        EndPoint::of_uri(&root.0).map(Self)
    }

    /// Compares names as they are written, and then by the addresses that they resolve to.
    pub(super) async fn identify(&self, end_points: &[EndPoint]) -> Identity {
        // Each host that is named, and whether it is named with the upstream's port.
        let mut hosts = BTreeMap::new();
        for point in end_points {
            // A function that listens on all addresses may register that, which says nothing.
            if point.host.parse().is_ok_and(|address: IpAddr| address.is_unspecified()) {
                continue;
            }
            let is_same_port = point.port.is_none() || point.port == self.0.port;
            *hosts.entry(point.host.as_str()).or_insert(false) |= is_same_port;
        }
        if hosts.get(self.0.host.as_str()) == Some(&true) {
            return Identity::Upstream;
        }
        let upstream = resolve(&self.0.host).await;
        if hosts.is_empty() || upstream.is_empty() {
            return Identity::Unknown;
        }

        hosts.retain(|_, is_same_port| *is_same_port);
        let lookups = hosts.into_keys().take(MAX_HOSTS).map(resolve);
        let named = futures_util::future::join_all(lookups).await.concat();
        if named.iter().any(|address| upstream.contains(address)) {
            return Identity::Upstream;
        }
        // A function that we reach on loopback may give others another address of this machine.
        let is_on_loopback = upstream.iter().any(IpAddr::is_loopback);
        if is_on_loopback && named.iter().any(|&address| !address.is_loopback() && is_local(address)) {
            return Identity::Unknown;
        }
        Identity::Other
    }

    /// Whether the upstream's host is known to lack this address.
    pub(super) async fn rules_out(&self, address: IpAddr) -> bool {
        let upstream = resolve(&self.0.host).await;
        !upstream.is_empty() && !upstream.contains(&address.to_canonical())
    }
}

/// Whether the address is one of this machine's, since only those can be bound.
pub(super) fn is_local(address: IpAddr) -> bool {
    let address = address.to_canonical();
    address.is_loopback() || UdpSocket::bind((address, 0)).is_ok()
}

/// Returns no address if the name cannot be resolved in time.
async fn resolve(host: &str) -> Vec<IpAddr> {
    match tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host((host, 0))).await {
        Ok(Ok(found)) => found.map(|address| address.ip().to_canonical()).collect(),
        _ => Vec::new(),
    }
}
