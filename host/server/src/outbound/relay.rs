//! The relay between the upstream PCF and the NRF, which hides the upstream from SMFs.
//!
//! An SMF takes the first PCF that it is offered, so the upstream must register without
//! `npcf-smpolicycontrol` and `npcf-policyauthorization`. Open5GS's PCF cannot be set up so: it then
//! aborts on the first session that we pass to it. The relay takes the two out on the way instead.
//!
//! The relay serves the upstream alone. It goes by what a request says of its sender, and by what the
//! NRF has under an instance id, because on one machine a source address tells no client from another.
//!
//! What the relay remembers is only a cache. After a restart it reads the upstream's profile from the
//! NRF, and where that is not enough it answers 404, on which the upstream registers again.

mod json_patch;
mod recent;
mod refusal;
mod update;

use std::{net::IpAddr, sync::Arc, time::Duration};

use arpeggio_pcf::ProblemDetails;
use hyper::{
    HeaderMap, Method, Response, StatusCode, Uri,
    body::Bytes,
    header::{AUTHORIZATION, HeaderValue, LOCATION, USER_AGENT, VIA},
    http::request::Parts,
};
use serde_json::Value;
use tracing::{info, warn};
use uuid::Uuid;

use self::{recent::Recent, refusal::Refusal, update::Update};
use super::{
    client::Client,
    forward::{Forwarded, Forwarder},
    identity::{Identity, UpstreamAddress, is_local},
    nf_profile::{EndPoint, SERVICE_MEMBERS, end_points, offers_our_services, text, without_our_services},
};
use crate::{Config, common::OncePerSecond};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 3;

pub(crate) struct NrfRelay {
    nrf: String,
    upstream: UpstreamAddress,
    /// Arpeggio's own NF instance, if it is known here.
    our_instance: Option<Uuid>,
    remote_clients: RemoteClients,
    forwarder: Forwarder,
    /// The upstream's profiles with all their services, by instance id, as the NRF last accepted them.
    profiles: Recent<Arc<Value>>,
    /// The ids of the upstream's subscriptions. The NRF cannot be asked whose one is.
    subscriptions: Recent<()>,
    /// Held while a patch is translated and sent, so that it starts from the result of the last.
    translating: tokio::sync::Mutex<()>,
    warnings: OncePerSecond,
}

/// Which clients on other machines may be the upstream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RemoteClients {
    UpstreamHost,
    /// `upstream.relay_nrf` has always worked with a load balancer in `upstream.uri`.
    Any,
}

/// A request that has reached the relay.
pub(crate) struct Inbound<'a> {
    pub(crate) head: &'a Parts,
    pub(crate) body: Bytes,
    pub(crate) peer: IpAddr,
    /// Where the client reaches the relay.
    pub(crate) api_root: &'a str,
}

/// What is known of an NF instance that is not another's.
enum Instance {
    /// The upstream's whole profile, from the cache.
    Cached(Arc<Value>),
    /// The upstream's profile as the NRF has it, without the hidden services.
    Registered(Arc<Value>),
    /// The NRF shows no profile under this id.
    Unknown,
}

type Relayed = Result<Response<Bytes>, Refusal>;

impl NrfRelay {
    /// Returns `None` unless both `upstream.uri` and `nrf.uri` are set.
    pub(crate) fn new(
        config: &Config,
        our_instance: Option<Uuid>,
        remote_clients: RemoteClients,
        client: Arc<Client>,
    ) -> Option<Self> {
        Some(Self {
            nrf: config.nrf.uri.as_ref()?.to_string(),
            upstream: UpstreamAddress::new(config.upstream.uri.as_ref()?)?,
            our_instance,
            remote_clients,
            forwarder: Forwarder::new(client),
            profiles: Recent::default(),
            subscriptions: Recent::default(),
            translating: tokio::sync::Mutex::default(),
            warnings: OncePerSecond::default(),
        })
    }

    /// Whether the path is of one of the NRF's two services that a PCF uses.
    pub(crate) fn serves(path: &str) -> bool {
        matches!(path.split('/').nth(1), Some("nnrf-nfm" | "nnrf-disc"))
    }

    /// Returns the NRF's answer to a request of the upstream's.
    pub(crate) async fn pass(&self, request: Inbound<'_>) -> Result<Response<Bytes>, ProblemDetails> {
        let relayed = self.route(&request).await;
        if let Err(refusal) = &relayed
            && self.warnings.allows()
        {
            let (method, peer) = (&request.head.method, request.peer);
            warn!(%method, %peer, cause = %refusal, "did not relay a request to the NRF");
        }
        Ok(relayed?)
    }

