use std::{collections::BTreeMap, sync::Arc};

use arc_swap::ArcSwap;
use arpeggio_engine::Loader;
use arpeggio_pcf::{AllowList, Pcf, records::Pace};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Config, Configured, StartError, commit::Releases, decision_log::DecisionLog, deployment::Deployment,
    metrics::Metrics, observed::Observed, overload::Backlog, random, store::Store, throttle::OncePerSecond,
    tls::Tls,
};

/// What every task shares.
pub(crate) struct Core {
    pub(crate) config: Config,
    pub(crate) pcf: Pcf<Observed>,
    pub(crate) deployment: Deployment,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) backlog: Backlog,
    pub(crate) store: Store,
    pub(crate) releases: Releases,
    pub(crate) tls: ArcSwap<Tls>,
    pub(crate) tls_problem: Mutex<Option<String>>,
    pub(crate) handshake_warnings: OncePerSecond,
    pub(crate) callback_warnings: OncePerSecond,
    pub(crate) emergency_callback_warnings: OncePerSecond,
    pub(crate) has_new_waits: Notify,
    /// Why the NRF does not have us, while it does not.
    pub(crate) nrf_problem: Mutex<Option<String>>,
    /// Why a socket that calls do not need is not open, by its key in the configuration.
    pub(crate) socket_problems: Mutex<BTreeMap<&'static str, String>>,
    /// A shutdown has begun. Requests are still served.
    pub(crate) stopping: CancellationToken,
    /// The port is closed. What is left is to answer the `requests`, and to end the `connections`.
    pub(crate) closing: CancellationToken,
    pub(crate) requests: TaskTracker,
    pub(crate) connections: TaskTracker,
}

impl Core {
    pub(crate) fn new(mut config: Config, configured: Configured, tls: Tls) -> Result<Self, StartError> {
        let (deployment, engine) = Deployment::start(Loader::new(config.engine.clone())?, configured)?;
        let metrics = Arc::new(Metrics::default());
        let log = DecisionLog::open(&config.decision_log, metrics.clone()).map_err(StartError::System)?;

        // For when no store reserves ids: far from a store's, and unlike those of an earlier run.
        config.pcf.first_id = (1 << 30) + random() % (1 << 29);
        let usual_hosts =
            if config.sbi.is_on_loopback() { AllowList::loopback() } else { AllowList::default() };
        config.pcf.callback_hosts = config.sbi.callback_hosts.clone().unwrap_or(usual_hosts);
        let (store, observed) = (Store::new(&config.store), Observed::new(engine, metrics.clone(), log));
        let pcf = Pcf::new(observed, config.engine.network.clone(), config.pcf.clone())
            .paced(Pace { gap_ms: config.sbi.notify_gap_ms.into(), clock: crate::steady_ms });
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
            callback_warnings: OncePerSecond::default(),
            emergency_callback_warnings: OncePerSecond::default(),
            has_new_waits: Notify::new(),
            nrf_problem: Default::default(),
            socket_problems: Default::default(),
            stopping: CancellationToken::new(),
            closing: CancellationToken::new(),
            requests: TaskTracker::new(),
            connections: TaskTracker::new(),
            config,
        })
    }
}
