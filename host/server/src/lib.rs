//! Arpeggio's PCF on HTTP/2, with what it takes to run one: hot-swap over an admin socket,
//! registration with an NRF, metrics and health.
//!
//! This is the inside of `arpeggio serve`, and no API to build on. A PCF of your own embeds
//! `arpeggio-engine` or `arpeggio-pcf`.

pub mod admin;
pub mod config;
pub mod differences;
pub mod record;

mod callbacks;
mod client;
mod decision_log;
mod deployment;
mod listener;
mod metrics;
mod nrf;
mod observed;
mod operations;
mod overload;
mod probation;
mod reapply;
mod reload;
mod sbi;
mod shadow;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use arpeggio_engine::{ConfigError, Loader};
use arpeggio_pcf::Pcf;
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::{info, warn};

use self::{client::Client, deployment::Deployment, metrics::Metrics, observed::Observed, overload::Backlog};
pub use self::{config::Config, reload::Configured};

/// How long a shutdown waits for requests and callbacks that are under way.
const GRACE: Duration = Duration::from_secs(5);

/// Why the server cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The engine cannot run.
    #[error(transparent)]
    Engine(#[from] ConfigError),
    /// Not even the built-in policy is admitted, as under limits that are too tight.
    #[error("{0}")]
    NoPolicy(String),
    /// An address or path cannot be listened on.
    #[error("cannot listen on `{place}` for `{key}`: {cause}")]
    Listen {
        /// The configuration's key.
        key: &'static str,
        /// Its value.
        place: String,
        /// The system's reason.
        cause: io::Error,
    },
    /// The decision log cannot be opened.
    #[error("cannot write to `{}` for `decision_log.path`: {cause}", path.display())]
    DecisionLog {
        /// Its path.
        path: std::path::PathBuf,
        /// The system's reason.
        cause: io::Error,
    },
    /// Signals cannot be received.
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
}

/// A PCF that has its sockets and its policy, and is about to run.
pub struct Server {
    core: Arc<Core>,
    sbi: TcpListener,
    operations: Option<TcpListener>,
    admin: admin::Listener,
    /// SIGTERM, SIGINT and SIGHUP, caught before anyone is told that we are up.
    signals: [Signal; 3],
}

/// What every task shares.
struct Core {
    config: Config,
    pcf: Pcf<Observed>,
    deployment: Deployment,
    metrics: Arc<Metrics>,
    backlog: Backlog,
    client: Client,
    /// Why the NRF does not have us, while it does not.
    nrf_problem: parking_lot::Mutex<Option<String>>,
    /// What a shutdown waits for.
    tasks: TaskTracker,
    stopping: CancellationToken,
}

impl Server {
    /// Binds the sockets and loads the configured policy, or else the built-in one.
    pub async fn bind(config: Config, configured: Configured) -> Result<Self, StartError> {
        let catch = |kind| signal(kind).map_err(StartError::Signals);
        let signals =
            [catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?, catch(SignalKind::hangup())?];
        let sbi = listener::bind("sbi.listen", config.sbi.listen)?;
        let operations =
            config.metrics.listen.map(|address| listener::bind("metrics.listen", address)).transpose()?;
        let admin = admin::Listener::bind(&config.admin.socket).await?;

        let (deployment, engine) = Deployment::start(Loader::new(config.engine.clone())?, configured)?;
        let metrics = Arc::new(Metrics::default());
        let log =
            decision_log::DecisionLog::open(&config.decision_log, metrics.clone()).map_err(|cause| {
                StartError::DecisionLog { path: config.decision_log.path.clone().unwrap_or_default(), cause }
            })?;
        let mut procedures = config.pcf.clone();
        // A peer may still hold ids from before a restart, which must not name other sessions now.
        procedures.first_id = 1 + uuid::Uuid::new_v4().as_u64_pair().0 / (1 << 34);
        let core = Core {
            pcf: Pcf::new(
                Observed::new(engine, metrics.clone(), log),
                config.engine.network.clone(),
                procedures,
            ),
            deployment,
            metrics,
            backlog: Backlog::new(config.sbi.max_pending),
            client: Client::new(Duration::from_millis(config.sbi.callback_timeout_ms.get().into())),
            nrf_problem: Default::default(),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
            config,
        };
        Ok(Self { core: Arc::new(core), sbi, operations, admin, signals })
    }

    /// Where N7 and N5 are served.
    pub fn sbi_address(&self) -> SocketAddr {
        self.sbi.local_addr().unwrap_or(self.core.config.sbi.listen)
    }

    /// Where metrics and health are served, if they are.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.operations.as_ref()?.local_addr().ok()
    }

    /// Serves until SIGTERM or SIGINT, and then finishes what is under way.
    pub async fn run(self) {
        let address = self.sbi_address();
        let Self { core, sbi, operations, admin, signals: [mut terminate, mut interrupt, hangup] } = self;
        if core.config.pcf.destinations.is_empty() {
            warn!(
                "`emergency.destinations` is empty, so no rule confines emergency sessions (TS 29.512 4.2.2.9)"
            );
        }
        info!(%address, policy = %core.pcf.decider().engine.active().info(), "serving");

        core.tasks.spawn(sbi::serve(core.clone(), sbi));
        core.tasks.spawn(nrf::keep_registered(core.clone(), address));
        tokio::spawn(reload::watch(core.clone(), hangup));
        tokio::spawn(probation::enforce(core.clone()));
        if let Some(operations) = operations {
            tokio::spawn(operations::serve(core.clone(), operations));
        }
        tokio::select! {
            () = admin.serve(&core) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }

        info!("stopping");
        core.stopping.cancel();
        core.tasks.close();
        if tokio::time::timeout(GRACE, core.tasks.wait()).await.is_err() {
            warn!(unfinished = core.tasks.len(), "stopped with connections or callbacks still open");
        }
        if let Some(log) = &core.pcf.decider().log {
            log.flush(Duration::from_secs(1));
        }
    }
}

/// In seconds since 1970.
fn now() -> u64 {
    arpeggio_engine::model::Arrival::now().time
}
