//! `/metrics`, `/healthz` and `/readyz`, on HTTP/1.1 or HTTP/2.
//!
//! They have a thread of their own, which can still say so when the others hang.

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc};

use http_body_util::Full;
use hyper::{Request, Response, StatusCode, body::Bytes, header::HeaderValue, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio_util::sync::CancellationToken;

use crate::{
    common::{Listener, Problems},
    state::State,
    telemetry::{Gauges, Metrics, Watchdog},
};

const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Probes and scrapers need few.
const CONNECTIONS: usize = 32;

pub(crate) struct HealthServer {
    pub(crate) state: Arc<State>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) problems: Arc<Problems>,
    pub(crate) watchdog: Arc<Watchdog>,
    pub(crate) stopping: CancellationToken,
}

impl HealthServer {
    /// Returns the address that it serves on.
    pub(crate) fn start(self: &Arc<Self>, address: SocketAddr) -> io::Result<SocketAddr> {
        let (health, (tell, told)) = (self.clone(), std::sync::mpsc::channel());
        std::thread::Builder::new().name("pages".into()).spawn(move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                let listener = Listener::bind(address, CONNECTIONS);
                // Whoever waits for this is still there.
                let _ = tell.send(listener.as_ref().map(|it| it.address).map_err(ToString::to_string));
                health.serve(listener?).await
            })
        })?;
        told.recv().map_err(io::Error::other)?.map_err(io::Error::other)
    }

    async fn serve(self: Arc<Self>, mut listener: Listener) -> io::Result<()> {
        loop {
            let (health, (stream, seat)) = (self.clone(), listener.accept().await);
            tokio::spawn(async move {
                let service = service_fn(|request: Request<_>| {
                    seat.was_asked();
                    seat.was_served();
                    health.clone().answer(request.uri().path().into())
                });
                let options = auto::Builder::new(TokioExecutor::new());
                // A scraper that hangs up needs no log line.
                seat.hold(async { drop(options.serve_connection(TokioIo::new(stream), service).await) })
                    .await;
            });
        }
    }

    async fn answer(self: Arc<Self>, path: String) -> Result<Response<Full<Bytes>>, Infallible> {
        let (status, content_type, body) = match (path.as_str(), self.watchdog.silence()) {
            // The other pages take locks, which may be what hangs.
            (_, Some(seconds)) => (
                StatusCode::SERVICE_UNAVAILABLE,
                TEXT,
                format!("hung: no request has got through for {seconds} s\n"),
            ),
            ("/healthz", _) => (StatusCode::OK, TEXT, "ok\n".into()),
            ("/metrics", _) => (StatusCode::OK, OPEN_METRICS, self.render().await),
            ("/readyz", _) if self.stopping.is_cancelled() => {
                (StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n".into())
            }
            // Still 200: a load balancer that took this PCF out would lose the calls that it can serve.
            ("/readyz", _) => {
                let lines: String =
                    self.problems.all().iter().map(|problem| format!("degraded: {problem}\n")).collect();
                (StatusCode::OK, TEXT, if lines.is_empty() { "ready\n".into() } else { lines })
            }
            _ => (StatusCode::NOT_FOUND, TEXT, "try /metrics, /healthz or /readyz\n".into()),
        };
        let mut response = Response::new(body.into());
        *response.status_mut() = status;
        response.headers_mut().insert("content-type", HeaderValue::from_static(content_type));
        Ok(response)
    }

    async fn render(&self) -> String {
        let (pcf, counts) = (&self.state.pcf, self.state.counts().await);
        let (policy, switches) = (pcf.decider().engine.active(), pcf.decider().engine.switches());
        self.metrics.render(&Gauges {
            policy: policy.info(),
            switches: &switches,
            counts,
            policy_warnings: policy.warnings().len(),
            undelivered: pcf.undelivered(),
            unsaved: pcf.unsaved_count(),
            is_store_well: self.state.is_well(),
            is_degraded: !self.problems.all().is_empty(),
        })
    }
}
