//! Which policy is active and how it came to be: loads, promotions and rollbacks, one at a time.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use arpeggio_engine::{Candidate, Loader, Policy, SignedFile};
use parking_lot::Mutex;
use tracing::{error, info, warn};

use super::{
    Configured,
    admin::{PolicyStatus, ShadowStatus, Upload},
    deployed::Deployed,
    gate::Gate,
};
use crate::{
    StartError,
    common::now,
    config::{Config, Rollback},
    deciding::{Observed, Shadow},
    state::State,
    telemetry::Metrics,
};

pub(super) const NO_SETTINGS: &str = "its settings file is empty or missing; if the defaults are meant, send SIGHUP or run `arpeggio policy load`";
/// Configured policies that are remembered as replaced.
const OUTDATED: usize = 16;

pub(crate) struct Deployment {
    pub(super) configured: Configured,
    pub(super) observed: Arc<Observed>,
    pub(super) state: Arc<State>,
    metrics: Arc<Metrics>,
    terms: Rollback,
    pub(super) gate: Gate,
    /// Held from reading a candidate to activating it, so that changes land in the order asked.
    pub(super) changing: Arc<tokio::sync::Mutex<()>>,
    /// Mirrors the engine, with where each policy came from.
    pub(super) lineup: Mutex<Lineup>,
    /// Signals that a policy has become active. It is sent under `lineup`'s lock.
    pub(super) activations: tokio::sync::watch::Sender<()>,
}

pub(super) struct Lineup {
    loader: Loader,
    pub(super) active: Deployed,
    pub(super) previous: Option<Deployed>,
    /// The last that passed probation, if `previous` did not.
    pub(super) proven: Option<Deployed>,
    shadow: Option<Deployed>,
    /// Why the active policy is not the one that the operator last asked for.
    pub(super) problem: Option<String>,
    /// Why the configured files, as they are now, are not loaded.
    pub(super) refusal: Option<String>,
    /// What an edit of the configuration has not brought about.
    edits: Option<String>,
    /// The [`Deployed::fingerprint`] of our configured files, when they were last read.
    pub(super) files: Option<String>,
    /// That of the files which any replica last loaded, and those of the ones before.
    pub(super) configured: Option<String>,
    pub(super) outdated: Vec<String>,
    /// The store's record that this goes back to.
    pub(super) stored: Option<Arc<[u8]>>,
    /// The store has been read, and its policies compiled.
    pub(super) has_adopted: bool,
    /// The operator has loaded a policy before that.
    pub(super) is_ahead: bool,
}

/// The policy that a PCF starts with.
pub(crate) struct First {
    configured: Configured,
    lineup: Lineup,
}

/// Why the configured files are read again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reason {
    Asked,
    /// Something about them has changed, if only their mode.
    Touched,
}

impl First {
    /// A PCF that did not start would lose every emergency call, so the built-in policy stands in
    /// for one that cannot be loaded.
    pub(crate) fn load(loader: Loader, configured: Configured) -> Result<Self, StartError> {
        let (active, refusal) = match (configured.read)()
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
        let files = refusal.is_none().then(|| active.fingerprint());
        let lineup = Lineup {
            loader,
            active,
            previous: None,
            proven: None,
            shadow: None,
            problem: None,
            refusal,
            edits: None,
            configured: files.clone(),
            files,
            outdated: Vec::new(),
            stored: None,
            has_adopted: false,
            is_ahead: false,
        };
        Ok(Self { configured, lineup })
    }

    pub(crate) fn policy(&self) -> Policy {
        self.lineup.active.policy.clone()
    }
}

impl Lineup {
    /// Whether the configured files have lost their settings, as when a script has truncated them.
    fn would_lose_settings(&self, configured: &Deployed) -> bool {
        let had_none = self
            .configured
            .as_ref()
            .is_some_and(|it| it.ends_with(&configured.policy.info().settings_digest));
        !configured.has_settings() && !had_none && self.active.has_settings()
    }

