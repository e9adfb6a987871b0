//! N7 and N5 on HTTP/2, over TLS or with prior knowledge.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use arc_swap::ArcSwap;
use arpeggio_pcf::{Operation, ProblemDetails};
use futures_util::FutureExt;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Request, Response,
    body::{Bytes, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader},
    net::TcpStream,
    time::sleep,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::{debug, warn};

use super::{
    Service,
    exchange::{Exchange, response},
    overload::Place,
    requests::{Handled, logged, overloaded},
};
use crate::{
    common::{Coalescing, Listener, OncePerSecond, Seat},
    config::ApiRoot,
    outbound::{Inbound, NrfRelay},
    telemetry::{Metrics, Watchdog},
    tls::Tls,
};

/// RFC 9113 3.4
const PREFACE: &[u8] = b"PRI * HTTP/2.0";
/// Requests that are looked at between two writes to a connection.
const BATCH: usize = 256;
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
    /// The relay to the NRF, if `upstream.relay_nrf` has the upstream reach it through this port.
    pub(crate) relay: Option<NrfRelay>,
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
    peer: IpAddr,
    local: SocketAddr,
    is_secure: bool,
}

impl Front {
    /// The watchdog is fed in the task that accepts, so that it stops if that does.
    pub(crate) async fn serve(self: Arc<Self>, mut listener: Listener, watchdog: Arc<Watchdog>) {
        let accept = async {
            loop {
                let (stream, seat) = listener.accept().await;
                let Ok(peer) = stream.peer_addr().map(|peer| peer.ip()) else { continue };
                let (local, is_secure) =
                    (stream.local_addr().unwrap_or(listener.address), self.tls.load().acceptor.is_some());
                let connection = Arc::new(Connection { front: self.clone(), seat, peer, local, is_secure });
                self.connections
                    .spawn(async move { connection.seat.hold(secure(&connection, stream)).await });
            }
        };
        let feed_watchdog = async {
            loop {
                let service = self.service.clone();
                if tokio::spawn(async move { service.try_out() }).await.is_ok() {
                    watchdog.beat();
                }
                sleep(Watchdog::INTERVAL).await;
            }
        };
        self.closing.run_until_cancelled(async { tokio::join!(accept, feed_watchdog) }).await;
    }
}

async fn secure(connection: &Arc<Connection>, stream: TcpStream) {
    let front = &connection.front;
    let Some(acceptor) = front.tls.load().acceptor.clone() else { return converse(connection, stream).await };
    match front.closing.run_until_cancelled(acceptor.accept(stream)).await {
        Some(Ok(stream)) => converse(connection, stream).await,
        Some(Err(error)) => {
            front.metrics.handshakes_failed.inc();
            // A probe that only opens the port is no failure worth a line.
            if error.kind() == std::io::ErrorKind::InvalidData && front.warnings.allows() {
                warn!(peer = %connection.peer, %error, "a TLS handshake failed");
            }
        }
        None => {}
    }
}

async fn converse(connection: &Arc<Connection>, stream: impl AsyncRead + AsyncWrite + Unpin) {
    let (front, mut stream) = (&connection.front, BufReader::with_capacity(PREFACE.len(), stream));
    let Some(Ok(first)) = front.closing.run_until_cancelled(stream.fill_buf()).await else { return };
    if !PREFACE.starts_with(first) {
        return front.closing.run_until_cancelled(refuse(connection, stream)).await.unwrap_or_default();
    }
    // Without hyper around it, which would spend a task on each request before it could be shed.
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(STREAMS)
        // An SMF gives up on all that it sent while we stalled. That is no attack.
        .max_pending_accept_reset_streams(16 * STREAMS as usize)
        // These add up over a connection's whole life, and an SMF's lasts for months.
        .max_local_error_reset_streams(Some(16 * STREAMS as usize))
        .max_header_list_size(16 << 10)
        .initial_window_size(1 << 20)
        .initial_connection_window_size(WINDOW)
        .handshake(Coalescing::new(stream));
    let Some(Ok(mut streams)) = front.closing.run_until_cancelled(handshake).await else { return };
    // An idle connection stays open, and TCP's keep-alive finds a dead peer. A PING cannot: Open5GS reads
    // a connection only while it waits for an answer, and loses its next request if we have closed it.
    tokio::select! {
        biased;
        () = front.closing.cancelled() => streams.graceful_shutdown(),
        () = take_requests(connection, &mut streams) => return,
    }
    // A peer that never confirms the GOAWAY must not keep the next PCF from the port.
    let has_answered_all = async {
        sleep(LAST_WORDS).await;
        front.requests.wait().await;
        sleep(LAST_WORDS).await;
    };
    tokio::select! {
        () = take_requests(connection, &mut streams) => {}
        () = has_answered_all => {}
    }
}

