//! N7 and N5 on HTTP/2, over TLS or with prior knowledge.

use std::{convert::Infallible, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use arpeggio_pcf::{MAX_BODY, Message, Operation, ProblemDetails, Reply};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::{
    Request, Response, StatusCode, Version,
    body::{Body, Bytes, Incoming},
    header::HeaderValue,
    http::request::Parts,
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tracing::{debug, warn};

use crate::{
    Coalescing, Core,
    listener::{Listener, Seat},
    overload::Place,
    requests,
};

pub(crate) const PRIORITY: &str = "3gpp-sbi-message-priority";
const BODY_TIMEOUT: Duration = Duration::from_secs(5);
/// An SMF sends everything over one connection. If this were the bottleneck, emergency requests
/// would queue in the SMF, where we cannot put them first.
const STREAMS: u32 = 4096;
/// Room for the bodies of that many, for the same reason.
const WINDOW: u32 = STREAMS * 2048;
/// At a shutdown, for what a peer has sent before it read our GOAWAY, and for our last answers.
const LAST_WORDS: Duration = Duration::from_millis(50);

/// What the requests of one connection share.
struct Connection {
    core: Arc<Core>,
    seat: Seat,
    local: SocketAddr,
}

pub(crate) async fn serve(core: Arc<Core>, mut listener: Listener) {
    while let Some((stream, seat)) = core.closing.run_until_cancelled(listener.accept()).await {
        let local = stream.local_addr().unwrap_or(listener.address);
        let connection = Arc::new(Connection { core: core.clone(), seat, local });
        core.connections.spawn(async move { connection.seat.hold(secure(&connection, stream)).await });
    }
}

async fn secure(connection: &Arc<Connection>, stream: TcpStream) {
    let core = &connection.core;
    let Some(acceptor) = core.tls.load().acceptor.clone() else { return converse(connection, stream).await };
    let peer = stream.peer_addr().ok().map(|peer| peer.ip().to_string());
    match core.closing.run_until_cancelled(acceptor.accept(stream)).await {
        Some(Ok(stream)) => converse(connection, stream).await,
        Some(Err(error)) => {
            core.metrics.handshakes_failed.inc();
            // A probe that only opens the port is no failure worth a line.
            if error.kind() == std::io::ErrorKind::InvalidData && core.handshake_warnings.allows() {
                warn!(peer, %error, "a TLS handshake failed");
            }
        }
        None => {}
    }
}

async fn converse(
    connection: &Arc<Connection>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) {
    let core = &connection.core;
    let service = service_fn(|request| answer(connection.clone(), core.backlog.join(), request));
    let mut options = auto::Builder::new(TokioExecutor::new());
    options.http1().keep_alive(false);
    options
        .http2()
        .timer(TokioTimer::new())
        .max_concurrent_streams(STREAMS)
        // An SMF gives up on all that it sent while we stalled. That is no attack.
        .max_pending_accept_reset_streams(16 * STREAMS as usize)
        .initial_connection_window_size(WINDOW)
        .keep_alive_interval(Duration::from_secs(30));
    let mut connection = pin!(options.serve_connection(TokioIo::new(Coalescing::new(stream)), service));

    if let Some(outcome) = core.closing.run_until_cancelled(connection.as_mut()).await {
        return outcome.unwrap_or_else(|error| debug!(%error, "a connection failed"));
    }
    connection.as_mut().graceful_shutdown();
    // A peer that never confirms the GOAWAY must not keep the next PCF from the port.
    let has_answered_all = async {
        tokio::time::sleep(LAST_WORDS).await;
        core.requests.wait().await;
        tokio::time::sleep(LAST_WORDS).await;
    };
    tokio::select! {
        _ = connection => {}
        () = has_answered_all => {}
    }
}

async fn answer(
    connection: Arc<Connection>,
    queued: Place,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    drop(queued);
    let Connection { core, seat, local } = &*connection;
    let (head, body) = request.into_parts();
    let mut body = read_body(body).await;
    let _under_way = core.requests.token();
    if head.version != Version::HTTP_2 {
        body = Err(wrong_version(core));
    }
    let scheme = core.config.tls.scheme();
    let api_root = match (&core.config.sbi.api_root, head.uri.authority()) {
        (Some(root), _) => root.to_string(),
        // The peer has just shown that it reaches us there.
        (None, Some(authority)) => [scheme, "://", authority.as_str()].concat(),
        (None, None) => format!("{scheme}://{local}"),
    };
    let message = message(&head, body.as_deref().unwrap_or_default(), &api_root);
    let operation = message.operation();
    let reply = match &body {
        Ok(_) => {
            seat.was_asked();
            requests::handle(core, &message, operation).await
        }
        Err(problem) => problem.clone().into(),
    };
    if reply.status < 300 {
        seat.was_served();
    }
    core.metrics.answered(operation.map_or("unknown", Operation::name), reply.status);
    Ok(response(reply))
}

/// TS 29.500 5.2.1
fn wrong_version(core: &Core) -> ProblemDetails {
    let how = match core.config.tls.certificate {
        Some(_) => "offer `h2` in ALPN, as `curl --http2` does",
        None => "use it with prior knowledge, as `curl --http2-prior-knowledge` does",
    };
    if core.handshake_warnings.allows() {
        warn!("refused a request in HTTP/1; a client must speak HTTP/2: {how}");
    }
    ProblemDetails::new(505, "", format!("N7 and N5 take only HTTP/2; {how}"))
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
    message.user_agent = header("user-agent");
    message.api_root = api_root;
    message.time = crate::now();
    message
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
