//! The policy that decides from the first request on. A start never waits for a proof.

use std::sync::Arc;

use arpeggio_engine::{Candidate, SignedFile};
use tracing::{error, info};

use super::{
    admin::Upload,
    deployed::Deployed,
    deployment::{Deployment, not_active},
};
use crate::common::now;

impl Deployment {
    pub(crate) async fn start(self: &Arc<Self>) {
        let (stored, files) =
            (self.stored_if_proved().filter(|_| self.gate.is_required), self.lineup.lock().files.clone());
        // Files that are as the store knows them give way to its policy, and so need no proof.
        if !self.gate.is_required
            || stored.as_ref().is_some_and(|(configured, _)| files.is_none() || *configured == files)
        {
            return self.adopt_stored().await;
        } else if files.is_none() {
            return;
        }

        // The stored policies are adopted only once the configured one has passed or failed.
        let changing = self.changing.clone().lock_owned().await;
        let builtin = Candidate::new(SignedFile::builtin(), None);
        let mut stand_in = Err(String::new());
        for candidate in stored.map(|(_, candidate)| candidate).into_iter().chain([builtin]) {
            if stand_in.is_err() {
                stand_in = self.admit(Upload::Candidate(candidate)).await;
            }
        }
        let Ok(stand_in) = stand_in else { return };
        let configured = {
            let mut lineup = self.lineup.lock();
            let configured = lineup.active.clone();
            (lineup.files, lineup.configured, lineup.refusal) =
                (None, None, Some(not_active("it is being proved")));
            self.put_in_charge(&mut lineup, stand_in);
            configured
        };
        let this = self.clone();
        tokio::spawn(async move {
            let (passed, _changing) = (this.gate.pass(configured).await, changing);
            let mut lineup = this.lineup.lock();
            lineup.refusal = passed.as_ref().err().map(|problem| not_active(problem));
            match passed {
                Ok(proved) => {
                    info!(policy = %proved.policy.info(), "activated a policy");
                    (lineup.files, lineup.configured) = (files.clone(), files);
                    this.put_in_charge(&mut lineup, Deployed { since: now(), ..proved });
                }
                Err(problem) => error!(
                    problem,
                    "the stored or the built-in policy decides until the configured one is fixed"
                ),
            }
        });
    }
}
