//! The relay to the NRF as a process of its own, so that the upstream PCF stays registered while
//! Arpeggio is down. It has no store, no policy and no admin socket.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use arc_swap::ArcSwap;
use arpeggio_pcf::{MAX_BODY, ProblemDetails};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Request, Response,
    body::{Bytes, Incoming},
    http::uri::Scheme,
    server::conn::http2,
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    signal::unix::{Signal, SignalKind, signal},
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::{debug, info, warn};

use crate::{
    Config, StartError,
    common::{Listener, OncePerSecond, Seat, Watch},
    config,
    outbound::{Client, Inbound, NrfRelay, RemoteClients},
    sbi::response,
    telemetry::Watchdog,
    tls::{self, Tls},
};

/// The upstream needs one connection, or a few.
const CONNECTIONS: usize = 64;
const BODY_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a shutdown waits for requests that are under way.
const GRACE: Duration = Duration::from_millis(200);

/// A relay that has its socket, and is about to run.
pub struct RelayServer {
    shared: Arc<Shared>,
    listener: Listener,
    tls_files: config::Tls,
    certificates: Watch,
    terminate: Signal,
    interrupt: Signal,
}

/// What all connections share.
struct Shared {
    relay: NrfRelay,
    tls: Arc<ArcSwap<Tls>>,
    warnings: OncePerSecond,
    stopping: CancellationToken,
}

/// What the requests of one connection share.
struct Connection {
    shared: Arc<Shared>,
    seat: Seat,
    peer: IpAddr,
    local: SocketAddr,
}

impl RelayServer {
    /// Binds `upstream.relay_listen`. It must be called within a tokio runtime.
    pub fn bind(mut config: Config) -> Result<Self, StartError> {
        let address = config.upstream.relay_listen.ok_or(StartError::NoRelay)?;
        let catch = |kind| signal(kind).map_err(StartError::System);
        let terminate = catch(SignalKind::terminate())?;
        let interrupt = catch(SignalKind::interrupt())?;
        // SIGHUP has the PCF reload its policy. One that is sent by name must not end the relay.
        catch(SignalKind::hangup()).map(drop)?;

        let certificates = Watch::new(config.tls.files().map(|file| file.clone()).collect());
        let tls = Arc::new(ArcSwap::from_pointee(Tls::load(&config.tls)?));
        let connect_timeout = Duration::from_millis(config.sbi.callback_timeout_ms.get().into());
        let client = Arc::new(Client::new(tls.clone(), connect_timeout));
        let relay = NrfRelay::new(&config, config.nrf.instance_id, RemoteClients::UpstreamHost, client)
            .ok_or(StartError::NoRelay)?;
        let listener = Listener::bind(address, CONNECTIONS)
            .map_err(StartError::listen("upstream.relay_listen", address))?;
        let shared = Arc::new(Shared {
            relay,
            tls,
            warnings: OncePerSecond::default(),
            stopping: CancellationToken::new(),
        });
        Ok(Self { shared, listener, tls_files: config.tls, certificates, terminate, interrupt })
    }

    /// Where the upstream reaches the relay.
    pub fn address(&self) -> SocketAddr {
        self.listener.address
    }

    /// Relays until SIGTERM or SIGINT. The upstream is not deregistered, so that it outlasts a restart.
    pub async fn run(self) {
        let Self { shared, mut listener, tls_files, certificates, mut terminate, mut interrupt } = self;
        shared.tls.load().check_dates().unwrap_or_else(|error| warn!("{error}"));
        info!(address = %listener.address, "relaying the upstream PCF's requests to the NRF");
        tokio::spawn(tls::renew(shared.tls.clone(), tls_files, certificates, Arc::default()));

        let connections = TaskTracker::new();
        let accept = async {
            loop {
                let (stream, seat) = listener.accept().await;
                let (Ok(peer), Ok(local)) = (stream.peer_addr(), stream.local_addr()) else { continue };
                let connection =
                    Arc::new(Connection { shared: shared.clone(), seat, peer: peer.ip(), local });
                connections.spawn(async move { connection.seat.hold(connection.secure(stream)).await });
            }
        };
        let feed_watchdog = async {
            let watchdog = Watchdog::new();
            loop {
                watchdog.beat();
                sleep(Watchdog::INTERVAL).await;
            }
        };
        tokio::select! {
            () = accept => {}
            () = feed_watchdog => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        info!("stopping");
        drop(listener);
        shared.stopping.cancel();
        connections.close();
        // An idle Open5GS does not confirm a GOAWAY, so its connection stays until the process ends.
        let _ = timeout(GRACE, connections.wait()).await;
    }
}

impl Connection {
    async fn secure(self: &Arc<Self>, stream: TcpStream) {
        let Some(acceptor) = self.shared.tls.load().acceptor.clone() else {
            return self.serve(stream, Scheme::HTTP).await;
        };
        match acceptor.accept(stream).await {
            Ok(stream) => self.serve(stream, Scheme::HTTPS).await,
            // A probe that only opens the port is no failure worth a line.
            Err(error)
                if error.kind() == std::io::ErrorKind::InvalidData && self.shared.warnings.allows() =>
            {
                warn!(peer = %self.peer, %error, "a TLS handshake failed");
            }
            Err(_) => {}
        }
    }

    async fn serve(self: &Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin, scheme: Scheme) {
        let service = service_fn(|request| {
            let connection = self.clone();
            let scheme = scheme.clone();
            async move {
                let answer = connection.answer(request, scheme).await;
                Ok::<_, Infallible>(answer.unwrap_or_else(|problem| response(problem.into())).map(Full::new))
            }
        });
        let http = http2::Builder::new(TokioExecutor::new());
        let mut served = pin!(http.serve_connection(TokioIo::new(stream), service));
        let ended = match self.shared.stopping.run_until_cancelled(served.as_mut()).await {
            Some(ended) => ended,
            None => {
                // Without a GOAWAY, Open5GS sends its next heartbeat on the closed connection.
                served.as_mut().graceful_shutdown();
                served.await
            }
        };
        if let Err(error) = ended {
            debug!(%error, "a connection failed");
        }
    }

    async fn answer(
        &self,
        request: Request<Incoming>,
        scheme: Scheme,
    ) -> Result<Response<Bytes>, ProblemDetails> {
        let (head, body) = request.into_parts();
        let body = match timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY).collect()).await {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(_)) => {
                return Err(ProblemDetails::new(
                    413,
                    "",
                    format!("a body may have {MAX_BODY} bytes at most"),
                ));
            }
            Err(_) => return Err(ProblemDetails::new(408, "", "the body did not arrive in time")),
        };
        self.seat.was_asked();
        let api_root = match head.uri.authority() {
            Some(authority) => format!("{scheme}://{authority}"),
            None => format!("{scheme}://{}", self.local),
        };
        let request = Inbound { head: &head, body, peer: self.peer, api_root: &api_root };
        let answer = self.shared.relay.pass(request).await?;
        self.seat.was_served();
        Ok(answer)
    }
}
