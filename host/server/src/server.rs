//! Starting and stopping.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    task::JoinHandle,
};
use tracing::{info, warn};

use crate::{
    Config, Configured, Core, StartError, admin, callbacks, deployment,
    listener::Listener,
    nrf, operations, probation, reload, sbi, store,
    tls::{self, Tls},
    watch::Watch,
};

/// How long a shutdown goes on serving while callbacks are undelivered. A store keeps the rest.
const DRAIN: Duration = Duration::from_secs(1);
/// How long it then waits for requests that are under way, with the port closed.
const GRACE: Duration = Duration::from_millis(500);
const SAVING: Duration = Duration::from_secs(5);
/// Between tries to open a socket that calls do not need.
const REBIND: Duration = Duration::from_secs(1);
/// How long a start waits for the store. After that, emergencies are served while it is read.
const HEAD_START: Duration = Duration::from_secs(3);
const SIGXFSZ: i32 = 25;
const ADMIN: &str = "admin.socket";
const METRICS: &str = "metrics.listen";

/// A PCF that has its sockets and its policy, and is about to run.
pub struct Server {
    core: Arc<Core>,
    sbi: Listener,
    operations: Option<Listener>,
    certificates: Watch,
    admin: Option<admin::Listener>,
    /// SIGTERM, SIGINT and SIGHUP, caught before anyone is told that we are up.
    signals: [Signal; 3],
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
        let admin = match admin::Listener::bind(&config.admin.socket).await {
            Err(second @ StartError::SecondPcf(_)) => return Err(second),
            other => other,
        };

        let core = Arc::new(Core::new(config, configured, tls)?);
        let admin = core.tolerate(ADMIN, admin);
        let operations = core.config.metrics.listen.and_then(|address| core.bind_operations(address));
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
        core.tls.load().check_dates().unwrap_or_else(|error| warn!("{error}"));
        info!(%address, policy = %core.pcf.decider().engine.active().info(), "serving");

        core.connections.spawn(sbi::serve(core.clone(), sbi));
        let registration = tokio::spawn(nrf::keep_registered(core.clone(), address));
        tokio::spawn(reload::watch(core.clone(), hangup));
        tokio::spawn(tls::renew(core.clone(), certificates));
        tokio::spawn(deployment::follow(core.clone()));
        tokio::spawn(callbacks::keep_time(core.clone()));
        tokio::spawn(callbacks::sweep(core.clone()));
        tokio::spawn(probation::enforce(core.clone()));
        if let Some(address) = core.config.metrics.listen {
            let core = core.clone();
            tokio::spawn(async move {
                let listener =
                    once_open(operations, || std::future::ready(core.bind_operations(address))).await;
                operations::serve(core, listener).await;
            });
        }
        let bind_admin =
            || async { core.tolerate(ADMIN, admin::Listener::bind(&core.config.admin.socket).await) };
        tokio::select! {
            () = async { once_open(admin, bind_admin).await.serve(&core).await } => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        core.stop(registration).await;
    }
}

impl Core {
    fn bind_operations(&self, address: SocketAddr) -> Option<Listener> {
        self.tolerate(METRICS, Listener::bind(METRICS, address, operations::CONNECTIONS))
    }

    /// For a socket that no call needs.
    fn tolerate<T>(&self, key: &'static str, bound: Result<T, StartError>) -> Option<T> {
        let mut problems = self.socket_problems.lock();
        match &bound {
            Ok(_) => drop(problems.remove(key)),
            Err(error) if problems.insert(key, error.to_string()).is_none() => {
                warn!(%error, "serving without a socket")
            }
            Err(_) => {}
        }
        bound.ok()
    }

    /// The port stays open for as long as anything else keeps the process.
    async fn stop(&self, registration: JoinHandle<()>) {
        info!("stopping");
        self.stopping.cancel();
        let drained = async {
            // It ends by itself, once it has deregistered.
            let _ = registration.await;
            while self.pcf.undelivered() != (0, 0) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        if tokio::time::timeout(DRAIN, drained).await.is_err() {
            let (emergency, ordinary) = self.pcf.undelivered();
            warn!(emergency, ordinary, "stopping before all peers have answered");
        }

        self.closing.cancel();
        self.requests.close();
        self.connections.close();
        if tokio::time::timeout(GRACE, self.connections.wait()).await.is_err() {
            warn!(unanswered = self.requests.len(), "stopped with requests under way");
        }
        if tokio::time::timeout(SAVING, self.store.close()).await.is_err() || self.pcf.unsaved_count() > 0 {
            warn!("stopped with changes that the store may not have");
        }
        if let Some(log) = &self.pcf.decider().log {
            log.flush(Duration::from_secs(1));
        }
    }
}

async fn once_open<T, F: Future<Output = Option<T>>>(mut socket: Option<T>, bind: impl Fn() -> F) -> T {
    loop {
        if let Some(socket) = socket {
            return socket;
        }
        tokio::time::sleep(REBIND).await;
        socket = bind().await;
    }
}
