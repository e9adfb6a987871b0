use std::sync::Arc;

use arpeggio_assure::proof;
use arpeggio_engine::{BUILTIN, Candidate, Loader, Policy, Settings};
use tracing::warn;

use super::admin::PolicyStatus;
use crate::common::now;

/// A policy, and where it came from.
#[derive(Clone)]
pub(super) struct Deployed {
    pub(super) candidate: Arc<Candidate>,
    pub(super) policy: Policy,
    pub(super) since: u64,
    /// By this PCF, or by the one that stored it.
    pub(super) is_proved: bool,
}

impl Deployed {
    pub(super) fn load(candidate: Candidate, loader: &Loader) -> Result<Self, String> {
        let policy = loader.admit(&candidate).map_err(|error| format!("{candidate} {error}"))?;
        policy.warnings().iter().for_each(|warning| warn!(policy = %policy.info(), "{warning}"));
        Ok(Self { candidate: Arc::new(candidate), policy, since: now(), is_proved: false })
    }

    /// A policy names itself only once it is loaded, so this may take two tries.
    pub(super) fn load_successor(
        candidate: Candidate,
        active: &Self,
        loader: &Loader,
    ) -> Result<Self, String> {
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

    pub(super) fn has_settings(&self) -> bool {
        self.candidate.read_settings().is_ok_and(|settings| settings.json() != Settings::default().json())
    }

    pub(super) fn is_builtin(&self) -> bool {
        self.candidate.component.bytes == BUILTIN
    }

    /// Whether its answers can depend on the UE's cell, unless that takes a proof.
    pub(super) fn plainly_reads_cell(&self) -> Option<bool> {
        proof::plainly_reads_cell(&self.candidate.component.bytes)
    }

    /// Changes with the component or the settings' values, but not with a new release.
    pub(super) fn fingerprint(&self) -> String {
        let info = self.policy.info();
        format!("{} {}", if self.is_builtin() { "builtin" } else { &info.digest }, info.settings_digest)
    }

    pub(super) fn status(&self) -> PolicyStatus {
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
