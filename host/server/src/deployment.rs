//! Which policy is active and how it came to be: loads, promotions and rollbacks, one at a time.

mod stored;

use std::sync::Arc;

use arpeggio_engine::{BUILTIN, Candidate, Engine, Loader, Policy, Settings, SignedFile};
use parking_lot::Mutex;
use tracing::{error, info, warn};

pub(crate) use self::stored::follow;
use crate::{
    Configured, Core, StartError,
    admin::{PolicyStatus, Upload},
    shadow::Shadow,
};

const NO_SETTINGS: &str = "its settings file is empty or missing; if the defaults are meant, send SIGHUP or run `arpeggio policy load`";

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
    /// The last that passed probation, if `previous` did not.
    proven: Option<Deployed>,
    /// Why the active policy is not the one that the operator last asked for.
    problem: Option<String>,
    /// Why the configured files, as they are now, are not loaded.
    refusal: Option<String>,
    /// The [`Deployed::fingerprint`] of the configured policy, when it was last loaded.
    configured: Option<String>,
    /// The store's record that this state goes back to.
    stored: Option<Arc<[u8]>>,
    /// The store has been read, and its policies compiled.
    has_adopted: bool,
}

/// Why the configured files are read again.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reason {
    Asked,
    /// Something about them has changed, if only their mode.
    Touched,
}

#[derive(Clone)]
pub(crate) struct Deployed {
    candidate: Arc<Candidate>,
    pub(crate) policy: Policy,
    since: u64,
}

impl Deployment {
    /// A PCF that did not start would lose every emergency call, so the built-in policy stands in
    /// for one that cannot be loaded.
    pub(crate) fn start(loader: Loader, configured: Configured) -> Result<(Self, Engine), StartError> {
        let (active, problem) = match configured
            .read()
            .and_then(|candidate| Deployed::load(candidate, &loader))
        {
            Ok(active) => (active, None),
            Err(problem) => {
                error!(
                    problem,
                    "cannot load the configured policy; the stored or the built-in one decides until it is fixed"
                );
                let builtin = Deployed::load(Candidate::new(SignedFile::builtin(), None), &loader);
                (builtin.map_err(StartError::NoPolicy)?, Some(not_active(&problem)))
            }
        };
        let engine = Engine::new(active.policy.clone());
        let fingerprint = problem.is_none().then(|| active.fingerprint());
        let state = Mutex::new(State {
            active,
            previous: None,
            proven: None,
            problem: None,
            refusal: problem,
            configured: fingerprint,
            stored: None,
            has_adopted: false,
        });
        Ok((
            Self { loader, configured, changing: Default::default(), reapplying: Default::default(), state },
            engine,
        ))
    }

    pub(crate) fn problem(&self) -> Option<String> {
        let state = self.state.lock();
        state.refusal.clone().or_else(|| state.problem.clone())
    }

    /// Of the active and the previous policy.
    pub(crate) fn status(&self) -> (PolicyStatus, Option<PolicyStatus>) {
        let state = self.state.lock();
        (state.active.status(), state.previous.as_ref().map(Deployed::status))
    }
}

impl State {
    /// Whether the configured files have lost their settings, as when a script has truncated them.
    fn would_lose_settings(&self, configured: &Deployed) -> bool {
        let had_none = self
            .configured
            .as_ref()
            .is_some_and(|it| it.ends_with(&configured.policy.info().settings_digest));
        !configured.has_settings() && !had_none && self.active.has_settings()
    }
}

impl Deployed {
    fn load(candidate: Candidate, loader: &Loader) -> Result<Self, String> {
        let policy = loader.admit(&candidate).map_err(|error| format!("{candidate} {error}"))?;
        policy.warnings().iter().for_each(|warning| warn!(policy = %policy.info(), "{warning}"));
        Ok(Self { candidate: Arc::new(candidate), policy, since: crate::now() })
    }