    /// Whether the configured files are as they were, and if so notes that they can be read. What they
    /// say may have been rolled back or replaced since, and must not return by itself.
    fn has_seen(&mut self, fingerprint: Option<&String>) -> bool {
        let is_known =
            fingerprint.is_some() && [self.files.as_ref(), self.configured.as_ref()].contains(&fingerprint);
        if is_known {
            let is_outdated = fingerprint.is_some_and(|own| self.outdated.contains(own));
            self.refusal.take_if(|_| !is_outdated);
            self.files = fingerprint.cloned();
        }
        is_known
    }

    pub(super) fn reconfigure(&mut self, fingerprint: Option<String>) {
        self.outdated.extend(std::mem::replace(&mut self.configured, fingerprint));
        self.outdated.retain(|old| Some(old) != self.configured.as_ref());
        self.outdated.drain(..self.outdated.len().saturating_sub(OUTDATED));
    }
}

impl Deployment {
    pub(crate) fn new(first: First, state: Arc<State>, metrics: Arc<Metrics>, config: &Config) -> Self {
        let (First { configured, lineup }, observed) = (first, state.pcf.decider().clone());
        state.pcf.set_policy_reads_cell(lineup.active.plainly_reads_cell() == Some(true));
        Self {
            configured,
            observed,
            state,
            metrics,
            terms: config.rollback,
            gate: Gate::new(config.requires_proof),
            changing: Default::default(),
            lineup: lineup.into(),
            activations: Default::default(),
        }
    }

    pub(crate) fn problems(&self) -> Vec<String> {
        let lineup = self.lineup.lock();
        let is_adopting = self.state.is_kept() && self.state.global_records.is_read() && !lineup.has_adopted;
        let adopting = is_adopting.then(|| "the stored policy is being compiled".into());
        [lineup.refusal.clone().or(lineup.problem.clone()), adopting, lineup.edits.clone()]
            .into_iter()
            .flatten()
            .collect()
    }

    /// Of the active, the previous and the shadow policy.
    pub(super) fn status(&self) -> (PolicyStatus, Option<PolicyStatus>, Option<ShadowStatus>) {
        let (lineup, running) = (self.lineup.lock(), self.observed.shadow.load());
        let shadow = lineup.shadow.as_ref().zip(running.as_ref()).map(|(deployed, shadow)| {
            let tally = shadow.tally.lock();
            let (policy, dropped, differences) =
                (deployed.status(), shadow.dropped.load(Relaxed), tally.differences());
            ShadowStatus {
                policy,
                compared: tally.compared,
                differing: tally.differing,
                faults: tally.faults,
                dropped,
                differences,
            }
        });
        (lineup.active.status(), lineup.previous.as_ref().map(Deployed::status), shadow)
    }

    /// Reads the configuration again. The trusted keys hold at once, and any other edit is a problem.
    pub(super) async fn take_edits(&self) {
        let Some((_, read)) = self.configured.edits.clone() else { return };
        let edits =
            tokio::task::spawn_blocking(move || read()).await.unwrap_or_else(|error| Err(error.to_string()));
        let mut lineup = self.lineup.lock();
        let problem = match edits {
            Err(error) => {
                Some(format!("the configuration cannot be used, and a restart would fail: {error}"))
            }
            Ok(edits) => {
                lineup.loader = lineup.loader.trusting(edits.trusted_keys);
                let distrust = lineup.loader.check_trust(&lineup.active.candidate).err();
                let distrust =
                    distrust.map(|error| format!("the active policy still decides, but it {error}"));
                let changed = Some(edits.changed.join("`, `")).filter(|keys| !keys.is_empty());
                let changed =
                    changed.map(|keys| format!("the edit of `{keys}` in the configuration takes a restart"));
                changed.into_iter().chain(distrust).reduce(|one, other| format!("{one}; {other}"))
            }
        };
        problem.iter().filter(|_| problem != lineup.edits).for_each(|problem| warn!("{problem}"));
        lineup.edits = problem;
    }

