//! The active and the previous policy as the store has them, for a restart and for other replicas.

use std::sync::Arc;

use arpeggio_engine::{Candidate, SignedFile};
use serde::{Deserialize, Serialize};
use tracing::{error, info};

use super::{Deployed, NO_SETTINGS, State, not_active};
use crate::{Core, admin::Upload};

#[derive(Serialize, Deserialize)]
struct Stored {
    /// Which policy the configuration named at the time.
    configured: Option<String>,
    active: Kept,
    previous: Option<Kept>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    proven: Option<Kept>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Kept {
    /// `None` is the built-in one of whichever release reads it.
    component: Option<SignedFile>,
    settings: Option<SignedFile>,
    since: u64,
}

/// Takes up what other replicas store, and what a store has that was out of reach at start.
pub(crate) async fn follow(core: Arc<Core>) {
    core.store.read(false).await;
    loop {
        core.adopt_stored().await;
        core.store.has_policy.notified().await;
    }
}

impl Core {
    pub(super) fn save(&self, state: &mut State) {
        if !self.store.exists() {
            return;
        }
        let (active, previous) = (Kept::of(&state.active), state.previous.as_ref().map(Kept::of));
        let proven = state.proven.as_ref().map(Kept::of);
        // Only a map key that is no string could fail, and it has none.
        let json =
            serde_json::to_vec(&Stored { configured: state.configured.clone(), active, previous, proven });
        let json = state.stored.insert(json.unwrap_or_default().into());
        self.store.put_policies(json.clone());
    }

    pub(crate) fn has_stored_news(&self) -> bool {
        self.store.policies() != self.deployment.state.lock().stored
    }

    pub(crate) fn adoption_problem(&self) -> Option<String> {
        let is_pending = self.store.has_been_read() && !self.deployment.state.lock().has_adopted;
        is_pending.then(|| "the stored policy is being compiled".into())
    }

    /// Makes the stored policies ours, if they are not yet.
    pub(crate) async fn adopt_stored(&self) {
        let _changing = self.deployment.changing.lock().await;
        self.adopt_latest().await;
        self.deployment.state.lock().has_adopted = true;
    }

    async fn adopt_latest(&self) {
        let (json, is_start) = {
            let mut state = self.deployment.state.lock();
            match self.store.policies() {
                Some(json) if state.stored.as_ref() != Some(&json) => {
                    (json.clone(), state.stored.replace(json).is_none())
                }
                // What stands in for a broken policy is not worth keeping.
                None if state.configured.is_some() => return self.save(&mut state),
                _ => return,
            }
        };
        if let Err(problem) = self.adopt(&json, is_start).await {
            error!(problem, "cannot use a policy from the store");
            self.deployment.state.lock().problem =
                Some(format!("a policy in the store cannot be used: {problem}"));
        }
    }

    async fn adopt(&self, json: &Arc<[u8]>, is_start: bool) -> Result<(), String> {
        let stored: Stored =
            serde_json::from_slice(json).map_err(|error| format!("its record is damaged: {error}"))?;
        let (own, configured) = {
            let state = self.deployment.state.lock();
            (state.active.clone(), state.configured.clone().filter(|_| is_start))
        };
        let differs = configured.is_some() && configured != stored.configured;
        // An empty file does not go live through a restart either.
        let is_truncated = differs
            && own.candidate.settings.is_some()
            && !own.has_settings()
            && stored.active.settings.is_some()
            && stored.configured.as_ref().is_some_and(|it| !it.ends_with(&own.policy.info().settings_digest));
        let is_reconfigured = differs && !is_truncated;
        let proven = match stored.proven {
            Some(proven) => self.revive(proven).await.ok(),
            None => None,
        };
        let (active, previous) = match is_reconfigured {
            true if stored.active.candidate() == *own.candidate => (own, stored.previous),
            true => (own, Some(stored.active)),
            false => (self.revive(stored.active).await?, stored.previous),
        };
        let previous = match previous {
            Some(previous) => Some(self.revive(previous).await),
            None => None,
        };

        let mut state = self.deployment.state.lock();
        // An automatic rollback may have come in between.
        if state.stored.as_ref() != Some(json) {
            return Ok(());
        }
        if active.policy.info() != state.active.policy.info() {
            info!(policy = %active.policy.info(), "activated a policy from the store");
            if !is_start {
                (state.problem, state.refusal) = (None, None);
            }
        }
        if is_truncated {
            state.refusal = Some(not_active(NO_SETTINGS));
        }
        (state.previous, state.proven) = (previous.clone().and_then(Result::ok), proven);
        self.put_in_charge(&mut state, active);
        if is_reconfigured {
            self.save(&mut state);
        } else {
            state.configured = stored.configured;
        }
        previous.transpose().map(drop).map_err(|problem| format!("the previous one, {problem}"))
    }

    /// Compiles it only if we do not have it, so that a rollback is quick on every replica.
    async fn revive(&self, kept: Kept) -> Result<Deployed, String> {
        let candidate = kept.candidate();
        let known = {
            let state = self.deployment.state.lock();
            state
                .previous
                .iter()
                .chain(&state.proven)
                .chain([&state.active])
                .find(|known| *known.candidate == candidate)
                .cloned()
        };
        let deployed = match known {
            Some(known) => known,
            None => self.admit(Upload::Candidate(candidate)).await?,
        };
        Ok(Deployed { since: kept.since, ..deployed })
    }
}

impl Kept {
    fn of(deployed: &Deployed) -> Self {
        let Candidate { component, settings, .. } = Candidate::clone(&deployed.candidate);
        Self { component: (!deployed.is_builtin()).then_some(component), settings, since: deployed.since }
    }

    fn candidate(&self) -> Candidate {
        Candidate::new(self.component.clone().unwrap_or_else(SignedFile::builtin), self.settings.clone())
    }
}
