//! N7 and N5 on HTTP/2, over TLS or with prior knowledge.

use std::{convert::Infallible, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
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
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::{debug, warn};

use super::{Service, overload::Place};
use crate::{
    common::{Coalescing, Listener, OncePerSecond, Seat, now},
    config::ApiRoot,
    outbound::PRIORITY,
    telemetry::{Metrics, Pulse},
    tls::Tls,
};

const BODY_TIMEOUT: Duration = Duration::from_secs(5);
/// An SMF sends everything over one connection. If this were the bottleneck, emergency requests
/// would queue in the SMF, where we cannot put them first.
const STREAMS: u32 = 4096;
/// Room for the bodies of that many, for the same reason.
const WINDOW: u32 = STREAMS * 2048;
/// At a shutdown, for what a peer has sent before it read our GOAWAY, and for our last answers.
const LAST_WORDS: Duration = Duration::from_millis(50);

/// What all connections share.
pub(crate) struct Front {
    pub(crate) service: Arc<Service>,
    pub(crate) tls: Arc<ArcSwap<Tls>>,
    pub(crate) api_root: Option<ApiRoot>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) warnings: OncePerSecond,
    /// The port is closed. What is left is to answer the `requests`, and to end the `connections`.
    pub(crate) closing: CancellationToken,
    pub(crate) requests: TaskTracker,
    pub(crate) connections: TaskTracker,
}

/// What the requests of one connection share.
struct Connection {
    front: Arc<Front>,
    seat: Seat,
    local: SocketAddr,
    is_secure: bool,
}

impl Front {
    /// The pulse is taken in the task that accepts, so that it stops if that does.
    pub(crate) async fn serve(self: Arc<Self>, mut listener: Listener, pulse: Arc<Pulse>) {
        let accept = async {
            loop {
                let (stream, seat) = listener.accept().await;
                let (local, is_secure) =
                    (stream.local_addr().unwrap_or(listener.address), self.tls.load().acceptor.is_some());
                let connection = Arc::new(Connection { front: self.clone(), seat, local, is_secure });
                self.connections
                    .spawn(async move { connection.seat.hold(secure(&connection, stream)).await });
            }
        };
        let take_pulse = async {
            loop {
                let service = self.service.clone();
                if tokio::spawn(async move { service.try_out() }).await.is_ok() {
                    pulse.beat();
                }
                tokio::time::sleep(Pulse::INTERVAL).await;
            }
        };
        self.closing.run_until_cancelled(async { tokio::join!(accept, take_pulse) }).await;
    }
}

async fn secure(connection: &Arc<Connection>, stream: TcpStream) {
    let front = &connection.front;
    let Some(acceptor) = front.tls.load().acceptor.clone() else { return converse(connection, stream).await };
    let peer = stream.peer_addr().ok().map(|peer| peer.ip().to_string());
    match front.closing.run_until_cancelled(acceptor.accept(stream)).await {
        Some(Ok(stream)) => converse(connection, stream).await,
        Some(Err(error)) => {
            front.metrics.handshakes_failed.inc();
            // A probe that only opens the port is no failure worth a line.
            if error.kind() == std::io::ErrorKind::InvalidData && front.warnings.allows() {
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
    let front = &connection.front;
    let service = service_fn(|request| answer(connection.clone(), front.service.backlog.join(), request));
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

    if let Some(outcome) = front.closing.run_until_cancelled(connection.as_mut()).await {
        return outcome.unwrap_or_else(|error| debug!(%error, "a connection failed"));
    }
    connection.as_mut().graceful_shutdown();
    // A peer that never confirms the GOAWAY must not keep the next PCF from the port.
    let has_answered_all = async {
        tokio::time::sleep(LAST_WORDS).await;
        front.requests.wait().await;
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
    let Connection { front, seat, local, is_secure } = &*connection;
    let (head, body) = request.into_parts();
    let mut body = read_body(body).await;
    let _under_way = front.requests.token();
    if head.version != Version::HTTP_2 {
        body = Err(wrong_version(front, *is_secure));
    }
    let scheme = if *is_secure { "https" } else { "http" };
    let api_root = match (&front.api_root, head.uri.authority()) {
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
            front.service.handle(&message, operation).await
        }
        Err(problem) => problem.clone().into(),
    };
    if reply.status < 300 {
        seat.was_served();
    }
    front.metrics.answered(operation.map_or("unknown", Operation::name), reply.status);
    Ok(response(reply))
}

/// TS 29.500 5.2.1
fn wrong_version(front: &Front, is_secure: bool) -> ProblemDetails {
    let how = match is_secure {
        true => "offer `h2` in ALPN, as `curl --http2` does",
        false => "use it with prior knowledge, as `curl --http2-prior-knowledge` does",
    };
    if front.warnings.allows() {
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
    message.time = now();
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
