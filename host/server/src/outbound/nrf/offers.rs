//! Checks what the NRF offers of the upstream PCF: nothing to SMFs, but the rest to AMFs.

use std::sync::Arc;

use hyper::{Method, body::Bytes};
use serde_json::Value;
use tracing::warn;

use super::profile::is_arpeggios;
use crate::{
    Config,
    common::Problems,
    outbound::{
        client::{Client, Outgoing},
        identity::{Identity, UpstreamAddress},
        nf_profile::{end_points, items, offers_our_services, text},
    },
};

const AS_SMF: &str = "target-nf-type=PCF&requester-nf-type=SMF&service-names=npcf-smpolicycontrol";
const AS_AMF: &str = "target-nf-type=PCF&requester-nf-type=AMF";

pub(super) struct Offers {
    client: Arc<Client>,
    problems: Arc<Problems>,
    nrf: String,
    upstream: UpstreamAddress,
    our_instance: String,
    /// Where the upstream is meant to reach the NRF, in words. `None` without a relay.
    relay: Option<String>,
}

impl Offers {
    /// Returns `None` without an upstream.
    pub(super) fn new(
        config: &Config,
        our_instance: String,
        client: Arc<Client>,
        problems: Arc<Problems>,
    ) -> Option<Self> {
        let relay = match config.upstream.relay_listen {
            Some(address) => Some(format!("`arpeggio relay` on {address}")),
            None => config.upstream.relay_nrf.then(|| "the relay in this PCF".into()),
        };
        let nrf = config.nrf.uri.as_ref()?.to_string();
        let upstream = UpstreamAddress::new(config.upstream.uri.as_ref()?)?;
        Some(Self { client, problems, nrf, upstream, our_instance, relay })
    }

    /// Updates `/readyz`. A search that fails leaves it as it was.
    pub(super) async fn check(&self) {
        if let Some(found) = self.search(AS_SMF).await {
            self.report("upstream", self.offered_to_smfs(&found).await);
        }
        if let Some(relay) = &self.relay
            && let Some(found) = self.search(AS_AMF).await
        {
            // A result that lacks even this PCF is filtered, and so shows nothing.
            let is_missing = !found.is_empty() && found.iter().all(is_arpeggios);
            let problem = format!(
                "the NRF does not have the upstream PCF, so the AMF may reject registrations; \
                see that the upstream runs, and that {relay} passes its requests on"
            );
            self.report("upstream.relay", is_missing.then_some(problem));
        }
    }

    /// Open5GS and free5GC take the first PCF that they are offered, whatever its priority.
    async fn offered_to_smfs(&self, found: &[Value]) -> Option<String> {
        let advice = match &self.relay {
            Some(relay) => format!(
                "it has registered without {relay}: in Open5GS's pcf.yaml, delete `client.scp`, \
                which overrides `client.nrf`, and restart that PCF"
            ),
            None => "set `upstream.relay_listen`, run `arpeggio relay`, and make that its NRF".into(),
        };
        for profile in found {
            if text(profile, "nfInstanceId") != Some(&self.our_instance)
                && offers_our_services(profile)
                && self.upstream.identify(&end_points(profile)).await == Identity::Upstream
            {
                return Some(format!(
                    "the NRF offers SMFs the upstream PCF too, so emergencies may pass this one by; {advice}"
                ));
            }
        }
        None
    }

    /// NFDiscover (TS 29.510 5.3.2.2)
    async fn search(&self, query: &str) -> Option<Vec<Value>> {
        let search = Outgoing {
            method: Method::GET,
            uri: &format!("{}/nnrf-disc/v1/nf-instances?{query}", self.nrf),
            content_type: "",
            body: Bytes::new(),
            priority: None,
            emergency: false,
        };
        let answer = self.client.send(&search, |_| true).await.ok()?;
        if !matches!(answer.status, 200 | 404) {
            return None;
        }
        let result: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        Some(items(&result, "nfInstances").to_vec())
    }

    fn report(&self, topic: &'static str, problem: Option<String>) {
        let is_news = self.problems.set(topic, problem.clone());
        if is_news && let Some(problem) = problem {
            warn!("{problem}");
        }
    }
}
