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
mod coalesce;
mod commit;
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
mod requests;
mod sbi;
mod shadow;
mod store;
mod throttle;
mod tls;
mod watch;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use arpeggio_engine::{ConfigError, Loader};
use arpeggio_pcf::{AllowList, Pcf};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tracing::{info, warn};

pub use self::{coalesce::Coalescing, config::Config, reload::Configured, tls::TlsError};
use self::{
    deployment::Deployment, listener::Listener, metrics::Metrics, observed::Observed, overload::Backlog,
    store::Store, throttle::OncePerSecond, tls::Tls, watch::Watch,
};

/// How long a shutdown waits for requests and callbacks that are under way.
const GRACE: Duration = Duration::from_secs(5);

/// How long a start waits for the store. After that, emergencies are served while it is read.
const HEAD_START: Duration = Duration::from_secs(3);
const SIGXFSZ: i32 = 25;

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
    /// A certificate or key cannot be used. Serving without would let anyone in.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// Signals cannot be received, or a thread cannot be started.
    #[error("the system refuses a signal handler or a thread: {0}")]
    System(io::Error),
}

/// A PCF that has its sockets and its policy, and is about to run.
pub struct Server {
    core: Arc<Core>,
    sbi: Listener,
    operations: Option<Listener>,
    certificates: Watch,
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
    store: Store,
    releases: commit::Releases,
    tls: ArcSwap<Tls>,
    tls_problem: parking_lot::Mutex<Option<String>>,
    handshake_warnings: OncePerSecond,
    /// Why the NRF does not have us, while it does not.
    nrf_problem: parking_lot::Mutex<Option<String>>,
    /// What a shutdown waits for.
    tasks: TaskTracker,
    stopping: CancellationToken,
}

impl Server {
    /// Binds the sockets, reads the store, and loads the policy.
    pub async fn bind(mut config: Config, configured: Configured) -> Result<Self, StartError> {
        let catch = |kind| signal(kind).map_err(StartError::System);
        let signals =
            [catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?, catch(SignalKind::hangup())?];
        // A limit on file sizes is then an error of the write, and not the end of the process.
        catch(SignalKind::from_raw(SIGXFSZ)).map(drop)?;

        let certificates = Watch::new(config.tls.files().map(|file| file.clone()).collect());
        let tls = Tls::load(&config)?;
        let sbi = Listener::bind("sbi.listen", config.sbi.listen, config.sbi.max_connections.get() as usize)?;
        let bind = |address| Listener::bind("metrics.listen", address, operations::CONNECTIONS);
        let operations = config.metrics.listen.map(bind).transpose()?;
        let admin = admin::Listener::bind(&config.admin.socket).await?;

        let core = Arc::new(Core::new(config, configured, tls)?);
        store::start(&core).map_err(StartError::System)?;
        let _ = tokio::time::timeout(HEAD_START, core.store.read(true)).await;
        if core.store.has_been_read() {
            core.adopt_stored().await;
        }
        Ok(Self { core, sbi, operations, certificates, admin, signals })
    }

    /// Where N7 and N5 are served.
    pub fn sbi_address(&self) -> SocketAddr {
        self.sbi.address
    }

    /// Where metrics and health are served, if they are.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.operations.as_ref().map(|listener| listener.address)
    }

    /// Serves until SIGTERM or SIGINT, and then finishes what is under way.
    pub async fn run(self) {
        let address = self.sbi_address();
        let Self {
            core,
            sbi,
            operations,
            certificates,
            admin,
            signals: [mut terminate, mut interrupt, hangup],
        } = self;
        core.config.warnings().for_each(|warning| warn!("{warning}"));
        info!(%address, policy = %core.pcf.decider().engine.active().info(), "serving");

        core.tasks.spawn(sbi::serve(core.clone(), sbi));
        core.tasks.spawn(nrf::keep_registered(core.clone(), address));
        tokio::spawn(reload::watch(core.clone(), hangup));
        tokio::spawn(tls::renew(core.clone(), certificates));
        tokio::spawn(deployment::follow(core.clone()));
        tokio::spawn(callbacks::resume(core.clone()));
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
        if tokio::time::timeout(GRACE, core.store.close()).await.is_err() || core.pcf.unsaved_count() > 0 {
            warn!("stopped with changes that the store may not have");
        }
        if let Some(log) = &core.pcf.decider().log {
            log.flush(Duration::from_secs(1));
        }
    }
}

impl Core {
    fn new(mut config: Config, configured: Configured, tls: Tls) -> Result<Self, StartError> {
        let (deployment, engine) = Deployment::start(Loader::new(config.engine.clone())?, configured)?;
        let metrics = Arc::new(Metrics::default());
        let log =
            decision_log::DecisionLog::open(&config.decision_log, metrics.clone()).map_err(|cause| {
                StartError::DecisionLog { path: config.decision_log.path.clone().unwrap_or_default(), cause }
            })?;

        // For when no store reserves ids: far from a store's, and unlike those of an earlier run.
        config.pcf.first_id = (1 << 30) + random() % (1 << 29);
        let usual_hosts =
            if config.sbi.is_on_loopback() { AllowList::loopback() } else { AllowList::default() };
        config.pcf.callback_hosts = config.sbi.callback_hosts.clone().unwrap_or(usual_hosts);
        let (store, observed) = (Store::new(&config.store), Observed::new(engine, metrics.clone(), log));
        let pcf = Pcf::new(observed, config.engine.network.clone(), config.pcf.clone());
        Ok(Self {
            pcf: if store.exists() { pcf.with_journal(store.replica) } else { pcf },
            deployment,
            metrics,
            backlog: Backlog::new(config.sbi.max_pending),
            store,
            releases: Default::default(),
            tls: ArcSwap::from_pointee(tls),
            tls_problem: Default::default(),
            handshake_warnings: OncePerSecond::default(),
            nrf_problem: Default::default(),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
            config,
        })
    }
}

fn random() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}

/// In seconds since 1970.
fn now() -> u64 {
    arpeggio_engine::model::Arrival::now().time
}