    async fn route(&self, request: &Inbound<'_>) -> Relayed {
        let sender_type = sender_type(&request.head.headers);
        if sender_type.is_some_and(|nf_type| nf_type != "PCF") {
            return Err(Refusal::OtherType);
        }
        if self.remote_clients == RemoteClients::UpstreamHost
            && !is_local(request.peer)
            && self.upstream.rules_out(request.peer).await
        {
            return Err(Refusal::OtherHost);
        }
        let segments: Vec<&str> = request.head.uri.path().split('/').skip(1).collect();
        if !segments.iter().copied().all(is_plain_segment) {
            return Err(Refusal::OtherOperation);
        }

        match (request.head.method.as_str(), segments.as_slice()) {
            ("PUT", ["nnrf-nfm", _, "nf-instances", id]) => self.register(request, id).await,
            ("PATCH", ["nnrf-nfm", _, "nf-instances", id]) => self.update(request, id).await,
            ("DELETE", ["nnrf-nfm", _, "nf-instances", id]) => self.deregister(request, id).await,
            // TS 29.510 5.2.2.8 and 5.2.2.9. Only the user agent says who retrieves lists and profiles.
            ("GET", ["nnrf-nfm", _, "nf-instances", id]) => {
                if sender_type.is_none() && matches!(self.instance(request, id).await?, Instance::Unknown) {
                    return Err(Refusal::UnknownProfile);
                }
                Ok(self.with_all_services(id, self.forward(request, Bytes::new()).await?))
            }
            ("GET" | "OPTIONS", ["nnrf-nfm", _, "nf-instances"]) if sender_type.is_some() => {
                self.forward(request, Bytes::new()).await
            }
            ("POST", ["nnrf-nfm", _, "subscriptions"]) => self.subscribe(request).await,
            ("PATCH" | "DELETE", ["nnrf-nfm", _, "subscriptions", id]) => {
                // A subscription from before a restart must still be renewed and removed. Only its
                // subscriber was told its id, so a client that says it is a PCF is believed.
                if sender_type.is_none() && self.subscriptions.get(id).is_none() {
                    return Err(Refusal::UnknownSubscription);
                }
                self.forward(request, request.body.clone()).await
            }
            ("GET", ["nnrf-disc", _, "nf-instances"]) => self.discover(request).await,
            // Only the sender of a search is told the id of its stored result.
            ("GET", ["nnrf-disc", _, "searches", ..]) => self.forward(request, Bytes::new()).await,
            _ => Err(Refusal::OtherOperation),
        }
    }

    /// NFRegister, and the complete replacement of a profile (TS 29.510 5.2.2.2, 5.2.2.3.1).
    async fn register(&self, request: &Inbound<'_>, id: &str) -> Relayed {
        let profile: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        self.check_profile(request, id, &profile, &end_points(&profile)).await?;
        // The profile must not take the place of another function's.
        self.instance(request, id).await?;

        let mut answer = self.forward(request, without_our_services(&profile).to_string().into()).await?;
        if !answer.status().is_success() {
            return Ok(answer);
        }
        info!(instance = id, "registered the upstream PCF with the NRF, without its N7 and N5 services");
        self.profiles.insert(id, profile.into());
        // An update that went to the NRF's own URI would bypass the relay.
        if let Some(location) = answer.headers_mut().get_mut(LOCATION)
            && let Ok(here) = HeaderValue::try_from([request.api_root, request.head.uri.path()].concat())
        {
            *location = here;
        }
        Ok(self.with_all_services(id, answer))
    }

    /// The partial update of a profile, and the heartbeat (TS 29.510 5.2.2.3).
    async fn update(&self, request: &Inbound<'_>, id: &str) -> Relayed {
        let update = Update::parse(&request.body)?;
        if !update.leaves_services_and_identity() {
            return self.translate(request, id, &update).await;
        }
        if let Instance::Unknown = self.instance(request, id).await? {
            return Err(Refusal::UnknownProfile);
        }
        let answer = self.forward(request, request.body.clone()).await?;
        if answer.status().is_success() {
            self.profiles.change(id, |profile| update.apply(profile).map(Arc::new));
        }
        Ok(self.with_all_services(id, answer))
    }

    /// Sends the NRF what an update changes in the visible form of the profile.
    async fn translate(&self, request: &Inbound<'_>, id: &str, update: &Update) -> Relayed {
        let _turn = self.translating.lock().await;
        let (before, is_whole) = match self.instance(request, id).await? {
            Instance::Cached(profile) => (profile, true),
            Instance::Registered(profile) if !update.has_service_index() => (profile, false),
            Instance::Registered(_) | Instance::Unknown => return Err(Refusal::UnknownProfile),
        };
        let after = match update.apply(&before) {
            Some(after) => after,
            None if is_whole => return Err(Refusal::PatchConflict),
            // The update may be about a hidden service.
            None => return Err(Refusal::UnknownProfile),
        };
        let named = if is_whole { end_points(&after) } else { hosts_of(&after) };
        self.check_profile(request, id, &after, &named).await?;

        // Without an answer, it is not known which of the two profiles the NRF has.
        let patch = update.for_nrf(&before, &after).to_string();
        let answer = self.forward(request, patch.into()).await.inspect_err(|_| self.profiles.remove(id))?;
        if is_whole && answer.status().is_success() {
            self.profiles.insert(id, after.into());
        }
        Ok(self.with_all_services(id, answer))
    }

