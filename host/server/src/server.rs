//! Wires the parts together, and starts and stops them.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use arpeggio_engine::{Engine, Loader};
use arpeggio_pcf::AllowList;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    time::{sleep, timeout},
};
use tracing::{info, warn};
use uuid::Uuid;

use crate::{
    Config, Configured, StartError,
    common::{Listener, Problems, Watch, random},
    control::{Control, Deployment, First, Reapplier, Socket},
    deciding::Observed,
    health_server::HealthServer,
    outbound::{Client, Notifier, NrfRelay, Registration, RemoteClients, Upstream},
    sbi::{Front, Service},
    state::State,
    telemetry::{DecisionLog, Metrics, Watchdog},
    tls::{self, Tls},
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
    config: Config,
    /// The id under which this run registers with the NRF.
    nf_instance: Uuid,
    front: Arc<Front>,
    client: Arc<Client>,
    notifier: Arc<Notifier>,
    control: Arc<Control>,
    health: Arc<HealthServer>,
    sbi: Listener,
    metrics_address: Option<SocketAddr>,
    admin: Option<Socket>,
    certificates: Watch,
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
        // For when no store reserves ids: far from a store's, and unlike those of an earlier run.
        config.pcf.first_id = (1 << 30) + random() % (1 << 29);
        let usual_hosts =
            if config.sbi.is_on_loopback() { AllowList::loopback() } else { AllowList::default() };
        config.pcf.callback_hosts = config.sbi.callback_hosts.clone().unwrap_or(usual_hosts);
        config.pcf.bsf = config.bsf.uri.as_ref().map(ToString::to_string);

        let (metrics, problems) = (Arc::new(Metrics::default()), Arc::new(Problems::default()));
        let certificates = Watch::new(config.tls.files().map(|file| file.clone()).collect());
        let tls = Arc::new(ArcSwap::from_pointee(Tls::load(&config.tls)?));
        let sbi = Listener::bind(config.sbi.listen, config.sbi.max_connections.get() as usize);
        let sbi = sbi.map_err(StartError::listen("sbi.listen", config.sbi.listen))?;
        let admin = match Socket::bind(&config.admin.socket).await {
            Err(second @ StartError::SecondPcf(_)) => return Err(second),
            bound => tolerate(&problems, ADMIN, bound),
        };

        let first = First::load(Loader::new(config.engine.clone())?, configured)?;
        let log = DecisionLog::open(&config.decision_log, metrics.clone()).map_err(StartError::System)?;
        let observed = Arc::new(Observed::new(Engine::new(first.policy()), metrics.clone(), log));
        let state = Arc::new(State::open(&config, observed.clone(), metrics.clone())?);
        let client = Arc::new(Client::new(
            tls.clone(),
            Duration::from_millis(config.sbi.callback_timeout_ms.get().into()),
        ));
        let notifier = Arc::new(Notifier::new(
            state.clone(),
            client.clone(),
            config.pcf.callback_hosts.clone(),
            metrics.clone(),
        ));
        let deployment = Arc::new(Deployment::new(first, state.clone(), metrics.clone(), &config));
        let reapplier = Reapplier::new(state.clone(), notifier.clone(), config.sbi.reapply_per_s);
        let nf_instance = config.nrf.instance_id.unwrap_or_else(Uuid::new_v4);
        let relay = if config.upstream.relay_nrf {
            NrfRelay::new(&config, Some(nf_instance), RemoteClients::Any, client.clone())
        } else {
            None
        };
        let front = Arc::new(Front {
            service: Arc::new(Service::new(
                state.clone(),
                notifier.clone(),
                Upstream::new(&config, client.clone(), problems.clone(), metrics.clone()),
                config.sbi.max_pending,
            )),
            relay,
            tls: tls.clone(),
            api_root: config.sbi.api_root.clone(),
            metrics: metrics.clone(),
            warnings: Default::default(),
            closing: Default::default(),
            requests: Default::default(),
            connections: Default::default(),
        });

        let (of_state, of_deployment) = (state.clone(), deployment.clone());
        problems.watch(move || of_state.problems());
        problems.watch(move || of_deployment.problems());
        problems.watch(move || tls.load().check_dates().err().map(|error| error.to_string()));
        problems.watch(move || observed.log.as_ref().and_then(DecisionLog::problem));

        let _ = timeout(HEAD_START, state.until_read()).await;
        deployment.start().await;
        let control = Arc::new(Control { deployment, reapplier, problems: problems.clone() });
        let health = Arc::new(HealthServer {
            state,
            metrics,
            problems,
            watchdog: Watchdog::new().into(),
            stopping: Default::default(),
        });
        let metrics_address = config.metrics.listen.and_then(|address| start_health_server(&health, address));
        Ok(Self {
            config,
            nf_instance,
            front,
            client,
            notifier,
            control,
            health,
            sbi,
            metrics_address,
            admin,
            certificates,
            signals,
        })
    }

    /// Where N7 and N5 are served.
    pub fn sbi_address(&self) -> SocketAddr {
        self.sbi.address
    }

    /// Where metrics and health are served, if they are.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics_address
    }

    /// Serves until SIGTERM or SIGINT, and then finishes what is under way.
    pub async fn run(self) {
        let Self {
            config,
            nf_instance,
            front,
            client,
            notifier,
            control,
            health,
            sbi,
            mut admin,
            certificates,
            signals,
            ..
        } = self;
        let (HealthServer { state, problems, watchdog, stopping, .. }, address) = (&*health, sbi.address);
        let [mut terminate, mut interrupt, hangup] = signals;
        config.warnings().for_each(|warning| warn!("{warning}"));
        front.tls.load().check_dates().unwrap_or_else(|error| warn!("{error}"));
        info!(%address, policy = %state.pcf.decider().engine.active().info(), "serving");

        front.connections.spawn(front.clone().serve(sbi, watchdog.clone()));
        tokio::spawn(front.service.clone().repeat_deletes());
        tokio::spawn(tls::renew(front.tls.clone(), config.tls.clone(), certificates, problems.clone()));
        tokio::spawn(control.clone().watch_files(hangup));
        tokio::spawn(control.clone().follow_cell());
        tokio::spawn(control.deployment.clone().follow());
        tokio::spawn(control.deployment.clone().enforce_probation());
        tokio::spawn(front.closing.clone().run_until_cancelled_owned(notifier.clone().keep_time()));
        tokio::spawn(stopping.clone().run_until_cancelled_owned(notifier.sweep()));
        if let Some(address) = config.metrics.listen.filter(|_| self.metrics_address.is_none()) {
            let health = health.clone();
            tokio::spawn(async move {
                while start_health_server(&health, address).is_none() {
                    sleep(REBIND).await;
                }
            });
        }
        let mut registration =
            Registration::new(&config, nf_instance, address, client, problems.clone()).await;
        let take_commands = async {
            loop {
                match &admin {
                    Some(socket) => socket.serve(&control).await,
                    None => sleep(REBIND).await,
                }
                admin = tolerate(problems, ADMIN, Socket::bind(&config.admin.socket).await);
            }
        };
        tokio::select! {
            () = take_commands => {}
            Some(()) = async { registration.as_mut()?.keep().await; Some(()) } => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        drop(admin);
        info!("stopping");
        stopping.cancel();
        stop(state, &front, registration).await;
    }
}

