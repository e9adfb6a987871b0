//! `engine.require_proof`: a policy that is not proved does not get in.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use arpeggio_assure::proof::{self, Effort, Failure, Status};
use tracing::info;

use super::deployed::Deployed;

/// As `arpeggio check` has by default.
const TIMEOUT: Duration = Duration::from_secs(100);

/// It is used under `Deployment::changing`, and so for one proof at a time.
pub(super) struct Gate {
    pub(super) is_required: bool,
    is_proving: Arc<AtomicBool>,
}

impl Gate {
    pub(super) fn new(is_required: bool) -> Self {
        Self { is_required, is_proving: Arc::default() }
    }

    pub(super) fn is_proving(&self) -> bool {
        self.is_proving.load(Relaxed)
    }

    /// Ends the proof that is under way, and so refuses its policy.
    pub(super) fn call_off(&self) {
        self.is_proving.store(false, Relaxed);
    }

    pub(super) async fn pass(&self, deployed: Deployed) -> Result<Deployed, String> {
        if !self.is_required || deployed.is_proved {
            return Ok(deployed);
        }
        info!(policy = %deployed.policy.info(), "proving a policy");
        let (policy, is_proving) = (deployed.policy.clone(), self.is_proving.clone());
        is_proving.store(true, Relaxed);
        let prove =
            move || proof::check(&policy, &Effort { timeout: TIMEOUT, watch: &|_| is_proving.load(Relaxed) });
        let proof = tokio::task::spawn_blocking(prove).await;
        self.call_off();
        let why = match proof {
            Ok(proof) if proof.status == Status::Proved => {
                return Ok(Deployed { is_proved: true, ..deployed });
            }
            Ok(proof) => match proof.findings.first() {
                Some(Failure { request, by, when, .. }) => {
                    let such = if when.is_empty() { request.to_string() } else { when.join(", ") };
                    format!("for {such}: {}", by.problem().unwrap_or_default())
                }
                None => proof.cause.unwrap_or_default(),
            },
            Err(error) => error.to_string(),
        };
        Err(format!(
            "{} is not proved, as `engine.require_proof` asks: {why}; `arpeggio check` says more",
            deployed.candidate
        ))
    }
}
