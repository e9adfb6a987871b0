//! Which policy is active and how it came to be: loads and rollbacks, one at a time.

use std::sync::Arc;

use arpeggio_engine::{BUILTIN, Engine, Loader, Policy, Settings};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{error, info, warn};

use crate::{Configured, Core, StartError, admin::PolicyStatus};

/// A component and its settings, as files' contents, so that the PCF need not see the files.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    /// How messages name the component, such as `` `policy.wasm` ``.
    pub source: String,
    /// The component.
    #[serde(with = "base64_text")]
    pub component: Vec<u8>,
    /// How messages name the settings.
    pub settings_name: String,
    /// Their TOML.
    pub settings: String,
}

pub(crate) struct Deployment {
    loader: Loader,
    pub(crate) configured: Configured,
    /// Held from reading a candidate to activating it, so that changes land in the order asked.
    changing: tokio::sync::Mutex<()>,
    pub(crate) reapplying: tokio::sync::Mutex<()>,
    /// Mirrors the engine, with where each policy came from.
    state: Mutex<State>,
}

struct State {
    active: Deployed,
    previous: Option<Deployed>,
    /// Why the configured policy is not the active one, if it was refused.
    problem: Option<String>,
}

#[derive(Clone)]
struct Deployed {
    candidate: Arc<Candidate>,
    policy: Policy,
    since: u64,
}

impl Candidate {
    /// The component with these settings.
    pub fn new(source: String, component: Vec<u8>, settings: &Settings) -> Self {
        Self { source, component, settings_name: settings.name().into(), settings: settings.toml().into() }
    }

    fn load(self, loader: &Loader) -> Result<Deployed, String> {
        let settings =
            Settings::parse(&self.settings_name, &self.settings).map_err(|error| error.to_string())?;
        let policy =
            loader.load(&self.component, &settings).map_err(|error| format!("{} {error}", self.source))?;
        Ok(Deployed { candidate: Arc::new(self), policy, since: crate::now() })
    }
}

impl Deployment {
    /// A PCF that did not start would lose every emergency call, so the built-in policy stands in
    /// for one that cannot be loaded.
    pub(crate) fn start(loader: Loader, configured: Configured) -> Result<(Self, Engine), StartError> {
        let (active, problem) = match configured.read().and_then(|candidate| candidate.load(&loader)) {
            Ok(active) => (active, None),
            Err(problem) => {
                error!(
                    problem,
                    "cannot load the configured policy; the built-in one decides until it is fixed"
                );
                let builtin =
                    Candidate::new("the built-in policy".into(), BUILTIN.into(), &Settings::default());
                (builtin.load(&loader).map_err(StartError::NoPolicy)?, Some(problem))
            }
        };
        let engine = Engine::new(active.policy.clone());
        let state = Mutex::new(State { active, previous: None, problem });
        Ok((
            Self { loader, configured, changing: Default::default(), reapplying: Default::default(), state },
            engine,
        ))
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.state
            .lock()
            .problem
            .as_ref()
            .map(|problem| format!("the configured policy is not active: {problem}"))
    }

    pub(crate) fn active_candidate(&self) -> Arc<Candidate> {
        self.state.lock().active.candidate.clone()
    }

    /// Of the active and the previous policy.
    pub(crate) fn status(&self) -> (PolicyStatus, Option<PolicyStatus>) {
        let state = self.state.lock();
        (state.active.status(), state.previous.as_ref().map(Deployed::status))
    }
}

impl Deployed {
    fn status(&self) -> PolicyStatus {
        let info = self.policy.info().clone();
        PolicyStatus {
            name: info.name,
            version: info.version,
            digest: info.digest,
            settings_digest: info.settings_digest,
            source: self.candidate.source.trim_matches('`').into(),
            settings: self.candidate.settings_name.clone(),
            switches: info.switches,
            since: self.since,
        }
    }

    fn is_same(&self, other: &Self) -> bool {
        self.policy.info() == other.policy.info()
    }
}

impl Core {
    /// Admits a candidate and makes it active. A refusal changes nothing.
    pub(crate) async fn load(&self, candidate: Candidate) -> Result<(), String> {
        let _changing = self.deployment.changing.lock().await;
        let deployed = self.admit(move || Ok(candidate)).await?;
        self.activate(deployed);
        Ok(())
    }

    /// The same for the files that the configuration names.
    pub(crate) async fn reload(&self) -> Result<(), String> {
        let _changing = self.deployment.changing.lock().await;
        let configured = self.deployment.configured.clone();
        let admitted = self.admit(move || configured.read()).await;
        self.deployment.state.lock().problem = admitted.as_ref().err().cloned();
        // A file that was only touched must not cost the operator the way back.
        match admitted? {
            deployed if deployed.is_same(&self.deployment.state.lock().active) => {
                info!("the policy is unchanged")
            }
            deployed => self.activate(deployed),
        }
        Ok(())
    }

    pub(crate) async fn rollback(&self) -> Result<(), String> {
        let _changing = self.deployment.changing.lock().await;
        let mut state = self.deployment.state.lock();
        let previous = state.previous.take().ok_or("there is no previous policy to roll back to")?;
        self.pcf.decider().engine.rollback();
        self.metrics.policy_changed("rolled_back");
        info!(policy = %previous.policy.info(), from = %state.active.policy.info(), "rolled back");
        state.active = Deployed { since: crate::now(), ..previous };
        Ok(())
    }

    /// Reads and compiles on a thread of its own, off the path of requests.
    async fn admit(
        &self,
        read: impl FnOnce() -> Result<Candidate, String> + Send + 'static,
    ) -> Result<Deployed, String> {
        let loader = self.deployment.loader.clone();
        let admitted = tokio::task::spawn_blocking(move || read()?.load(&loader)).await;
        admitted.unwrap_or_else(|error| Err(error.to_string())).inspect_err(|problem| {
            self.metrics.policy_changed("refused");
            warn!(problem, "refused a policy; the active one stays");
        })
    }

    fn activate(&self, deployed: Deployed) {
        let mut state = self.deployment.state.lock();
        self.pcf.decider().engine.swap(deployed.policy.clone());
        self.metrics.policy_changed("loaded");
        info!(policy = %deployed.policy.info(), settings = deployed.candidate.settings_name, "activated a policy");
        state.previous = Some(std::mem::replace(&mut state.active, deployed));
        state.problem = None;
    }
}

mod base64_text {
    use base64::{Engine, prelude::BASE64_STANDARD};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}
