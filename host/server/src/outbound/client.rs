use std::{
    collections::HashMap,
    error::Error,
    sync::Arc,
    time::{Duration, SystemTime},
};

use arc_swap::ArcSwap;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    HeaderMap, Method, Request, Response,
    body::Bytes,
    header::{CONTENT_LENGTH, LOCATION, RETRY_AFTER},
    http::uri::Authority,
};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use parking_lot::Mutex;

use crate::tls::Tls;

pub(crate) const PRIORITY: &str = "3gpp-sbi-message-priority";
/// An answer that is larger says nothing that we need.
const MAX_ANSWER: usize = 256 << 10;
/// Beyond this many, idle connections are closed.
const MAX_LINKS: usize = 1024;
const MAX_REDIRECTS: usize = 3;

/// Connects when it is first used, and again after the peer has hung up.
type Link = Arc<legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>>;

/// A peer, and whether the link is for emergencies.
type Lane = (Option<Authority>, bool);

/// Keeps two HTTP/2 connections for each peer, one of them for emergencies. Neither a peer nor its
/// limit on streams can then hold up what it should not.
pub(crate) struct Client {
    tls: Arc<ArcSwap<Tls>>,
    /// Each with the certificates that it was made with.
    links: Mutex<HashMap<Lane, (Link, Arc<Tls>)>>,
    timeout: Duration,
}

pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) body: Bytes,
    /// In seconds.
    pub(crate) retry_after: Option<u32>,
    /// The `Location`, or else the id by which free5GC's BSF names the binding that it has found.
    pub(crate) location: Option<String>,
    /// Where a 308 has said that the resource is from now on.
    pub(crate) moved_to: Option<String>,
}

pub(crate) struct NoAnswer {
    pub(crate) cause: String,
    pub(crate) may_have_arrived: bool,
    /// As in an [`Answer`].
    pub(crate) moved_to: Option<String>,
}

pub(crate) struct Outgoing<'a> {
    pub(crate) method: Method,
    pub(crate) uri: &'a str,
    pub(crate) content_type: &'static str,
    pub(crate) body: Bytes,
    pub(crate) priority: Option<u8>,
    pub(crate) emergency: bool,
}

impl Client {
    pub(crate) fn new(tls: Arc<ArcSwap<Tls>>, timeout: Duration) -> Self {
        Self { tls, links: Mutex::default(), timeout }
    }

    /// Follows a 307 or 308 to wherever it `may_go` (TS 29.500 6.10.9).
    pub(crate) async fn send(
        &self,
        outgoing: &Outgoing<'_>,
        may_go: impl Fn(&str) -> bool,
    ) -> Result<Answer, NoAnswer> {
        let (mut uri, mut is_permanent) = (outgoing.uri.to_owned(), true);
        let mut moved_to = None;
        for hop in 0..=MAX_REDIRECTS {
            if !may_go(&uri) {
                return Err(NoAnswer {
                    moved_to,
                    ..NoAnswer::unsent("its host is not in `sbi.callback_hosts`")
                });
            }
            // A move holds even if the new place does not answer this time.
            if hop > 0 && is_permanent {
                moved_to = Some(uri.clone());
            }
            let answer = match self.send_to(&uri, outgoing).await {
                Ok(answer) => answer,
                Err(failure) => return Err(NoAnswer { moved_to, ..failure }),
            };
            let Some(next) = answer.location.as_deref().filter(|_| matches!(answer.status, 307 | 308)) else {
                return Ok(Answer { moved_to, ..answer });
            };
            let root: Vec<&str> = uri.split('/').take(3).filter(|_| next.starts_with('/')).collect();
            (uri, is_permanent) = (root.join("/") + next, is_permanent && answer.status == 308);
        }
        Err(NoAnswer::unsent("it is redirected in a circle"))
    }