    /// Admits a candidate and makes it active. A refusal changes nothing.
    pub(super) async fn load(&self, upload: Upload) -> Result<(), String> {
        let _changing = self.changing.lock().await;
        self.activate(self.proved(self.admit(upload).await?).await?);
        Ok(())
    }

    /// The same for the files that the configuration names.
    pub(super) async fn reload(&self, reason: Reason) -> Result<(), String> {
        let _changing = self.changing.lock().await;
        let admitted = self.admit(Upload::Configured).await;
        let fingerprint = admitted.as_ref().ok().map(Deployed::fingerprint);
        if reason == Reason::Touched && self.lineup.lock().has_seen(fingerprint.as_ref()) {
            info!("the configured policy is unchanged");
            return Ok(());
        }
        let admitted = async { self.proved(admitted?).await }.await;
        let mut lineup = self.lineup.lock();
        lineup.refusal = admitted.as_ref().err().map(|problem| not_active(problem));
        let deployed = admitted?;
        if reason == Reason::Touched && lineup.would_lose_settings(&deployed) {
            lineup.refusal = Some(not_active(NO_SETTINGS));
            return Err(self.refuse(NO_SETTINGS.into()));
        }
        (lineup.problem, lineup.files) = (None, fingerprint.clone());
        lineup.reconfigure(fingerprint);
        // A file that was only touched must not cost the operator the way back.
        if deployed.policy.info() == lineup.active.policy.info() {
            self.keep_active(&mut lineup);
        } else {
            drop(lineup);
            self.activate(deployed);
        }
        Ok(())
    }

    /// Admits a candidate and runs it beside the active policy, in place of any other that does.
    pub(super) async fn shadow(&self, upload: Upload) -> Result<(), String> {
        let _changing = self.changing.lock().await;
        let deployed = self.proved(self.admit(upload).await?).await?;
        info!(policy = %deployed.policy.info(), "shadowing");
        let shadow = Shadow::start(deployed.policy.clone(), self.metrics.clone());
        self.observed
            .shadow
            .store(Some(Arc::new(shadow.map_err(|error| format!("cannot start a thread: {error}"))?)));
        self.lineup.lock().shadow = Some(deployed);
        Ok(())
    }

    pub(super) async fn promote(&self) -> Result<(), String> {
        let _changing = self.changing.lock().await;
        {
            // Its key may have been revoked since.
            let Lineup { loader, shadow, .. } = &*self.lineup.lock();
            shadow.iter().try_for_each(|it| {
                loader.check_trust(&it.candidate).map_err(|error| format!("{} {error}", it.candidate))
            })?;
        }
        self.activate(Deployed { since: now(), ..self.discard()? });
        Ok(())
    }

    pub(super) fn discard(&self) -> Result<Deployed, String> {
        self.observed.shadow.store(None);
        self.lineup.lock().shadow.take().ok_or("there is no shadow policy; load one with --shadow".into())
    }

    pub(super) async fn rollback(&self) -> Result<(), String> {
        let _changing = self.changing.lock().await;
        let mut lineup = self.lineup.lock();
        let proven = lineup.proven.take();
        let back = std::mem::replace(&mut lineup.previous, proven)
            .ok_or("there is no previous policy to roll back to")?;
        self.metrics.policy_changed("rolled_back");
        info!(policy = %back.policy.info(), from = %lineup.active.policy.info(), "rolled back");
        self.put_in_charge(&mut lineup, Deployed { since: now(), ..back });
        self.save(&mut lineup);
        Ok(())
    }

