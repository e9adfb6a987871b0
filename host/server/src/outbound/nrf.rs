//! Registration with an NRF (TS 29.510 5.2.2), which is how real SMFs find a PCF.

mod offers;
mod profile;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use arpeggio_text::one_line;
use hyper::{Method, body::Bytes};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};
use uuid::Uuid;

use self::{offers::Offers, profile::HEARTBEAT_SECONDS};
use super::client::{Client, Outgoing};
use crate::{Config, common::Problems};

const RETRY: Duration = Duration::from_secs(1);
const JSON: &str = "application/json";

pub(crate) struct Registration {
    client: Arc<Client>,
    problems: Arc<Problems>,
    uri: String,
    profile: Value,
    /// The time between heartbeats that the NRF has asked for.
    heartbeat: Duration,
    offers: Option<Offers>,
}

/// Why a request to the NRF has failed.
#[derive(Debug, thiserror::Error)]
enum NrfError {
    #[error("{0}")]
    NoAnswer(String),
    /// `reasons` are those of the NRF's `ProblemDetails`, each after a colon.
    #[error("status {status}{reasons}")]
    Refused { status: u16, reasons: String },
}

impl Registration {
    /// Returns `None` without an NRF.
    pub(crate) async fn new(
        config: &Config,
        id: Uuid,
        address: SocketAddr,
        client: Arc<Client>,
        problems: Arc<Problems>,
    ) -> Option<Self> {
        Some(Self {
            uri: format!("{}/nnrf-nfm/v1/nf-instances/{id}", config.nrf.uri.as_ref()?),
            profile: profile::build(config, id, address).await,
            heartbeat: Duration::from_secs(HEARTBEAT_SECONDS),
            offers: Offers::new(config, id.to_string(), client.clone(), problems.clone()),
            client,
            problems,
        })
    }

    /// Registers, and again whenever the NRF may have forgotten us.
    pub(crate) async fn keep(&mut self) {
        loop {
            if let Err(cause) = self.register().await {
                if self.problems.set("nrf", Some(format!("not registered with the NRF: {cause}"))) {
                    warn!(%cause, "cannot register with the NRF; trying on");
                }
                sleep(RETRY).await;
                continue;
            }
            info!(uri = self.uri, "registered with the NRF");
            let cause = self.send_heartbeats().await;
            warn!(%cause, "a heartbeat to the NRF failed; registering again");
        }
    }

    /// NFRegister (TS 29.510 5.2.2.2). If the NRF refuses the profile, it is sent one without
    /// `plmnList`, for which it assumes its own PLMNs (6.1.6.2.2).
    async fn register(&mut self) -> Result<(), NrfError> {
        let mut answer = self.send(Method::PUT, JSON, self.profile.to_string()).await;
        // A 500 may be a passing fault, or this NRF's way to refuse a profile.
        if let Err(NrfError::Refused { status: 500, .. }) = answer {
            answer = self.send(Method::PUT, JSON, self.profile.to_string()).await;
        }
        let Err(refusal) = answer else {
            self.problems.set("nrf", None);
            return Ok(());
        };
        // No cause is defined for a PLMN that is not served, so any lasting refusal may mean that.
        let is_lasting = matches!(refusal, NrfError::Refused { status: 400..=407 | 409..=428 | 500, .. });
        let mut profile = self.profile.clone();
        let plmns = profile.as_object_mut().and_then(|members| members.remove("plmnList"));
        if !is_lasting || plmns.is_none() {
            return Err(refusal);
        }

        self.send(Method::PUT, JSON, profile.to_string()).await?;
        let problem = format!(
            "registered without `plmnList`, which the NRF refuses ({refusal}); \
            see that it serves one of `network.home_plmns` (in Open5GS, `nrf.serving`)"
        );
        if self.problems.set("nrf", Some(problem.clone())) {
            warn!("{problem}");
        }
        Ok(())
    }

    /// Sends heartbeats (TS 29.510 5.2.2.3.2) until one fails.
    async fn send_heartbeats(&mut self) -> NrfError {
        let beat = json!([{"op": "replace", "path": "/nfStatus", "value": "REGISTERED"}]);
        loop {
            // Early, so that a slow answer does not let the NRF's timer run out.
            let due = sleep(self.heartbeat * 3 / 4);
            if let Some(offers) = &self.offers {
                // A check that is cut short is made again after the heartbeat.
                let _ = timeout(self.heartbeat / 2, offers.check()).await;
            }
            due.await;
            if let Err(cause) =
                self.send(Method::PATCH, "application/json-patch+json", beat.to_string()).await
            {
                return cause;
            }
        }
    }

    /// NFDeregister (TS 29.510 5.2.2.4)
    pub(crate) async fn end(mut self) {
        if let Err(cause) = self.send(Method::DELETE, "", String::new()).await {
            warn!(%cause, "cannot deregister from the NRF");
        }
    }

    async fn send(
        &mut self,
        method: Method,
        content_type: &'static str,
        body: String,
    ) -> Result<(), NrfError> {
        let outgoing = Outgoing {
            method,
            uri: &self.uri,
            content_type,
            body: Bytes::from(body),
            priority: None,
            emergency: false,
        };
        let answer = self.client.send(&outgoing, |_| true).await;
        let answer = answer.map_err(|failure| NrfError::NoAnswer(failure.cause))?;
        let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        if answer.status >= 300 {
            return Err(NrfError::Refused { status: answer.status, reasons: reasons(&body) });
        }
        if let Some(seconds) = body.get("heartBeatTimer").and_then(Value::as_u64) {
            self.heartbeat = Duration::from_secs(seconds.clamp(1, 3600));
        }
        if let Some(uri) = answer.moved_to {
            self.uri = uri;
        }
        Ok(())
    }
}

fn reasons(problem: &Value) -> String {
    let mut reasons = String::new();
    for pointer in ["/cause", "/title", "/detail", "/invalidParams/0/param", "/invalidParams/0/reason"] {
        if let Some(reason) = problem.pointer(pointer).and_then(Value::as_str) {
            reasons += &format!(": {reason}");
        }
    }
    one_line(&reasons, 400)
}
