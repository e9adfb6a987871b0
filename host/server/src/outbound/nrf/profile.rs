//! Arpeggio's own `NFProfile` (TS 29.510 6.1.6.2.2).

use std::net::{IpAddr, SocketAddr};

use serde_json::{Map, Value, json};
use uuid::Uuid;

use crate::{
    Config,
    outbound::nf_profile::{OUR_SERVICES, SM_POLICY_CONTROL, services, text},
};

/// The time between heartbeats that we propose.
pub(super) const HEARTBEAT_SECONDS: u64 = 10;

/// Returns a profile that both a conforming SMF and free5GC's can use.
///
/// An `apiPrefix` is path segments (TS 29.510 6.1.6.2.3), and we have none. But free5GC's SMF reads
/// nothing else of a service, and takes it for the whole apiRoot. So that SMF gets a service instance
/// of its own. It uses the last `npcf-smpolicycontrol` in `nfServices` whatever its status, while a
/// conforming SMF never selects one that is `UNDISCOVERABLE`.
pub(super) async fn build(config: &Config, id: Uuid, address: SocketAddr) -> Value {
    let api_root = config.sbi.api_root.as_ref();
    let scheme = api_root.and_then(|root| root.0.scheme_str()).unwrap_or(config.tls.scheme());
    let (root, host, port) = match api_root {
        Some(root) => {
            let port = root.0.port_u16().unwrap_or(if scheme == "https" { 443 } else { 80 });
            (root.to_string(), root.0.host().unwrap_or_default().to_owned(), port)
        }
        None => (format!("{scheme}://{address}"), address.ip().to_string(), address.port()),
    };

    let mut profile = Map::new();
    let mut set = |member: &str, value: Value| profile.insert(member.into(), value);
    set("nfInstanceId", json!(id));
    set("nfType", json!("PCF"));
    set("nfStatus", json!("REGISTERED"));
    set("heartBeatTimer", json!(HEARTBEAT_SECONDS));
    let end_point = match ip_address(&host, address).await {
        Some(IpAddr::V4(ip)) => {
            set("ipv4Addresses", json!([ip]));
            json!({"ipv4Address": ip, "port": port})
        }
        Some(IpAddr::V6(ip)) => {
            set("ipv6Addresses", json!([ip]));
            json!({"ipv6Address": ip, "port": port})
        }
        None => {
            set("fqdn", json!(host));
            json!({"port": port})
        }
    };

    let mut plmns = Vec::new();
    for plmn in &config.engine.network.home_plmns {
        let [mcc, mnc] = plmn.codes();
        plmns.push(json!({"mcc": mcc, "mnc": mnc}));
    }
    if !plmns.is_empty() {
        set("plmnList", plmns.into());
    }
    if config.upstream.uri.is_some() {
        // The best priority, for an SMF that heeds it.
        set("priority", json!(0));
    }

    let service = |instance: &str, name: &str, status: &str| {
        json!({
            "serviceInstanceId": instance,
            "serviceName": name,
            "versions": [{"apiVersionInUri": "v1", "apiFullVersion": "1.3.0"}],
            "scheme": scheme,
            "nfServiceStatus": status,
            "ipEndPoints": [end_point],
        })
    };
    // The map replaces the array from Release 16 on. free5GC's NRF keeps only the array.
    let mut map = Map::new();
    let mut array = Vec::new();
    for name in OUR_SERVICES {
        map.insert(name.into(), service(name, name, "REGISTERED"));
        array.push(service(name, name, "REGISTERED"));
    }
    let mut for_free5gc = service("npcf-smpolicycontrol-free5gc", SM_POLICY_CONTROL, "UNDISCOVERABLE");
    if let Some(members) = for_free5gc.as_object_mut() {
        members.insert("apiPrefix".into(), root.into());
    }
    array.push(for_free5gc);
    set("nfServiceList", map.into());
    set("nfServices", array.into());
    profile.into()
}

/// Whether a profile was built here, if perhaps by another replica or an earlier run.
pub(super) fn is_arpeggios(profile: &Value) -> bool {
    services(profile).iter().any(|service| text(service, "serviceInstanceId") == Some(SM_POLICY_CONTROL))
}

/// Returns the address to register for a host, or `None` if the host is an FQDN and can stand as it is.
async fn ip_address(host: &str, listening: SocketAddr) -> Option<IpAddr> {
    if let Ok(ip) = host.trim_matches(['[', ']']).parse() {
        return Some(ip);
    }
    if is_fqdn(host) {
        return None;
    }
    // A name such as `pcf` does not fit a profile.
    if listening.ip().is_unspecified()
        && let Ok(mut found) = tokio::net::lookup_host((host, 0)).await
    {
        return Some(found.next().unwrap_or(listening).ip());
    }
    Some(listening.ip())
}

/// TS 29.571 `Fqdn`
fn is_fqdn(name: &str) -> bool {
    let is_label = |label: &str| {
        let is_plain = label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        is_plain && (1..=63).contains(&label.len()) && label.trim_matches('-') == label
    };
    let (labels, top) = name.strip_suffix('.').unwrap_or(name).rsplit_once('.').unwrap_or_default();
    let is_top = (2..=63).contains(&top.len()) && top.bytes().all(|byte| byte.is_ascii_alphabetic());
    name.len() <= 253 && is_top && labels.split('.').all(is_label)
}