    /// Rolls back each policy that fails its probation. It does not wait for a load.
    pub(crate) async fn enforce_probation(self: Arc<Self>) {
        loop {
            let (faulty, why) = self.observed.probation.next_failure().await;
            let (mut lineup, from) = (self.lineup.lock(), faulty.info());
            if from != lineup.active.policy.info() {
                continue;
            }
            // The previous one may be as bad, and not found out only because it was replaced in time.
            let proven = lineup.proven.take().filter(|it| it.policy.info() != from);
            let Some(back) = proven.or(lineup.previous.take()) else { continue };
            self.metrics.policy_changed("rolled_back_automatically");
            error!(policy = %back.policy.info(), %from, why, "rolled back a faulty policy");
            lineup.problem = Some(format!("{from} was rolled back automatically: {why}"));
            self.put_in_charge(&mut lineup, Deployed { since: now(), ..back });
            self.save(&mut lineup);
        }
    }

    /// Reads and compiles on a thread of its own, off the path of requests.
    pub(super) async fn admit(&self, upload: Upload) -> Result<Deployed, String> {
        self.take_edits().await;
        let (read, loader, active, is_stand_in) = {
            let Lineup { loader, active, configured, .. } = &*self.lineup.lock();
            let is_stand_in = configured.is_none() && active.candidate.settings.is_none();
            (self.configured.read.clone(), loader.clone(), active.clone(), is_stand_in)
        };
        let admitted = tokio::task::spawn_blocking(move || {
            let candidate = match upload {
                Upload::Configured => read()?,
                Upload::Successor(new) if !is_stand_in => {
                    return Deployed::load_successor(new, &active, &loader);
                }
                Upload::Candidate(candidate) | Upload::Successor(candidate) => candidate,
                Upload::Settings(settings) => Candidate::new(active.candidate.component.clone(), settings),
            };
            Deployed::load(candidate, &loader)
        });
        admitted.await.unwrap_or_else(|error| Err(error.to_string())).map_err(|problem| self.refuse(problem))
    }

    async fn proved(&self, deployed: Deployed) -> Result<Deployed, String> {
        let proved = self.gate.pass(deployed).await.map_err(|problem| self.refuse(problem))?;
        // Its probation begins now.
        Ok(Deployed { since: now(), ..proved })
    }

    fn refuse(&self, problem: String) -> String {
        self.metrics.policy_changed("refused");
        warn!(problem, "refused a policy; the active one stays");
        problem
    }

    fn activate(&self, deployed: Deployed) {
        let mut lineup = self.lineup.lock();
        (lineup.problem, lineup.refusal) = (None, None);
        // A deployment that is tried twice must not cost the operator the way back.
        if lineup.previous.is_some() && deployed.policy.info() == lineup.active.policy.info() {
            return self.keep_active(&mut lineup);
        }
        self.metrics.policy_changed("loaded");
        info!(policy = %deployed.policy.info(), settings = deployed.candidate.settings_name(), "activated a policy");
        let has_passed = now().saturating_sub(lineup.active.since) >= self.terms.probation_s.into();
        let active = lineup.active.clone();
        let before = lineup.previous.replace(active);
        lineup.proven = lineup.proven.take().or(before).filter(|_| !has_passed);
        self.put_in_charge(&mut lineup, deployed);
        self.save(&mut lineup);
    }

    fn keep_active(&self, lineup: &mut Lineup) {
        info!("the policy is unchanged");
        if lineup.has_adopted {
            self.save(lineup);
        }
    }

    /// With a previous policy to go back to, it is on probation for as long as it is new.
    pub(super) fn put_in_charge(&self, lineup: &mut Lineup, deployed: Deployed) {
        match lineup.previous {
            Some(_) => self.observed.probation.begin(deployed.policy.clone(), deployed.since, self.terms),
            None => self.observed.probation.end(),
        }
        self.observed.engine.swap(deployed.policy.clone());
        if let Some(reads_cell) = deployed.plainly_reads_cell() {
            self.state.pcf.set_policy_reads_cell(reads_cell);
        }
        self.activations.send_replace(());
        self.observed.shadow.load().iter().for_each(|shadow| shadow.restart_count());
        lineup.active = deployed;
    }
}

pub(super) fn not_active(problem: &str) -> String {
    format!("the configured policy is not active: {problem}")
}
