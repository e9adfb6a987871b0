//! Registration with an NRF (TS 29.510 5.2.2), which is how real SMFs find a PCF.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use arpeggio_text::one_line;
use hyper::{Method, body::Bytes};
use serde_json::{Value, json};
use tracing::{info, warn};
use uuid::Uuid;

use super::client::{Client, Outgoing};
use crate::{Config, common::Problems};

const HEARTBEAT_SECONDS: u64 = 10;
const SEARCH: &str = "target-nf-type=PCF&requester-nf-type=SMF&service-names=npcf-smpolicycontrol";
const RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Registration {
    client: Arc<Client>,
    problems: Arc<Problems>,
    uri: String,
    profile: Value,
    /// As the NRF wants it.
    heartbeat: Duration,
    /// The search by which an SMF finds its PCF, and the host of the one that we stand in front of.
    rival: Option<(String, String)>,
}

impl Registration {
    /// `None` without an NRF.
    pub(crate) async fn new(
        config: &Config,
        address: SocketAddr,
        client: Arc<Client>,
        problems: Arc<Problems>,
    ) -> Option<Self> {
        let id = config.nrf.instance_id.unwrap_or_else(Uuid::new_v4);
        let uri = format!("{}/nnrf-nfm/v1/nf-instances/{id}", config.nrf.uri.as_ref()?);
        let (profile, heartbeat) =
            (profile(config, id, address).await, Duration::from_secs(HEARTBEAT_SECONDS));
        let search = format!("{}/nnrf-disc/v1/nf-instances?{SEARCH}", config.nrf.uri.as_ref()?);
        let host = config.upstream.uri.as_ref().and_then(|root| root.0.host());
        let rival = host.map(|host| (search, host.trim_matches(['[', ']']).into()));
        Some(Self { client, problems, uri, profile, heartbeat, rival })
    }

    /// Registers, and again whenever the NRF may have forgotten us.
    pub(crate) async fn keep(&mut self) {
        let beat = json!([{"op": "replace", "path": "/nfStatus", "value": "REGISTERED"}]);
        loop {
            // TS 29.510 5.2.2.2
            let outcome = self.send(Method::PUT, "application/json", self.profile.to_string()).await;
            let problem = outcome.as_ref().err().map(|cause| format!("not registered with the NRF: {cause}"));
            let is_news = self.problems.set("nrf", problem);
            if let Err(cause) = outcome {
                if is_news {
                    warn!(cause, "cannot register with the NRF; trying on");
                }
                tokio::time::sleep(RETRY).await;
                continue;
            }
            info!(uri = self.uri, "registered with the NRF");
            // TS 29.510 5.2.2.3.2. Early, so that a slow answer does not let the timer run out.
            let cause = loop {
                let look = tokio::time::timeout(self.heartbeat / 2, self.look_for_rival());
                drop(tokio::join!(tokio::time::sleep(self.heartbeat * 3 / 4), look));
                if let Err(cause) =
                    self.send(Method::PATCH, "application/json-patch+json", beat.to_string()).await
                {
                    break cause;
                }
            };
            warn!(cause, "a heartbeat to the NRF failed; registering again");
        }
    }

    /// Open5GS and free5GC take the first PCF that they are offered, whatever its priority.
    async fn look_for_rival(&self) {
        let Some((uri, host)) = &self.rival else { return };
        let (method, body) = (Method::GET, Bytes::new());
        let search = Outgoing { method, uri, content_type: "", body, priority: None, emergency: false };
        let Ok(answer) = self.client.send(&search, |_| true).await else { return };
        let found: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        let is_rival = |other: &Value| {
            let (text, is_ours) =
                (other.to_string(), other.get("nfServices") == self.profile.get("nfServices"));
            let is_us = is_ours || other.get("nfInstanceId") == self.profile.get("nfInstanceId");
            !is_us && text.contains("npcf-smpolicycontrol") && text.contains(&format!("\"{host}\""))
        };
        let has_rival =
            found.get("nfInstances").and_then(Value::as_array).is_some_and(|all| all.iter().any(is_rival));
        let problem = "the NRF offers SMFs the upstream PCF too, so emergencies may pass this one by; \
            set `upstream.relay_nrf`, and give that PCF this one as its NRF";
        if self.problems.set("upstream", has_rival.then(|| problem.into())) && has_rival {
            warn!("{problem}");
        }
    }