fn start_health_server(health: &Arc<HealthServer>, address: SocketAddr) -> Option<SocketAddr> {
    tolerate(&health.problems, METRICS, health.start(address).map_err(StartError::listen(METRICS, address)))
}

/// For a socket that no call needs.
fn tolerate<T>(problems: &Problems, key: &'static str, bound: Result<T, StartError>) -> Option<T> {
    let is_news = problems.set(key, bound.as_ref().err().map(ToString::to_string));
    if is_news && let Err(error) = &bound {
        warn!(%error, "serving without a socket");
    }
    bound.ok()
}

/// The port stays open for as long as anything else keeps the process.
async fn stop(state: &State, front: &Front, registration: Option<Registration>) {
    let drained = async {
        if let Some(registration) = registration
            && !state.leave().await
        {
            registration.end().await;
        }
        while state.pcf.undelivered() != (0, 0) {
            sleep(Duration::from_millis(10)).await;
        }
    };
    if timeout(DRAIN, drained).await.is_err() {
        let (emergency, ordinary) = state.pcf.undelivered();
        warn!(emergency, ordinary, "stopping before all peers have answered");
    }

    front.closing.cancel();
    front.requests.close();
    front.connections.close();
    if timeout(GRACE, front.connections.wait()).await.is_err() {
        warn!(unanswered = front.requests.len(), "stopped with requests under way");
    }
    if timeout(SAVING, state.close()).await.is_err() || state.pcf.unsaved_count() > 0 {
        warn!("stopped with changes that the store may not have");
    }
    state.leave().await;
    if let Some(log) = &state.pcf.decider().log {
        log.flush(Duration::from_secs(1));
    }
}
