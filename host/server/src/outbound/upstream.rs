//! Passes the sessions of other DNNs, and their services, to the core's own PCF.
//!
//! Nothing is remembered of them: a DNN or an id says whose a request is.

use std::{sync::Arc, time::Duration};

use arpeggio_engine::{
    Network,
    model::{ServiceUrn, Session},
};
use arpeggio_pcf::{Message, Operation, ProblemDetails, Reply, Request};
use arpeggio_store::LOWEST_ID;
use hyper::{
    Response,
    body::Bytes,
    header::{HeaderValue, LOCATION},
    http::request::Parts,
};
use serde::Deserialize;
use serde_json::Value;
use tracing::{info, warn};

use super::{
    client::Client,
    forward::{Forwarded, Forwarder},
    nf_profile::{OUR_SERVICES, text},
};
use crate::{
    Config,
    common::{OncePerSecond, Problems},
    telemetry::Metrics,
};

/// Before an id of theirs that could be one of ours.
const MARK: &str = "upstream-";
/// They may ask a UDR first. SMFs wait for about twice as long.
const TIMEOUT: Duration = Duration::from_secs(5);
/// For an emergency call that has no session here, and so would be refused at once.
const SHORT_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct Upstream {
    root: String,
    metrics: Arc<Metrics>,
    problems: Arc<Problems>,
    /// Its emergency DNNs are all that we keep.
    kept: Network,
    forwarder: Forwarder,
    warnings: OncePerSecond,
}

/// All that is read of a body that may be passed on.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Named {
    dnn: Option<String>,
    asc_req_data: Option<Box<Self>>,
}

impl Upstream {
    pub(crate) fn new(
        config: &Config,
        client: Arc<Client>,
        problems: Arc<Problems>,
        metrics: Arc<Metrics>,
    ) -> Option<Self> {
        let mut kept = config.engine.network.clone();
        kept.emergency_dnns.extend(config.upstream.keep_dnns.iter().cloned());
        Some(Self {
            root: config.upstream.uri.as_ref()?.to_string(),
            metrics,
            problems,
            kept,
            forwarder: Forwarder::new(client),
            warnings: OncePerSecond::default(),
        })
    }

    /// Whether it is to be passed on, on the face of it.
    pub(crate) fn owns(&self, message: &Message) -> bool {
        match (message.operation(), api_of(message.path)) {
            (Some(Operation::CreateSmPolicy), _) => self.names_their_dnn(message),
            (Some(_), _) => id_in(message.path).is_some_and(|id| id.starts_with(MARK)),
            // Their other services, such as the AMF's.
            (None, api) => api.starts_with("npcf-") && !OUR_SERVICES.contains(&api),
        }
    }

    /// Whether it may be theirs, given what we have made of it.
    pub(crate) fn may_own(&self, message: &Message, read: &Result<Request, Box<Reply>>) -> bool {
        match (message.operation(), read) {
            (None | Some(Operation::CreateSmPolicy), _) => false,
            // Two DNNs may have one range of addresses. An emergency call stays here if its DNN may be
            // a client's mistake, or if it names the subscriber of our session.
            (Some(Operation::CreateAppSession | Operation::RestorePcscf), Ok(request)) => {
                (!request.is_emergency() || request.is_for_other_dnn()) && self.names_their_dnn(message)
            }
            (Some(Operation::CreateAppSession | Operation::RestorePcscf), Err(refusal)) => {
                refusal.cause.as_deref() == Some("PDU_SESSION_NOT_AVAILABLE") || self.names_their_dnn(message)
            }
            (_, Ok(_)) => false,
            (_, Err(refusal)) => {
                matches!(refusal.status, 404 | 503) && !id_in(message.path).is_none_or(could_be_ours)
            }
        }
    }

    fn names_their_dnn(&self, message: &Message) -> bool {
        let named = serde_json::from_slice(message.body).ok();
        let dnn = named.and_then(|named: Named| named.dnn.or_else(|| named.asc_req_data?.dnn));
        dnn.filter(|dnn| !dnn.is_empty()).is_some_and(|dnn| {
            let mut session = Session::default().with_dnn(dnn);
            self.kept.classify(&mut session);
            !session.emergency
        })
    }