    /// TS 29.510 5.2.2.4
    pub(crate) async fn end(mut self) {
        if let Err(cause) = self.send(Method::DELETE, "", String::new()).await {
            warn!(cause, "cannot deregister from the NRF");
        }
    }

    async fn send(&mut self, method: Method, content_type: &'static str, body: String) -> Result<(), String> {
        let outgoing = Outgoing {
            method,
            uri: &self.uri,
            content_type,
            body: Bytes::from(body),
            priority: None,
            emergency: false,
        };
        let answer = self.client.send(&outgoing, |_| true).await.map_err(|failure| failure.cause)?;
        let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        if answer.status >= 300 {
            return Err(describe(answer.status, &body));
        }
        let wanted = body.get("heartBeatTimer").and_then(Value::as_u64);
        self.heartbeat = wanted.map_or(self.heartbeat, |seconds| Duration::from_secs(seconds.clamp(1, 3600)));
        answer.moved_to.into_iter().for_each(|uri| self.uri = uri);
        Ok(())
    }
}

/// With what its `ProblemDetails` say.
fn describe(status: u16, problem: &Value) -> String {
    let parts = ["/cause", "/title", "/detail", "/invalidParams/0/param", "/invalidParams/0/reason"];
    let parts = parts.into_iter().filter_map(|pointer| problem.pointer(pointer)?.as_str());
    one_line(&parts.fold(format!("status {status}"), |text, part| format!("{text}: {part}")), 400)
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

/// An `NFProfile` that both Open5GS and free5GC can use. The latter needs the `nfServices` array,
/// and an `apiPrefix` in each entry.
async fn profile(config: &Config, id: Uuid, address: SocketAddr) -> Value {
    let api_root = config.sbi.api_root.as_ref();
    let scheme = api_root.and_then(|root| root.0.scheme_str()).unwrap_or(config.tls.scheme());
    let (root, host, port) = match api_root {
        Some(root) => {
            let port = root.0.port_u16().unwrap_or(if scheme == "https" { 443 } else { 80 });
            (root.to_string(), root.0.host().unwrap_or_default().to_owned(), port)
        }
        None => (format!("{scheme}://{address}"), address.ip().to_string(), address.port()),
    };
    let ip = match host.trim_matches(['[', ']']).parse() {
        // A name such as `pcf` does not fit a profile. It still stands in `apiPrefix`.
        Err(_) if !is_fqdn(&host) && address.ip().is_unspecified() => {
            let found = tokio::net::lookup_host((&*host, port)).await.into_iter().flatten().next();
            Ok(found.unwrap_or(address).ip())
        }
        Err(_) if !is_fqdn(&host) => Ok(address.ip()),
        ip => ip,
    };
    let (place, end_point) = match ip {
        Ok(IpAddr::V4(ip)) => (("ipv4Addresses", json!([ip])), json!({"ipv4Address": ip, "port": port})),
        Ok(IpAddr::V6(ip)) => (("ipv6Addresses", json!([ip])), json!({"ipv6Address": ip, "port": port})),
        Err(_) => (("fqdn", json!(host)), json!({"port": port})),
    };
    let services = ["npcf-smpolicycontrol", "npcf-policyauthorization"].map(|name| {
        json!({
            "serviceInstanceId": name,
            "serviceName": name,
            "versions": [{"apiVersionInUri": "v1", "apiFullVersion": "1.3.0"}],
            "scheme": scheme,
            "nfServiceStatus": "REGISTERED",
            "ipEndPoints": [end_point],
            "apiPrefix": root,
        })
    });
    let plmns = config.engine.network.home_plmns.iter().map(|plmn| {
        let [mcc, mnc] = plmn.codes();
        json!({"mcc": mcc, "mnc": mnc})
    });
    let mut profile = json!({
        "nfInstanceId": id,
        "nfType": "PCF",
        "nfStatus": "REGISTERED",
        "heartBeatTimer": HEARTBEAT_SECONDS,
        "plmnList": plmns.collect::<Value>(),
        place.0: place.1,
        "nfServices": services,
    });
    if config.upstream.uri.is_some() {
        // TS 29.510 6.1.6.2.2: the best, for an SMF that heeds it.
        profile.as_object_mut().map(|members| members.insert("priority".into(), 0.into()));
    }
    profile
}
