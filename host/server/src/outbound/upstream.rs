//! Passes the sessions of other DNNs, and their services, to the core's own PCF.
//!
//! Nothing is remembered of them: a DNN or an id says whose a request is.

use std::{sync::Arc, time::Duration};

use arpeggio_engine::{Network, model::Session};
use arpeggio_pcf::{Message, Operation, ProblemDetails, Reply, Request};
use arpeggio_store::LOWEST_ID;
use hyper::{
    Method, Response,
    body::Bytes,
    header::{CONTENT_LENGTH, HOST, HeaderValue, LOCATION, VIA},
    http::request::Parts,
};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Semaphore;
use tracing::warn;

use super::client::Client;
use crate::{
    Config,
    common::{OncePerSecond, Problems, random},
};

/// Before an id of theirs that could be one of ours.
const MARK: &str = "upstream-";
/// They may ask a UDR first. SMFs wait for about twice as long.
const TIMEOUT: Duration = Duration::from_secs(5);
/// For an emergency call that has no session here, and so would be refused at once.
const SHORT_TIMEOUT: Duration = Duration::from_millis(500);
const OUR_SERVICES: [&str; 2] = ["npcf-smpolicycontrol", "npcf-policyauthorization"];
const MAX_WAITING: usize = 8192;

pub(crate) struct Upstream {
    root: String,
    /// The NRF, if they reach it through us.
    nrf: Option<String>,
    problems: Arc<Problems>,
    /// Its emergency DNNs are all that we keep.
    kept: Network,
    client: Arc<Client>,
    /// Tells a request that has come round again (RFC 9110 7.6.3).
    via: String,
    room: Semaphore,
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
    pub(crate) fn new(config: &Config, client: Arc<Client>, problems: Arc<Problems>) -> Option<Self> {
        let mut kept = config.engine.network.clone();
        kept.emergency_dnns.extend(config.upstream.keep_dnns.iter().cloned());
        Some(Self {
            root: config.upstream.uri.as_ref()?.to_string(),
            nrf: config.nrf.uri.as_ref().filter(|_| config.upstream.relay_nrf).map(ToString::to_string),
            problems,
            kept,
            client,
            via: format!("2 arpeggio-{:x}", random()),
            room: Semaphore::new(MAX_WAITING),
            warnings: OncePerSecond::default(),
        })
    }

    /// Whether it is to be passed on, on the face of it.
    pub(crate) fn owns(&self, message: &Message) -> bool {
        match (message.operation(), api_of(message.path)) {
            (Some(Operation::CreateSmPolicy), _) => self.names_their_dnn(message),
            (Some(_), _) => id_in(message.path).is_some_and(|id| id.starts_with(MARK)),
            (None, "nnrf-nfm" | "nnrf-disc") => self.nrf.is_some(),
            // Their other services, such as the AMF's.
            (None, api) => api.starts_with("npcf-") && !OUR_SERVICES.contains(&api),
        }
    }

    /// Whether it may be theirs, given what we have made of it.
    pub(crate) fn may_own(&self, message: &Message, read: &Result<Request, Box<Reply>>) -> bool {
        match (message.operation(), read) {
            (None | Some(Operation::CreateSmPolicy), _) => false,
            // Two DNNs may have one range of addresses.
            (Some(Operation::CreateAppSession | Operation::RestorePcscf), Ok(request)) => {
                !request.is_emergency() && self.names_their_dnn(message)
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
        api_root: &str,
        emergency: bool,
    ) -> Result<Response<Bytes>, ProblemDetails> {
        let timeout = if emergency { SHORT_TIMEOUT } else { TIMEOUT };
        if let Some(nrf) = self.nrf.as_ref().filter(|_| api_of(head.uri.path()).starts_with("nnrf-")) {
            let body = if head.method == Method::PUT { without_our_services(&body)? } else { body };
            return self.relay(nrf, head, body, (false, timeout)).await;
        }
        let answer = self.relay(&self.root, head, body, (emergency, timeout)).await;
        let problem = answer.as_ref().err().map(|problem| format!("the upstream PCF {}", problem.detail));
        if let Some(problem) = problem.as_ref().filter(|_| self.warnings.allows()) {
            warn!("{problem}");
        }
        self.problems.set("upstream.uri", problem);
        let mut answer = answer?;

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

    async fn relay(
        &self,
        root: &str,
        head: &Parts,
        body: Bytes,
        (emergency, timeout): (bool, Duration),
    ) -> Result<Response<Bytes>, ProblemDetails> {
        let failed = |status, cause, why: &str| {
            ProblemDetails::new(status, cause, format!("{root} cannot be reached: {why}"))
        };
        if head.headers.get_all(VIA).iter().any(|via| *via == self.via) {
            return Err(failed(508, "", "it leads back to this PCF"));
        }
        let _place =
            self.room.try_acquire().map_err(|_| failed(503, "NF_CONGESTION", "too many requests wait"))?;
        let path =
            head.uri.path_and_query().map_or("/", |it| it.as_str()).replacen(&format!("/{MARK}"), "/", 1);
        let mut request = hyper::Request::builder().method(&head.method).uri(format!("{root}{path}"));
        for (name, value) in head.headers.iter().filter(|&(name, _)| name != HOST && name != CONTENT_LENGTH) {
            request = request.header(name, value);
        }
        let answer =
            self.client.exchange(request.header(VIA, &self.via).body(body.into()), emergency, timeout);
        answer.await.map_err(|failure| failed(504, "TARGET_NF_NOT_REACHABLE", &failure.cause))
    }
}

/// A PCF's profile, as an SMF or a P-CSCF should find it. Open5GS's aborts if it is set up without them.
fn without_our_services(profile: &[u8]) -> Result<Bytes, ProblemDetails> {
    let mut profile: Value = serde_json::from_slice(profile).unwrap_or_default();
    if profile.get("nfType").is_none_or(|kind| kind != "PCF") {
        return Err(ProblemDetails::new(403, "", "only a PCF's profile is passed on to the NRF"));
    }
    let is_theirs = |service: &Value| {
        !OUR_SERVICES.iter().any(|ours| service.get("serviceName").is_some_and(|it| it == ours))
    };
    profile
        .get_mut("nfServices")
        .and_then(Value::as_array_mut)
        .into_iter()
        .for_each(|it| it.retain(is_theirs));
    let listed = profile.get_mut("nfServiceList").and_then(Value::as_object_mut);
    listed.into_iter().for_each(|services| services.retain(|_, service| is_theirs(service)));
    Ok(profile.to_string().into())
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
