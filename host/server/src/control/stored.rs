//! The active and the previous policy as the store has them, for a restart and for other replicas.

use std::sync::Arc;

use arpeggio_engine::{Candidate, SignedFile};
use futures_util::future::OptionFuture;
use serde::{Deserialize, Serialize};
use tracing::{error, info, warn};

use super::{
    admin::Upload,
    deployed::Deployed,
    deployment::{Deployment, Lineup, NO_SETTINGS, not_active},
};

const OUTDATED: &str = "the other replicas have replaced what these files say; update them, or run `arpeggio policy load` if they are meant";

#[derive(Serialize, Deserialize)]
struct Stored {
    /// Which policy the configuration named at the time.
    configured: Option<String>,
    active: Kept,
    previous: Option<Kept>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    proven: Option<Kept>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    outdated: Vec<String>,
    /// An automatic rollback, which every replica is to show.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    problem: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Kept {
    /// `None` is the built-in one of whichever release reads it.
    component: Option<SignedFile>,
    settings: Option<SignedFile>,
    since: u64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_proved: bool,
}

impl Deployment {
    /// Takes up what other replicas store, and what a store has that was out of reach at start.
    pub(crate) async fn follow(self: Arc<Self>) {
        self.state.global_records.until_read().await;
        loop {
            self.adopt_stored().await;
            self.state.global_records.has_policy.notified().await;
        }
    }

    pub(super) fn save(&self, lineup: &mut Lineup) {
        // It must not replace a stored policy that we have not seen yet.
        lineup.is_ahead = !lineup.has_adopted;
        if lineup.is_ahead || !self.state.is_kept() {
            return;
        }
        let stored = Stored {
            configured: lineup.configured.clone(),
            active: Kept::of(&lineup.active),
            previous: lineup.previous.as_ref().map(Kept::of),
            proven: lineup.proven.as_ref().map(Kept::of),
            outdated: lineup.outdated.clone(),
            problem: lineup.problem.clone(),
        };
        // Only a map key that is no string could fail, and it has none.
        let json = lineup.stored.insert(serde_json::to_vec(&stored).unwrap_or_default().into());
        self.state.global_records.put_policies(json.clone());
    }

    /// The store's active policy, and the fingerprint of the files that were configured beside it.
    pub(super) fn stored_if_proved(&self) -> Option<(Option<String>, Candidate)> {
        let stored: Stored = serde_json::from_slice(&self.state.global_records.policies()?).ok()?;
        stored.active.is_proved.then(|| (stored.configured, stored.active.candidate()))
    }

    /// Makes the stored policies ours, if the store has been read and they are not yet.
    pub(crate) async fn adopt_stored(&self) {
        let is_news =
            |lineup: &Lineup| !lineup.has_adopted || self.state.global_records.policies() != lineup.stored;
        if !self.state.global_records.is_read() || !is_news(&self.lineup.lock()) {
            return;
        }
        let _changing = self.changing.lock().await;
        let (json, is_start) = {
            let mut lineup = self.lineup.lock();
            if !is_news(&lineup) {
                return;
            }
            lineup.stored = self.state.global_records.policies();
            (lineup.stored.clone(), !lineup.has_adopted)
        };
        let outcome = match &json {
            Some(json) => self.adopt(json, is_start).await,
            // What stands in for a broken policy is not worth keeping.
            None => Ok(self.lineup.lock().configured.is_some()),
        };
        let mut lineup = self.lineup.lock();
        lineup.has_adopted = true;
        if outcome == Ok(true) || lineup.is_ahead {
            self.save(&mut lineup);
        }
        if let Err(problem) = outcome {
            error!(problem, "cannot use a policy from the store");
            lineup.problem = Some(format!("a policy in the store cannot be used: {problem}"));
        }
    }

    /// Returns whether ours has taken the place of the stored one.
    async fn adopt(&self, json: &Arc<[u8]>, is_start: bool) -> Result<bool, String> {
        let stored: Stored =
            serde_json::from_slice(json).map_err(|error| format!("its record is damaged: {error}"))?;
        let (own, files, is_ahead) = {
            let lineup = self.lineup.lock();
            (lineup.active.clone(), lineup.files.clone().filter(|_| is_start), lineup.is_ahead)
        };
        let differs = files.is_some() && files != stored.configured;
        // An empty file does not go live through a restart either.
        let is_truncated = own.candidate.settings.is_some()
            && !own.has_settings()
            && stored.active.settings.is_some()
            && stored.configured.as_ref().is_some_and(|it| !it.ends_with(&own.policy.info().settings_digest));
        let is_outdated =
            self.state.has_others() && files.as_ref().is_some_and(|own| stored.outdated.contains(own));
        let refusal = is_truncated
            .then_some(NO_SETTINGS)
            .or(is_outdated.then_some(OUTDATED))
            .filter(|_| differs && !is_ahead);
        let takes_over = is_ahead || differs && refusal.is_none();

        let (active, previous) = match takes_over {
            true if stored.active.candidate() == *own.candidate => (own, stored.previous),
            true => (own, Some(stored.active)),
            false => (self.gate.pass(self.revive(stored.active).await?).await?, stored.previous),
        };
        let proven =
            OptionFuture::from(stored.proven.map(|kept| self.revive(kept))).await.and_then(Result::ok);
        let previous = OptionFuture::from(previous.map(|kept| self.revive(kept))).await;

        let mut lineup = self.lineup.lock();
        // An automatic rollback may have come in between.
        if lineup.stored.as_ref() != Some(json) {
            return Ok(false);
        }
        if active.policy.info() != lineup.active.policy.info() {
            info!(policy = %active.policy.info(), "activated a policy from the store");
            lineup.refusal.take_if(|_| !is_start);
        }
        (lineup.configured, lineup.outdated) = (stored.configured, stored.outdated);
        if takes_over {
            warn!(policy = %active.policy.info(), "this PCF's policy replaces the stored one, on every replica");
            files.into_iter().for_each(|files| lineup.reconfigure(Some(files)));
        } else {
            lineup.problem = stored.problem;
        }
        if let Some(refusal) = refusal.map(not_active) {
            warn!("{refusal}");
            lineup.refusal = Some(refusal);
        }
        (lineup.previous, lineup.proven) = (previous.clone().and_then(Result::ok), proven);
        self.put_in_charge(&mut lineup, active);
        match previous {
            Some(Err(problem)) if !takes_over => Err(format!("the previous one, {problem}")),
            _ => Ok(takes_over),
        }
    }

    /// Compiles it only if we do not have it, so that a rollback is quick on every replica.
    async fn revive(&self, kept: Kept) -> Result<Deployed, String> {
        let candidate = kept.candidate();
        let known = {
            let lineup = self.lineup.lock();
            lineup
                .previous
                .iter()
                .chain(&lineup.proven)
                .chain([&lineup.active])
                .find(|known| *known.candidate == candidate)
                .cloned()
        };
        let deployed = match known {
            Some(known) => known,
            None => self.admit(Upload::Candidate(candidate)).await?,
        };
        Ok(Deployed { since: kept.since, is_proved: kept.is_proved || deployed.is_proved, ..deployed })
    }
}

impl Kept {
    fn of(deployed: &Deployed) -> Self {
        let Candidate { component, settings, .. } = Candidate::clone(&deployed.candidate);
        Self {
            component: (!deployed.is_builtin()).then_some(component),
            settings,
            since: deployed.since,
            is_proved: deployed.is_proved,
        }
    }

    fn candidate(&self) -> Candidate {
        Candidate::new(self.component.clone().unwrap_or_else(SignedFile::builtin), self.settings.clone())
    }
}
