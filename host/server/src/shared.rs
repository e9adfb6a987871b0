use std::sync::Arc;

use arc_swap::ArcSwap;
use arpeggio_engine::Loader;
use arpeggio_pcf::{AllowList, Pcf};
use parking_lot::Mutex;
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
    /// Why the NRF does not have us, while it does not.
    pub(crate) nrf_problem: Mutex<Option<String>>,
    /// What a shutdown waits for.
    pub(crate) tasks: TaskTracker,
    pub(crate) stopping: CancellationToken,
}

impl Core {
    pub(crate) fn new(mut config: Config, configured: Configured, tls: Tls) -> Result<Self, StartError> {
        let (deployment, engine) = Deployment::start(Loader::new(config.engine.clone())?, configured)?;
        let metrics = Arc::new(Metrics::default());
        let log = DecisionLog::open(&config.decision_log, metrics.clone()).map_err(|cause| {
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
