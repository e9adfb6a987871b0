//! Passes the sessions of other DNNs, and their services, to the core's own PCF.
//!
//! Nothing is remembered of them: a DNN or an id says whose a request is.

use std::{sync::Arc, time::Duration};

use arpeggio_engine::{Network, model::Session};
use arpeggio_pcf::{Message, Operation, ProblemDetails, Reply, Request};
use arpeggio_store::LOWEST_ID;
use hyper::{
    Response,
    body::Bytes,
    header::{HOST, HeaderValue, LOCATION, VIA},
    http::request::Parts,
};
use serde::Deserialize;
use tokio::sync::Semaphore;
use tracing::warn;

use super::client::Client;
use crate::{
    Config,
    common::{OncePerSecond, random},
};

/// Before an id of theirs that could be one of ours.
const MARK: &str = "upstream-";
/// They may ask a UDR first. SMFs wait for about twice as long.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 8192;

pub(crate) struct Upstream {
    root: String,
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
    pub(crate) fn new(config: &Config, client: Arc<Client>) -> Option<Self> {
        let mut kept = config.engine.network.clone();
        kept.emergency_dnns.extend(config.upstream.keep_dnns.iter().cloned());
        let (root, via) = (config.upstream.uri.as_ref()?.to_string(), format!("2 arpeggio-{:x}", random()));
        Some(Self {
            root,
            kept,
            client,
            via,
            room: Semaphore::new(MAX_WAITING),
            warnings: Default::default(),
        })
    }

    /// Whether it is theirs on the face of it.
    pub(crate) fn owns(&self, message: &Message) -> bool {
        match message.operation() {
            Some(Operation::CreateSmPolicy) => self.names_their_dnn(message),
            Some(_) => id_in(message.path).is_some_and(|id| id.starts_with(MARK)),
            // Their other services, such as the AMF's.
            None => {
                let api = message.path.split('/').nth(1).unwrap_or_default();
                api.starts_with("npcf-")
                    && !matches!(api, "npcf-smpolicycontrol" | "npcf-policyauthorization")
            }
        }
    }

    /// Whether it is theirs, given what we have made of it.
    pub(crate) fn may_own(&self, message: &Message, read: &Result<Request, Box<Reply>>) -> bool {
        match (message.operation(), read) {
            (None | Some(Operation::CreateSmPolicy), _) => false,
            // Two DNNs may have one range of addresses.
            (Some(Operation::CreateAppSession | Operation::RestorePcscf), Ok(request)) => {
                !request.is_emergency() && self.names_their_dnn(message)
            }
            // An emergency waits for them only if it says that its session is theirs.
            (Some(Operation::CreateAppSession | Operation::RestorePcscf), Err(refusal)) => {
                let is_unbound = refusal.cause.as_deref() == Some("PDU_SESSION_NOT_AVAILABLE");
                is_unbound && !refusal.refuses_emergency || self.names_their_dnn(message)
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
    ) -> Result<Response<Bytes>, ProblemDetails> {
        let failed = |status, cause, detail: &str| {
            if self.warnings.allows() {
                warn!(upstream = self.root, cause = detail, "cannot pass a request on");
            }
            ProblemDetails::new(status, cause, format!("the PCF for this DNN cannot be reached: {detail}"))
        };
        if head.headers.get_all(VIA).iter().any(|via| *via == self.via) {
            return Err(failed(508, "", "`upstream.uri` leads back to this PCF"));
        }
        let _place =
            self.room.try_acquire().map_err(|_| failed(503, "NF_CONGESTION", "too many requests wait"))?;
        let path =
            head.uri.path_and_query().map_or("/", |it| it.as_str()).replacen(&format!("/{MARK}"), "/", 1);
        let mut request = hyper::Request::builder().method(&head.method).uri(format!("{}{path}", self.root));
        for (name, value) in head.headers.iter().filter(|(name, _)| *name != HOST) {
            request = request.header(name, value);
        }
        let request = request.header(VIA, &self.via).body(body.into());
        let answer = self.client.exchange(request, false, TIMEOUT).await;
        let mut answer = answer.map_err(|failure| match failure.may_have_arrived {
            true => failed(504, "TIMED_OUT_REQUEST", &failure.cause),
            false => failed(504, "TARGET_NF_NOT_REACHABLE", &failure.cause),
        })?;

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
}

/// In `/API/v1/COLLECTION/ID`.
fn id_in(path: &str) -> Option<&str> {
    path.split('/').nth(4).filter(|id| !id.is_empty())
}

fn could_be_ours(id: &str) -> bool {
    id.parse().is_ok_and(|id: u64| id >= LOWEST_ID)
}
