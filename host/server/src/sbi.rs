//! N7 and N5 on HTTP/2, in cleartext and with prior knowledge.

use std::{convert::Infallible, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use arpeggio_pcf::{MAX_BODY, Message, Operation, ProblemDetails, Reply};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::{
    Request, Response, StatusCode,
    body::{Body, Bytes, Incoming},
    header::HeaderValue,
    http::request::Parts,
    server::conn::http2,
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tracing::{debug, info, warn};

use crate::{Core, callbacks, listener};

pub(crate) const PRIORITY: &str = "3gpp-sbi-message-priority";
const BODY_TIMEOUT: Duration = Duration::from_secs(5);
/// An SMF sends everything over one connection. If this were the bottleneck, emergency requests
/// would queue in the SMF, where we cannot put them first.
const STREAMS: u32 = 4096;

pub(crate) async fn serve(core: Arc<Core>, listener: TcpListener) {
    while let Some(stream) = core.stopping.run_until_cancelled(listener::accept(&listener)).await {
        core.tasks.spawn(connection(core.clone(), stream));
    }
}

async fn connection(core: Arc<Core>, stream: TcpStream) {
    let local = stream.local_addr().unwrap_or(core.config.sbi.listen);
    let service = service_fn(|request| answer(core.clone(), local, request));
    let mut options = http2::Builder::new(TokioExecutor::new());
    options
        .timer(TokioTimer::new())
        .max_concurrent_streams(STREAMS)
        .keep_alive_interval(Duration::from_secs(30));
    let mut connection = pin!(options.serve_connection(TokioIo::new(stream), service));

    let outcome = match core.stopping.run_until_cancelled(connection.as_mut()).await {
        Some(outcome) => outcome,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = outcome {
        debug!(%error, "a connection failed; a client must speak HTTP/2 with prior knowledge");
    }
}

async fn answer(
    core: Arc<Core>,
    local: SocketAddr,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, body) = request.into_parts();
    let body = read_body(body).await;
    let api_root = match (&core.config.sbi.api_root, head.uri.authority()) {
        (Some(root), _) => root.to_string(),
        // The peer has just shown that it reaches us there.
        (None, Some(authority)) => format!("http://{authority}"),
        (None, None) => format!("http://{local}"),
    };
    let message = message(&head, body.as_deref().unwrap_or_default(), &api_root);
    let operation = message.operation().map_or("unknown", Operation::name);
    let mut reply = match &body {
        Ok(_) => handle(&core, &message, operation).await,
        Err(problem) => problem.clone().into(),
    };
    core.metrics.answered(operation, reply.status);
    callbacks::send(&core, std::mem::take(&mut reply.callbacks));
    Ok(response(reply))
}

async fn read_body(body: Incoming) -> Result<Bytes, ProblemDetails> {
    let too_large = || ProblemDetails::new(413, "", format!("a body may have {MAX_BODY} bytes at most"));
    if body.size_hint().lower() > MAX_BODY as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(_)) => Err(ProblemDetails::new(400, "INVALID_MSG_FORMAT", "the body was cut off")),
        Err(_) => Err(ProblemDetails::new(408, "", "the body did not arrive in time")),
    }
}

fn message<'a>(head: &'a Parts, body: &'a [u8], api_root: &'a str) -> Message<'a> {
    // A value that is not text is still there, and wrong.
    let header = |name: &str| head.headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let mut message = Message::new(head.method.as_str(), head.uri.path(), body);
    message.content_type = header("content-type");
    message.priority = header(PRIORITY);
    message.origination_timestamp = header("3gpp-sbi-origination-timestamp");
    message.api_root = api_root;
    message.time = crate::now();
    message
}

async fn handle(core: &Core, message: &Message<'_>, operation: &'static str) -> Reply {
    let request = match core.pcf.read(message) {
        Ok(request) => request,
        Err(refusal) => {
            debug!(operation, status = refusal.status, cause = refusal.cause.as_deref(), "refused");
            return *refusal;
        }
    };
    let emergency = request.is_emergency();
    let Some(_turn) = core.backlog.turn(&request).await else {
        // TS 29.500 6.4.2
        return ProblemDetails::new(
            503,
            "NF_CONGESTION",
            "the PCF is overloaded, and sheds this request first",
        )
        .into();
    };
    let reply = core.pcf.carry_out(request);

    let (status, cause) = (reply.status, reply.cause.as_deref());
    if emergency {
        let resource =
            reply.header("location").map_or(message.path, |uri| uri.trim_start_matches(message.api_root));
        info!(operation, status, cause, resource, "answered an emergency request");
        // The place alone: the reason may quote an identity.
        reply
            .ignored
            .iter()
            .for_each(|flaw| warn!(operation, member = flaw.pointer, "ignored a wrong member"));
    } else {
        debug!(operation, status, cause, "answered");
    }
    reply
}

fn response(reply: Reply) -> Response<Full<Bytes>> {
    let mut response = Response::new(reply.body.into());
    *response.status_mut() = StatusCode::from_u16(reply.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    for (name, value) in reply.headers {
        if let Ok(value) = HeaderValue::try_from(value) {
            response.headers_mut().insert(name, value);
        }
    }
    response
}
