//! Starting and stopping.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{info, warn};

use crate::{
    Config, Configured, Core, StartError, TlsError, admin, callbacks, deployment,
    listener::Listener,
    nrf, operations, probation, reload, sbi, store,
    tls::{self, Tls},
    watch::Watch,
};

/// How long a shutdown waits for requests and callbacks that are under way.
const GRACE: Duration = Duration::from_secs(5);
/// How long a start waits for the store. After that, emergencies are served while it is read.
const HEAD_START: Duration = Duration::from_secs(3);
const SIGXFSZ: i32 = 25;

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
        if core.tls.load().has_expired() {
            warn!("{}", TlsError::Expired);
        }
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
