//! Registration with an NRF (TS 29.510 5.2.2), which is how real SMFs find a PCF.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use hyper::{Method, body::Bytes};
use serde_json::{Value, json};
use tracing::{info, warn};
use uuid::Uuid;

use crate::{
    Core,
    client::{Answer, Outgoing},
};

const HEARTBEAT_SECONDS: u64 = 10;
const RETRY: Duration = Duration::from_secs(1);

/// Registers, keeps the registration alive, and deregisters when the server stops.
pub(crate) async fn keep_registered(core: Arc<Core>, address: SocketAddr) {
    let Some(nrf) = &core.config.nrf.uri else { return };
    let id = core.config.nrf.instance_id.unwrap_or_else(Uuid::new_v4);
    let registration = Registration { core: &core, uri: format!("{nrf}/nnrf-nfm/v1/nf-instances/{id}") };
    let profile = profile(&core, id, address);

    core.stopping
        .run_until_cancelled(async {
            loop {
                let heartbeat = registration.register(&profile).await;
                info!(%nrf, %id, "registered with the NRF");
                registration.beat(heartbeat).await;
            }
        })
        .await;
    // TS 29.510 5.2.2.4
    if let Err(cause) = registration.send(Method::DELETE, "", None).await {
        warn!(cause, "cannot deregister from the NRF");
    }
}

struct Registration<'a> {
    core: &'a Core,
    uri: String,
}

impl Registration<'_> {
    /// TS 29.510 5.2.2.2. Tries until it succeeds, and returns the heartbeat that the NRF wants.
    async fn register(&self, profile: &Value) -> Duration {
        loop {
            match self.send(Method::PUT, "application/json", Some(profile)).await {
                Ok(answer) => {
                    *self.core.nrf_problem.lock() = None;
                    let wanted = serde_json::from_slice::<Value>(&answer)
                        .ok()
                        .and_then(|it| it.get("heartBeatTimer")?.as_u64());
                    return Duration::from_secs(wanted.unwrap_or(HEARTBEAT_SECONDS).clamp(1, 3600));
                }
                // One log line for each cause, not one for each try.
                Err(cause)
                    if self.core.nrf_problem.lock().replace(cause.clone()).as_ref() != Some(&cause) =>
                {
                    warn!(cause, "cannot register with the NRF; trying on");
                }
                Err(_) => {}
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// TS 29.510 5.2.2.3.2. Returns when the NRF may have forgotten us.
    async fn beat(&self, heartbeat: Duration) {
        let patch = json!([{"op": "replace", "path": "/nfStatus", "value": "REGISTERED"}]);
        loop {
            // Early, so that a slow answer does not let the timer run out.
            tokio::time::sleep(heartbeat * 3 / 4).await;
            if let Err(cause) = self.send(Method::PATCH, "application/json-patch+json", Some(&patch)).await {
                return warn!(cause, "a heartbeat to the NRF failed; registering again");
            }
        }
    }

    async fn send(
        &self,
        method: Method,
        content_type: &'static str,
        body: Option<&Value>,
    ) -> Result<Bytes, String> {
        let body = body.map(|body| body.to_string().into()).unwrap_or_default();
        let outgoing =
            Outgoing { method, uri: &self.uri, content_type, body, priority: None, emergency: false };
        match self.core.send(&outgoing).await.map_err(|failure| failure.cause)? {
            Answer { status: 200..300, body, .. } => Ok(body),
            Answer { status, .. } => Err(format!("status {status}")),
        }
    }
}

/// An `NFProfile` that both Open5GS and free5GC can use. The latter needs the `nfServices` array,
/// and an `apiPrefix` in each entry.
fn profile(core: &Core, id: Uuid, address: SocketAddr) -> Value {
    let api_root = core.config.sbi.api_root.as_ref();
    let scheme = api_root.and_then(|root| root.0.scheme_str()).unwrap_or(core.config.tls.scheme());
    let (root, host, port) = match api_root {
        Some(root) => {
            let port = root.0.port_u16().unwrap_or(if scheme == "https" { 443 } else { 80 });
            (root.to_string(), root.0.host().unwrap_or_default().into(), port)
        }
        None => (format!("{scheme}://{address}"), address.ip().to_string(), address.port()),
    };
    let (place, end_point) = match host.trim_matches(['[', ']']).parse() {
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
    let plmns = core.config.engine.network.home_plmns.iter().map(|plmn| {
        let [mcc, mnc] = plmn.codes();
        json!({"mcc": mcc, "mnc": mnc})
    });
    json!({
        "nfInstanceId": id,
        "nfType": "PCF",
        "nfStatus": "REGISTERED",
        "heartBeatTimer": HEARTBEAT_SECONDS,
        "plmnList": plmns.collect::<Value>(),
        place.0: place.1,
        "nfServices": services,
    })
}
