//! Forwards a client's request to another network function, as a proxy does (RFC 9110 7.6).

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::ProblemDetails;
use hyper::{
    HeaderMap, Method, Request, Response,
    body::Bytes,
    header::{CONTENT_LENGTH, HOST, VIA},
};
use tokio::sync::Semaphore;

use super::client::Client;
use crate::common::random;

const MAX_WAITING: usize = 8192;

pub(super) struct Forwarder {
    client: Arc<Client>,
    /// This proxy's `Via`, which shows a request that has come round again (RFC 9110 7.6.3).
    via: String,
    room: Semaphore,
}

/// A client's request, and where it is to go.
pub(super) struct Forwarded<'a> {
    pub(super) method: &'a Method,
    /// The scheme and authority of the next hop.
    pub(super) root: &'a str,
    /// The path, with its query.
    pub(super) path: &'a str,
    pub(super) headers: &'a HeaderMap,
    pub(super) body: Bytes,
    pub(super) emergency: bool,
    pub(super) timeout: Duration,
}

impl Forwarder {
    pub(super) fn new(client: Arc<Client>) -> Self {
        Self { client, via: format!("2 arpeggio-{:x}", random()), room: Semaphore::new(MAX_WAITING) }
    }

    /// Returns the next hop's answer, whatever its status. An error means that there was none.
    pub(super) async fn send(&self, forwarded: Forwarded<'_>) -> Result<Response<Bytes>, ProblemDetails> {
        let Forwarded { method, root, path, headers, body, emergency, timeout } = forwarded;
        let failed = |status, cause, why: &str| {
            ProblemDetails::new(status, cause, format!("{root} cannot be reached: {why}"))
        };
        if headers.get_all(VIA).iter().any(|via| *via == self.via) {
            return Err(failed(508, "", "it leads back to this PCF"));
        }
        let _place =
            self.room.try_acquire().map_err(|_| failed(503, "NF_CONGESTION", "too many requests wait"))?;
        let mut request = Request::builder().method(method).uri(format!("{root}{path}"));
        for (name, value) in headers {
            if name != HOST && name != CONTENT_LENGTH {
                request = request.header(name, value);
            }
        }
        let request = request.header(VIA, &self.via).body(body.into());
        let answer = self.client.exchange(request, emergency, timeout).await;
        answer.map_err(|failure| failed(504, "TARGET_NF_NOT_REACHABLE", &failure.cause))
    }
}