    async fn send_to(&self, uri: &str, outgoing: &Outgoing<'_>) -> Result<Answer, NoAnswer> {
        // An emergency's next try is then made within the timeout, however late this one was lost.
        let timeout = if outgoing.emergency { self.timeout * 3 / 4 } else { self.timeout };
        let (head, body) =
            self.exchange(outgoing.request(uri), outgoing.emergency, timeout).await?.into_parts();
        let location = head.headers.get(LOCATION).or(head.headers.get("x-bsf-binding-id"));
        let location = location.and_then(|it| it.to_str().ok()).map(String::from);
        let (status, retry_after) = (head.status.as_u16(), retry_after(&head.headers));
        Ok(Answer { status, body, retry_after, location, moved_to: None })
    }

    pub(super) async fn exchange(
        &self,
        request: hyper::http::Result<Request<Full<Bytes>>>,
        emergency: bool,
        timeout: Duration,
    ) -> Result<Response<Bytes>, NoAnswer> {
        let request = request.map_err(|error| NoAnswer::unsent(&error.to_string()))?;
        let link = self.link(&(request.uri().authority().cloned(), emergency));
        let exchange = async {
            let (mut head, body) = link.request(request).await?.into_parts();
            let body = Limited::new(body, MAX_ANSWER).collect().await.map(|body| body.to_bytes());
            head.headers.remove(CONTENT_LENGTH);
            Ok(Response::from_parts(head, body.unwrap_or_default()))
        };
        // Dropping the exchange resets its stream, so a peer that has only stalled will not act on it.
        let Ok(answer) = tokio::time::timeout(timeout, exchange).await else {
            self.links.lock().retain(|_, (kept, _)| !Arc::ptr_eq(kept, &link));
            return Err(NoAnswer {
                cause: format!("no answer in {} ms", timeout.as_millis()),
                may_have_arrived: true,
                moved_to: None,
            });
        };
        answer.map_err(|error: legacy::Error| NoAnswer {
            may_have_arrived: !error.is_connect(),
            ..NoAnswer::unsent(&root_cause(&error))
        })
    }

    fn link(&self, key: &(Option<Authority>, bool)) -> Link {
        let (mut links, tls) = (self.links.lock(), self.tls.load_full());
        if let Some((link, _)) = links.get(key).filter(|(_, made_with)| Arc::ptr_eq(made_with, &tls)) {
            return link.clone();
        }
        if links.len() >= MAX_LINKS {
            links.retain(|_, (link, _)| Arc::strong_count(link) > 1);
        }
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(self.timeout));
        connector.enforce_http(false);
        let secured =
            HttpsConnectorBuilder::new().with_tls_config(tls.client.clone()).https_or_http().enable_http2();
        let link = legacy::Client::builder(TokioExecutor::new())
            .http2_only(true)
            .timer(TokioTimer::new())
            .pool_timer(TokioTimer::new())
            .build(secured.wrap_connector(connector));
        let link = Arc::new(link);
        links.insert(key.clone(), (link.clone(), tls));
        link
    }
}

impl Outgoing<'_> {
    fn request(&self, uri: &str) -> Result<Request<Full<Bytes>>, hyper::http::Error> {
        // TS 29.500 5.2.2.2: the user agent begins with the sender's type.
        let mut request = Request::builder().method(&self.method).uri(uri).header("user-agent", "PCF");
        if !self.body.is_empty() {
            request = request.header("content-type", self.content_type);
        }
        if let Some(priority) = self.priority {
            request = request.header(PRIORITY, u16::from(priority));
        }
        request.body(self.body.clone().into())
    }
}

impl NoAnswer {
    pub(crate) fn unsent(cause: &str) -> Self {
        Self { cause: arpeggio_text::one_line(cause, 300), may_have_arrived: false, moved_to: None }
    }
}

/// Seconds or a date (RFC 9110 10.2.3).
fn retry_after(headers: &HeaderMap) -> Option<u32> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    let seconds = text.parse().ok().or_else(|| Some(until_date()?.as_secs() + 1))?;
    Some(seconds.try_into().unwrap_or(u32::MAX))
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