    /// NFDeregister (TS 29.510 5.2.2.4)
    async fn deregister(&self, request: &Inbound<'_>, id: &str) -> Relayed {
        if let Instance::Unknown = self.instance(request, id).await? {
            return Err(Refusal::UnknownProfile);
        }
        let answer = self.forward(request, Bytes::new()).await?;
        if answer.status().is_success() {
            info!(instance = id, "deregistered the upstream PCF from the NRF");
            self.profiles.remove(id);
        }
        Ok(answer)
    }

    /// NFStatusSubscribe (TS 29.510 5.2.2.5)
    async fn subscribe(&self, request: &Inbound<'_>) -> Relayed {
        let data: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        if text(&data, "reqNfType").is_some_and(|nf_type| nf_type != "PCF") {
            return Err(Refusal::OtherType);
        }
        let subscriber = match text(&data, "reqNfInstanceId") {
            Some(id) => self.instance(request, id).await?,
            None => Instance::Unknown,
        };
        // Without a known instance id, only the host of its callback says who subscribes.
        if let Instance::Unknown = subscriber {
            let uri = text(&data, "nfStatusNotificationUri").and_then(|uri| uri.parse().ok());
            let callback = uri.as_ref().and_then(EndPoint::of_uri).ok_or(Refusal::OtherAddress)?;
            if self.identify(request, &[EndPoint { port: None, ..callback }]).await == Identity::Other {
                return Err(Refusal::OtherAddress);
            }
        }

        let answer = self.forward(request, request.body.clone()).await?;
        if answer.status().is_success()
            && let Some(id) = location(&answer).and_then(|uri| uri.rsplit('/').next())
        {
            self.subscriptions.insert(id, ());
        }
        Ok(answer)
    }

    /// NFDiscover (TS 29.510 5.3.2.2)
    async fn discover(&self, request: &Inbound<'_>) -> Relayed {
        let mut requester_types = Vec::new();
        let mut requester_id = None;
        for parameter in request.head.uri.query().unwrap_or_default().split('&') {
            match parameter.split_once('=') {
                Some(("requester-nf-type", nf_type)) => requester_types.push(nf_type),
                Some(("requester-nf-instance-id", id)) => requester_id = Some(id),
                _ => {}
            }
        }
        if requester_types != ["PCF"] {
            return Err(Refusal::OtherType);
        }
        if let Some(id) = requester_id {
            self.instance(request, id).await?;
        }
        self.forward(request, Bytes::new()).await
    }

    /// Refuses a profile that the upstream would not register under this id.
    async fn check_profile(
        &self,
        request: &Inbound<'_>,
        id: &str,
        profile: &Value,
        end_points: &[EndPoint],
    ) -> Result<(), Refusal> {
        if text(profile, "nfType") != Some("PCF") {
            return Err(Refusal::OtherType);
        }
        // free5GC's NRF goes by the id in the body, and Open5GS's by that in the path.
        if text(profile, "nfInstanceId").is_some_and(|named| !named.eq_ignore_ascii_case(id)) {
            return Err(Refusal::OtherInstance);
        }
        if self.identify(request, end_points).await == Identity::Other {
            return Err(Refusal::OtherAddress);
        }
        Ok(())
    }

    /// Looks an NF instance up, and refuses one that is not the upstream.
    async fn instance(&self, request: &Inbound<'_>, id: &str) -> Result<Instance, Refusal> {
        let is_ours = self.our_instance.is_some_and(|ours| id.parse() == Ok(ours));
        if is_ours || !is_plain_segment(id) {
            return Err(Refusal::OtherInstance);
        }
        if let Some(profile) = self.profiles.get(id) {
            return Ok(Instance::Cached(profile));
        }
        let Some(profile) = self.retrieve(request, id).await? else { return Ok(Instance::Unknown) };

        let is_upstream = if text(&profile, "nfType") != Some("PCF") {
            false
        } else if offers_our_services(&profile) {
            // This profile has not come through the relay, so it needs the upstream's very address.
            self.upstream.identify(&end_points(&profile)).await == Identity::Upstream
        } else {
            self.identify(request, &hosts_of(&profile)).await != Identity::Other
        };
        if is_upstream { Ok(Instance::Registered(profile.into())) } else { Err(Refusal::OtherInstance) }
    }

