//! Requests to SMFs, application functions and the NRF.

use std::{error::Error, time::Duration};

use http_body_util::{BodyExt, Full, Limited};
use hyper::{Method, Request, body::Bytes};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};

use crate::{Config, Core};

/// An answer that is larger says nothing that we need.
const MAX_ANSWER: usize = 256 << 10;

/// Keeps one HTTP/2 connection for each peer, so that no peer can hold up another.
pub(crate) struct Client {
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    timeout: Duration,
}

pub(crate) struct Outgoing<'a> {
    pub(crate) method: Method,
    pub(crate) uri: &'a str,
    pub(crate) content_type: &'static str,
    pub(crate) body: Bytes,
    pub(crate) priority: Option<u8>,
}

impl Core {
    /// The answer's status and body, or why there is none.
    pub(crate) async fn send(&self, outgoing: &Outgoing<'_>) -> Result<(u16, Bytes), String> {
        self.tls.load_full().client.send(outgoing).await
    }
}

impl Client {
    pub(crate) fn new(config: &Config, tls: rustls::ClientConfig) -> Self {
        let timeout = Duration::from_millis(config.sbi.callback_timeout_ms.get().into());
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(timeout));
        connector.enforce_http(false);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http2()
            .wrap_connector(connector);
        let http = legacy::Client::builder(TokioExecutor::new())
            .http2_only(true)
            .timer(TokioTimer::new())
            .pool_timer(TokioTimer::new())
            // A peer that went away without a word is found out, and its connection replaced.
            .http2_keep_alive_interval(timeout)
            .http2_keep_alive_timeout(2 * timeout)
            .build(connector);
        Self { http, timeout }
    }

    async fn send(&self, outgoing: &Outgoing<'_>) -> Result<(u16, Bytes), String> {
        let exchange = async {
            // TS 29.500 5.2.2.2: the user agent begins with the sender's type.
            let mut request =
                Request::builder().method(&outgoing.method).uri(outgoing.uri).header("user-agent", "PCF");
            if !outgoing.body.is_empty() {
                request = request.header("content-type", outgoing.content_type);
            }
            if let Some(priority) = outgoing.priority {
                request = request.header(crate::sbi::PRIORITY, u16::from(priority));
            }
            let response = self.http.request(request.body(outgoing.body.clone().into())?).await?;
            let status = response.status().as_u16();
            let body = Limited::new(response.into_body(), MAX_ANSWER).collect().await;
            Ok::<_, Box<dyn Error + Send + Sync>>((
                status,
                body.map(|body| body.to_bytes()).unwrap_or_default(),
            ))
        };
        match tokio::time::timeout(self.timeout, exchange).await {
            Ok(answer) => answer.map_err(|error| arpeggio_text::one_line(&root_cause(&*error), 300)),
            Err(_) => Err(format!("no answer in {} ms", self.timeout.as_millis())),
        }
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