    /// A policy names itself only once it is loaded, so this may take two tries.
    fn load_successor(candidate: Candidate, active: &Self, loader: &Loader) -> Result<Self, String> {
        let is_version = |deployed: &Self| deployed.policy.info().name == active.policy.info().name;
        if candidate.settings == active.candidate.settings {
            return Self::load(candidate, loader);
        }
        let heir = Self::load(
            Candidate::new(candidate.component.clone(), active.candidate.settings.clone()),
            loader,
        );
        if heir.as_ref().is_ok_and(is_version) {
            return heir;
        }
        match (heir, Self::load(candidate, loader)) {
            (Err(problem), Ok(own)) if is_version(&own) => {
                Err(format!("{problem}; those are the active settings, so give --settings or --no-settings"))
            }
            (_, own) => own,
        }
    }

    fn has_settings(&self) -> bool {
        self.candidate.read_settings().is_ok_and(|settings| settings.json() != Settings::default().json())
    }

    fn is_builtin(&self) -> bool {
        self.candidate.component.bytes == BUILTIN
    }

    /// Changes with the component or the settings' values, but not with a new release.
    fn fingerprint(&self) -> String {
        let info = self.policy.info();
        format!("{} {}", if self.is_builtin() { "builtin" } else { &info.digest }, info.settings_digest)
    }

    pub(crate) fn status(&self) -> PolicyStatus {
        let info = self.policy.info().clone();
        PolicyStatus {
            name: info.name,
            version: info.version,
            digest: info.digest,
            settings_digest: info.settings_digest,
            source: self.candidate.component.name.clone(),
            settings: self.candidate.settings_name(),
            switches: info.switches,
            since: self.since,
            warnings: self.policy.warnings().into(),
        }
    }
}

impl Core {
    /// Admits a candidate and makes it active. A refusal changes nothing.
    pub(crate) async fn load(&self, upload: Upload) -> Result<(), String> {
        let _changing = self.deployment.changing.lock().await;
        self.activate(self.admit(upload).await?);
        Ok(())
    }

    /// The same for the files that the configuration names.
    pub(crate) async fn reload(&self, reason: Reason) -> Result<(), String> {
        let _changing = self.deployment.changing.lock().await;
        let admitted = self.admit(Upload::Configured).await;
        let deployed = {
            let mut state = self.deployment.state.lock();
            state.refusal = admitted.as_ref().err().map(|problem| not_active(problem));
            let deployed = admitted?;
            // What they say may have been rolled back or replaced since, and must not return by itself.
            if reason == Reason::Touched && state.configured == Some(deployed.fingerprint()) {
                info!("the configured policy is unchanged");
                return Ok(());
            }
            if reason == Reason::Touched && state.would_lose_settings(&deployed) {
                self.metrics.policy_changed("refused");
                warn!(problem = NO_SETTINGS, "refused a policy; the active one stays");
                state.refusal = Some(not_active(NO_SETTINGS));
                return Err(NO_SETTINGS.into());
            }
            (state.problem, state.configured) = (None, Some(deployed.fingerprint()));
            deployed
        };
        // A file that was only touched must not cost the operator the way back.
        if deployed.policy.info() == self.pcf.decider().engine.active().info() {
            self.keep_active(&mut self.deployment.state.lock());
        } else {
            self.activate(deployed);
        }
        Ok(())
    }

    /// Admits a candidate and runs it beside the active policy, in place of any other that does.
    pub(crate) async fn shadow(&self, upload: Upload) -> Result<(), String> {
        let _changing = self.deployment.changing.lock().await;
        let deployed = self.admit(upload).await?;
        info!(policy = %deployed.policy.info(), "shadowing");
        let shadow = Shadow::start(deployed, self.metrics.clone())
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        self.pcf.decider().shadow.store(Some(Arc::new(shadow)));
        Ok(())
    }

    pub(crate) async fn promote(&self) -> Result<(), String> {
        let _changing = self.deployment.changing.lock().await;
        self.activate(Deployed { since: crate::now(), ..self.discard()? });
        Ok(())
    }

    pub(crate) fn discard(&self) -> Result<Deployed, String> {
        let shadow = self
            .pcf
            .decider()
            .shadow
            .swap(None)
            .ok_or("there is no shadow policy; load one with --shadow")?;
        Ok(shadow.deployed.clone())
    }

    pub(crate) async fn rollback(&self) -> Result<(), String> {
        let _changing = self.deployment.changing.lock().await;
        let (from, to) = self.go_back(None).ok_or("there is no previous policy to roll back to")?;
        self.metrics.policy_changed("rolled_back");
        info!(policy = %to.info(), from = %from.info(), "rolled back");
        Ok(())
    }