    async fn identify(&self, request: &Inbound<'_>, end_points: &[EndPoint]) -> Identity {
        // A client on another machine has been judged by its source address. Behind NAT or a load
        // balancer, the addresses that it names are not the one that we reach it at.
        if !is_local(request.peer) {
            return Identity::Unknown;
        }
        self.upstream.identify(end_points).await
    }

    /// NFProfileRetrieval (TS 29.510 5.2.2.9). Returns `None` if the NRF has no such profile, or does
    /// not show it.
    async fn retrieve(&self, request: &Inbound<'_>, id: &str) -> Result<Option<Value>, Refusal> {
        let mut headers = HeaderMap::new();
        headers.insert(USER_AGENT, HeaderValue::from_static("PCF"));
        for name in [AUTHORIZATION, VIA] {
            for value in request.head.headers.get_all(&name) {
                headers.append(&name, value.clone());
            }
        }
        let path = format!("/nnrf-nfm/v1/nf-instances/{id}");
        let answer = self.send(&Method::GET, &path, &headers, Bytes::new()).await?;
        let status = answer.status();
        let has_failed = status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED;
        if has_failed || status == StatusCode::TOO_MANY_REQUESTS {
            let detail = format!("{} cannot say whose this NF instance is: status {status}", self.nrf);
            return Err(Refusal::NoAnswer(ProblemDetails::new(status.as_u16(), "", detail)));
        }
        let profile: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
        Ok((status.is_success() && profile.get("nfType").is_some()).then_some(profile))
    }

    /// Puts the hidden services back into a profile that the NRF returns. The upstream may take that
    /// profile for its own, and must go on counting its services in the same way.
    fn with_all_services(&self, id: &str, mut answer: Response<Bytes>) -> Response<Bytes> {
        if let Some(whole) = self.profiles.get(id)
            && let Ok(Value::Object(mut shown)) = serde_json::from_slice(answer.body())
        {
            for member in SERVICE_MEMBERS {
                if let (Some(services), Some(all)) = (shown.get_mut(member), whole.get(member)) {
                    *services = all.clone();
                }
            }
            *answer.body_mut() = Value::Object(shown).to_string().into();
        }
        answer
    }

    async fn forward(&self, request: &Inbound<'_>, body: Bytes) -> Relayed {
        let Parts { method, uri, headers, .. } = request.head;
        self.send(method, uri.path_and_query().map_or("/", |path| path.as_str()), headers, body).await
    }

    /// Follows redirects here (TS 29.500 6.10.9), since the upstream would follow them past the relay.
    async fn send(&self, method: &Method, path: &str, headers: &HeaderMap, body: Bytes) -> Relayed {
        let mut root = self.nrf.clone();
        let mut path = path.to_owned();
        for _ in 0..=MAX_REDIRECTS {
            let forwarded = Forwarded {
                method,
                root: &root,
                path: &path,
                headers,
                body: body.clone(),
                emergency: false,
                timeout: TIMEOUT,
            };
            let answer = self.forwarder.send(forwarded).await.map_err(Refusal::NoAnswer)?;
            let target = location(&answer).and_then(|uri| uri.parse::<Uri>().ok());
            let (307 | 308, Some(target)) = (answer.status().as_u16(), target) else { return Ok(answer) };
            if let (Some(scheme), Some(authority)) = (target.scheme(), target.authority()) {
                root = format!("{scheme}://{authority}");
            }
            path = target.path_and_query().map(ToString::to_string).unwrap_or_default();
        }
        let detail = format!("{} cannot be reached: it redirects in a circle", self.nrf);
        Err(Refusal::NoAnswer(ProblemDetails::new(504, "TARGET_NF_NOT_REACHABLE", detail)))
    }
}

/// Returns the NF type with which the user agent begins (TS 29.500 5.2.2.2). free5GC's has none.
fn sender_type(headers: &HeaderMap) -> Option<&str> {
    let first = headers.get(USER_AGENT)?.to_str().ok()?.split(['-', ' ']).next()?;
    let is_nf_type = first.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'));
    (is_nf_type && !first.is_empty()).then_some(first)
}

/// Whether the NRF will read a segment of a path as the relay does: it has no escape, and is no `..`.
fn is_plain_segment(segment: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~:=".contains(&byte);
    !segment.trim_matches('.').is_empty() && segment.bytes().all(is_plain)
}

/// Returns a profile's end points without their ports. The port of `upstream.uri` may be named only
/// by the hidden services.
fn hosts_of(profile: &Value) -> Vec<EndPoint> {
    end_points(profile).into_iter().map(|point| EndPoint { port: None, ..point }).collect()
}

fn location(answer: &Response<Bytes>) -> Option<&str> {
    answer.headers().get(LOCATION)?.to_str().ok()
}
