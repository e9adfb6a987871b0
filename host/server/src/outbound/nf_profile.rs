//! Reads another function's `NFProfile` (TS 29.510 6.1.6.2.2): which services it offers, and where.
//!
//! A profile stays a JSON value, so that members which this code does not know are passed on.

use hyper::Uri;
use serde_json::Value;

pub(super) const SM_POLICY_CONTROL: &str = "npcf-smpolicycontrol";
/// The services that Arpeggio offers in the upstream's place.
pub(super) const OUR_SERVICES: [&str; 2] = [SM_POLICY_CONTROL, "npcf-policyauthorization"];
/// The deprecated array of services, and the map that replaces it.
pub(super) const SERVICE_MEMBERS: [&str; 2] = ["nfServices", "nfServiceList"];
/// The most hosts of one profile that are looked at, since each may need a DNS query.
pub(super) const MAX_HOSTS: usize = 32;

/// A place at which a network function says that it can be reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct EndPoint {
    /// An IP address without brackets, or a name in lower case without a final dot.
    pub(super) host: String,
    /// `None` if the profile does not say.
    pub(super) port: Option<u16>,
}

impl EndPoint {
    fn new(host: &str, port: Option<u16>) -> Self {
        Self { host: host.trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase(), port }
    }

    /// The end point of an absolute URI. A relative one has none.
    pub(super) fn of_uri(uri: &Uri) -> Option<Self> {
        let usual_port = if uri.scheme_str()? == "https" { 443 } else { 80 };
        Some(Self::new(uri.host()?, Some(uri.port_u16().unwrap_or(usual_port))))
    }
}

/// Returns the profile's services, from both the array and the map.
pub(super) fn services(profile: &Value) -> Vec<&Value> {
    let mut services = Vec::new();
    for member in SERVICE_MEMBERS {
        match profile.get(member) {
            Some(Value::Array(array)) => services.extend(array),
            Some(Value::Object(map)) => services.extend(map.values()),
            _ => {}
        }
    }
    services
}

pub(super) fn offers_our_services(profile: &Value) -> bool {
    services(profile).into_iter().any(is_our_service)
}

fn is_our_service(service: &Value) -> bool {
    text(service, "serviceName").is_some_and(|name| OUR_SERVICES.contains(&name))
}

/// Returns a PCF's profile as an SMF or a P-CSCF should find it.
pub(super) fn without_our_services(profile: &Value) -> Value {
    let mut profile = profile.clone();
    let Some(members) = profile.as_object_mut() else { return profile };
    for member in SERVICE_MEMBERS {
        let is_empty = match members.get_mut(member) {
            Some(Value::Array(array)) => {
                array.retain(|service| !is_our_service(service));
                array.is_empty()
            }
            Some(Value::Object(map)) => {
                map.retain(|_, service| !is_our_service(service));
                map.is_empty()
            }
            _ => false,
        };
        // The schema allows neither member to be empty.
        if is_empty {
            members.remove(member);
        }
    }
    profile
}

/// Returns every end point that the profile names.
pub(super) fn end_points(profile: &Value) -> Vec<EndPoint> {
    let mut hosts = Vec::from_iter(text(profile, "fqdn"));
    for member in ["ipv4Addresses", "ipv6Addresses"] {
        hosts.extend(items(profile, member).iter().filter_map(Value::as_str));
    }
    hosts.truncate(MAX_HOSTS);

    // TS 29.510 6.1.6.2.3: a service has the profile's hosts, and may add its own.
    let mut found = Vec::new();
    for service in services(profile) {
        let mut hosts = hosts.clone();
        hosts.extend(text(service, "fqdn"));
        let points = items(service, "ipEndPoints");
        if points.is_empty() {
            found.extend(hosts.iter().map(|host| EndPoint::new(host, None)));
        }
        for point in points {
            let port = point.get("port").and_then(Value::as_u64).and_then(|port| port.try_into().ok());
            let own_hosts = [text(point, "ipv4Address"), text(point, "ipv6Address")].into_iter().flatten();
            for host in own_hosts.chain(hosts.iter().copied()) {
                found.push(EndPoint::new(host, port));
            }
        }
        // free5GC puts a whole URI here.
        if let Some(uri) = text(service, "apiPrefix").and_then(|prefix| prefix.parse().ok()) {
            found.extend(EndPoint::of_uri(&uri));
        }
    }
    if found.is_empty() {
        found.extend(hosts.iter().map(|host| EndPoint::new(host, None)));
    }
    found
}

pub(super) fn text<'a>(object: &'a Value, member: &str) -> Option<&'a str> {
    object.get(member)?.as_str()
}

pub(super) fn items<'a>(object: &'a Value, member: &str) -> &'a [Value] {
    object.get(member).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}
