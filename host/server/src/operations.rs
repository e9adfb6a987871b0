//! `/metrics`, `/healthz` and `/readyz`, on HTTP/1.1 or HTTP/2.

use std::{convert::Infallible, sync::Arc};

use http_body_util::Full;
use hyper::{Request, Response, StatusCode, body::Bytes, header::HeaderValue, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};

use crate::{Core, listener::Listener, metrics::Gauges};

const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Probes and scrapers need few.
pub(crate) const CONNECTIONS: usize = 32;

pub(crate) async fn serve(core: Arc<Core>, mut listener: Listener) {
    loop {
        let (core, (stream, seat)) = (core.clone(), listener.accept().await);
        tokio::spawn(async move {
            let service = service_fn(|request: Request<_>| {
                seat.was_asked();
                seat.was_served();
                std::future::ready(answer(&core, request.uri().path()))
            });
            let options = auto::Builder::new(TokioExecutor::new());
            // A scraper that hangs up needs no log line.
            seat.hold(async { drop(options.serve_connection(TokioIo::new(stream), service).await) }).await;
        });
    }
}

fn answer(core: &Core, path: &str) -> Result<Response<Full<Bytes>>, Infallible> {
    let problems = core.problems();
    let (status, content_type, body) = match path {
        "/metrics" => {
            let engine = &core.pcf.decider().engine;
            let (policy, switches, counts) = (engine.active(), engine.switches(), core.pcf.counts());
            let gauges = Gauges {
                policy: policy.info(),
                switches: &switches,
                counts,
                policy_warnings: policy.warnings().len(),
                undelivered: core.pcf.undelivered(),
                unsaved: core.pcf.unsaved_count(),
                is_store_well: core.store.problem().is_none(),
                is_degraded: !problems.is_empty(),
            };
            (StatusCode::OK, OPEN_METRICS, core.metrics.render(&gauges))
        }
        "/healthz" => (StatusCode::OK, TEXT, "ok\n".into()),
        "/readyz" if core.stopping.is_cancelled() => {
            (StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n".into())
        }
        "/readyz" if problems.is_empty() => (StatusCode::OK, TEXT, "ready\n".into()),
        // Still 200: a load balancer that took this PCF out would lose the calls that it can serve.
        "/readyz" => {
            (StatusCode::OK, TEXT, problems.iter().map(|problem| format!("degraded: {problem}\n")).collect())
        }
        _ => (StatusCode::NOT_FOUND, TEXT, "try /metrics, /healthz or /readyz\n".into()),
    };
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert("content-type", HeaderValue::from_static(content_type));
    Ok(response)
}

impl Core {
    /// What is wrong, although emergency calls are served.
    pub(crate) fn problems(&self) -> Vec<String> {
        let nrf =
            self.nrf_problem.lock().as_ref().map(|cause| format!("not registered with the NRF: {cause}"));
        let log = self.pcf.decider().log.as_ref().and_then(|log| log.problem());
        let dates = self.tls.load().check_dates().err().map(|error| error.to_string());
        let tls = self.tls_problem.lock().clone();
        [self.store.problem(), self.deployment.problem(), self.adoption_problem(), dates, tls, nrf, log]
            .into_iter()
            .flatten()
            .chain(self.socket_problems.lock().values().cloned())
            .collect()
    }
}