async fn take_requests<S>(connection: &Arc<Connection>, streams: &mut h2::server::Connection<S, Bytes>)
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let mut batch = Vec::new();
    while let Some(first) = streams.accept().await {
        // Asking for the next one also writes, so all are taken before any is answered.
        let others = std::iter::from_fn(|| streams.accept().now_or_never().flatten());
        batch.extend([first].into_iter().chain(others).take(BATCH));
        for accepted in batch.drain(..) {
            match accepted {
                Ok(accepted) => connection.take(Exchange::new(accepted)),
                Err(error) => return debug!(%error, "a connection failed"),
            }
        }
    }
}

impl Connection {
    /// Sheds a request at once, or starts on it.
    fn take(self: &Arc<Self>, mut exchange: Exchange) {
        let (service, read) = (&self.front.service, exchange.try_read());
        let mut may_be_emergency = false;
        if read == Some(Ok(())) && service.backlog.is_crowded() {
            let message = exchange.message("");
            match service.preclassify(&message) {
                Some(rank) if service.backlog.sheds(rank) => {
                    let operation = message.operation();
                    self.seat.was_asked();
                    return self.answer(exchange, operation, response(overloaded()));
                }
                rank => may_be_emergency = rank.is_none(),
            }
        }
        let mut work = Box::pin(self.clone().serve(exchange, read, service.backlog.join()));
        // An emergency does not queue for a core.
        if !may_be_emergency || work.as_mut().now_or_never().is_none() {
            tokio::spawn(work);
        }
    }

    async fn serve(
        self: Arc<Self>,
        mut exchange: Exchange,
        read: Option<Result<(), ProblemDetails>>,
        queued: Place,
    ) {
        drop(queued);
        let read = match read {
            Some(read) => read,
            None => exchange.read().await,
        };
        if exchange.is_cancelled() {
            return;
        }
        let _under_way = self.front.requests.token();
        let scheme = if self.is_secure { "https" } else { "http" };
        let api_root = match (&self.front.api_root, exchange.head.uri.authority()) {
            (Some(root), _) => root.to_string(),
            // The peer has just shown that it reaches us there.
            (None, Some(authority)) => [scheme, "://", authority.as_str()].concat(),
            (None, None) => format!("{scheme}://{}", self.local),
        };
        if let Some(relay) = &self.front.relay
            && read.is_ok()
            && NrfRelay::serves(exchange.head.uri.path())
        {
            self.seat.was_asked();
            let body = exchange.body.clone();
            let request = Inbound { head: &exchange.head, body, peer: self.peer, api_root: &api_root };
            let answer =
                Box::pin(relay.pass(request)).await.unwrap_or_else(|problem| response(problem.into()));
            return self.answer(exchange, None, answer);
        }
        let message = exchange.message(&api_root);
        let operation = message.operation();
        let handled = match read {
            Ok(()) => {
                self.seat.was_asked();
                self.front.service.handle(&message, operation).await
            }
            Err(problem) => Handled::Here(problem.into()),
        };
        let answer = match handled {
            Handled::Here(reply) => response(reply),
            Handled::Not(upstream, refusal) => {
                let passed =
                    upstream.pass(&exchange.head, exchange.body.clone(), &message, refusal.is_some());
                let own = |problem: ProblemDetails| match refusal {
                    Some(refusal) => logged(&message, operation, true, *refusal),
                    None => problem.into(),
                };
                Box::pin(passed).await.unwrap_or_else(|problem| response(own(problem)))
            }
        };
        self.answer(exchange, operation, answer);
    }

    fn answer(&self, exchange: Exchange, operation: Option<Operation>, answer: Response<Bytes>) {
        if answer.status().is_success() {
            self.seat.was_served();
        }
        self.front.metrics.answered(operation.map_or("unknown", Operation::name), answer.status().as_u16());
        exchange.answer(answer);
    }
}

/// Answers in HTTP/1 that it is not spoken here (TS 29.500 5.2.1).
async fn refuse(connection: &Connection, stream: impl AsyncRead + AsyncWrite + Unpin) {
    let how = match connection.is_secure {
        true => "offer `h2` in ALPN, as `curl --http2` does",
        false => "use it with prior knowledge, as `curl --http2-prior-knowledge` does",
    };
    let front = &connection.front;
    let refusal = |request: Request<Incoming>| async move {
        // Closing on a body that is unread could lose the answer.
        let _ = Limited::new(request.into_body(), arpeggio_pcf::MAX_BODY).collect().await;
        if front.warnings.allows() {
            warn!("refused a request in HTTP/1; a client must speak HTTP/2: {how}");
        }
        front.metrics.answered("unknown", 505);
        let problem = ProblemDetails::new(505, "", format!("N7 and N5 take only HTTP/2; {how}"));
        Ok::<_, Infallible>(response(problem.into()).map(Full::new))
    };
    let served =
        http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service_fn(refusal));
    served.await.unwrap_or_else(|error| debug!(%error, "a connection failed"));
}