    /// Their answer, as it is. Only a `Location` that could be taken for one of ours is changed.
    pub(crate) async fn pass(
        &self,
        head: &Parts,
        body: Bytes,
        message: &Message<'_>,
        emergency: bool,
    ) -> Result<Response<Bytes>, ProblemDetails> {
        let path = head.uri.path_and_query().map_or("/", |path| path.as_str());
        let forwarded = Forwarded {
            method: &head.method,
            root: &self.root,
            path: &path.replacen(&format!("/{MARK}"), "/", 1),
            headers: &head.headers,
            body,
            emergency,
            timeout: if emergency { SHORT_TIMEOUT } else { TIMEOUT },
        };
        let answer = self.forwarder.send(forwarded).await;
        if let Some(operation) = message.operation()
            && (emergency || names_emergency_service(message))
        {
            self.record_emergency(operation, &answer);
        }
        let problem = answer.as_ref().err().map(|problem| format!("the upstream PCF {}", problem.detail));
        if let Some(problem) = problem.as_ref().filter(|_| self.warnings.allows()) {
            warn!("{problem}");
        }
        self.problems.set("upstream.uri", problem);
        let mut answer = answer?;

        let api_root = message.api_root;
        let location = answer.headers().get(LOCATION).filter(|_| answer.status().is_success());
        let path =
            location.and_then(|uri| Some(uri.to_str().ok()?.parse::<hyper::Uri>().ok()?.path().to_owned()));
        if let Some(path) = path
            && let Some(id) = id_in(&path).filter(|id| could_be_ours(id))
            && let Ok(marked) =
                HeaderValue::try_from(format!("{api_root}{}", path.replacen(id, &format!("{MARK}{id}"), 1)))
        {
            answer.headers_mut().insert(LOCATION, marked);
        }
        Ok(answer)
    }

    /// Logs and counts what became of an emergency request. Neither its path nor the upstream's free
    /// text is logged, since both may hold a SUPI.
    fn record_emergency(&self, operation: Operation, answer: &Result<Response<Bytes>, ProblemDetails>) {
        let operation = operation.name();
        let outcome = match answer {
            Ok(answer) if answer.status().as_u16() < 400 => {
                info!(
                    operation,
                    status = answer.status().as_u16(),
                    "the upstream PCF took an emergency request"
                );
                "accepted"
            }
            Ok(answer) => {
                let status = answer.status().as_u16();
                let problem: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
                let cause = text(&problem, "cause").filter(|cause| is_application_error(cause));
                warn!(operation, status, cause, "the upstream PCF refused an emergency request");
                "refused"
            }
            Err(problem) => {
                warn!(
                    operation,
                    cause = problem.detail,
                    "the upstream PCF did not answer an emergency request"
                );
                "failed"
            }
        };
        self.metrics.passed_emergency_upstream(outcome);
    }
}

/// Whether a request on N5 has an emergency service URN (TS 29.514 B.5). Nothing else marks the patch
/// of an emergency call that the upstream serves.
fn names_emergency_service(message: &Message) -> bool {
    if api_of(message.path) != "npcf-policyauthorization" {
        return false;
    }
    let body: Value = serde_json::from_slice(message.body).unwrap_or_default();
    let Some(urn) = text(body.get("ascReqData").unwrap_or(&body), "servUrn") else { return false };
    ServiceUrn::from(urn).is_emergency()
}

/// Whether a `cause` has the form of 3GPP's (TS 29.500 5.2.7.2), which leaves no room for an identity.
fn is_application_error(cause: &str) -> bool {
    cause.len() <= 64 && cause.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_')
}

fn api_of(path: &str) -> &str {
    path.split('/').nth(1).unwrap_or_default()
}

/// In `/API/v1/COLLECTION/ID`.
fn id_in(path: &str) -> Option<&str> {
    path.split('/').nth(4).filter(|id| !id.is_empty())
}

fn could_be_ours(id: &str) -> bool {
    id.parse().is_ok_and(|id: u64| id >= LOWEST_ID)
}