    /// Rolls back `faulty`, unless it has been replaced meanwhile. It does not wait for a load.
    pub(crate) fn roll_back_faulty(&self, faulty: &Policy, why: &str) {
        if let Some((from, to)) = self.go_back(Some(faulty)) {
            self.metrics.policy_changed("rolled_back_automatically");
            error!(policy = %to.info(), from = %from.info(), why, "rolled back a faulty policy");
            self.deployment.state.lock().problem =
                Some(format!("{} was rolled back automatically: {why}", from.info()));
        }
    }

    /// Returns the policy that was active, and the one that now is.
    fn go_back(&self, only_from: Option<&Policy>) -> Option<(Policy, Policy)> {
        let mut state = self.deployment.state.lock();
        let from = state.active.policy.clone();
        let previous = match only_from {
            Some(faulty) if faulty.info() != from.info() => return None,
            // The previous one may be as bad, and not found out only because it was replaced in time.
            Some(_) => {
                state.proven.take().filter(|it| it.policy.info() != from.info()).or(state.previous.take())
            }
            None => {
                let proven = state.proven.take();
                std::mem::replace(&mut state.previous, proven)
            }
        }?;
        self.put_in_charge(&mut state, Deployed { since: crate::now(), ..previous });
        self.save(&mut state);
        Some((from, state.active.policy.clone()))
    }

    /// Reads and compiles on a thread of its own, off the path of requests.
    async fn admit(&self, upload: Upload) -> Result<Deployed, String> {
        let Deployment { loader, configured, state, .. } = &self.deployment;
        let (loader, configured) = (loader.clone(), configured.clone());
        let (active, is_stand_in) = {
            let state = state.lock();
            (state.active.clone(), state.configured.is_none() && state.active.candidate.settings.is_none())
        };
        let admitted = tokio::task::spawn_blocking(move || {
            let candidate = match upload {
                Upload::Configured => configured.read()?,
                Upload::Successor(new) if !is_stand_in => {
                    return Deployed::load_successor(new, &active, &loader);
                }
                Upload::Candidate(candidate) | Upload::Successor(candidate) => candidate,
                Upload::Settings(settings) => Candidate::new(active.candidate.component.clone(), settings),
            };
            Deployed::load(candidate, &loader)
        });
        admitted.await.unwrap_or_else(|error| Err(error.to_string())).inspect_err(|problem| {
            self.metrics.policy_changed("refused");
            warn!(problem, "refused a policy; the active one stays");
        })
    }

    fn activate(&self, deployed: Deployed) {
        let mut state = self.deployment.state.lock();
        (state.problem, state.refusal) = (None, None);
        // A deployment that is tried twice must not cost the operator the way back.
        if state.previous.is_some() && deployed.policy.info() == state.active.policy.info() {
            return self.keep_active(&mut state);
        }
        self.metrics.policy_changed("loaded");
        info!(policy = %deployed.policy.info(), settings = deployed.candidate.settings_name(), "activated a policy");
        let has_passed =
            crate::now().saturating_sub(state.active.since) >= self.config.rollback.probation_s.into();
        let active = state.active.clone();
        let before = state.previous.replace(active);
        state.proven = state.proven.take().or(before).filter(|_| !has_passed);
        self.put_in_charge(&mut state, deployed);
        self.save(&mut state);
    }

    fn keep_active(&self, state: &mut State) {
        info!("the policy is unchanged");
        // It must not replace a stored policy that we have not seen yet.
        if state.stored.is_some() {
            self.save(state);
        }
    }

    /// With a previous policy to go back to, it is on probation for as long as it is new.
    fn put_in_charge(&self, state: &mut State, deployed: Deployed) {
        let observed = self.pcf.decider();
        match state.previous {
            Some(_) => {
                observed.probation.begin(deployed.policy.clone(), deployed.since, self.config.rollback)
            }
            None => observed.probation.end(),
        }
        observed.engine.swap(deployed.policy.clone());
        observed.shadow.load().iter().for_each(|shadow| shadow.restart_count());
        state.active = deployed;
    }
}

fn not_active(problem: &str) -> String {
    format!("the configured policy is not active: {problem}")
}
