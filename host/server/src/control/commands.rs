//! Carries out what comes over the admin socket, a SIGHUP, and a change to the configured files.

use std::sync::Arc;

use tokio::signal::unix::Signal;
use tracing::info;

use super::{
    Deployment, Reapplier,
    admin::{Command, Request, Response, Status, Upload},
    deployment::Reason,
};
use crate::common::{POLL, Problems};

pub(crate) struct Control {
    pub(crate) deployment: Arc<Deployment>,
    pub(crate) reapplier: Reapplier,
    pub(crate) problems: Arc<Problems>,
}

impl Control {
    pub(super) async fn carry_out(&self, request: Request) -> Response {
        let (deployment, state, mut warnings) = (&self.deployment, &self.deployment.state, Vec::new());
        // So that a rollback undoes the last load on any replica, and a status shows it.
        state.exchange_global_records().await;
        if matches!(request.command, Command::Rollback) {
            deployment.gate.call_off();
        }
        // Neither a status nor a switch waits for a proof.
        if !(deployment.gate.is_proving()
            && matches!(request.command, Command::Status | Command::Switch { .. }))
        {
            deployment.adopt_stored().await;
        }
        match request.command {
            Command::Status => {}
            Command::Load(Upload::Configured) => deployment.reload(Reason::Asked).await?,
            Command::Load(upload) => deployment.load(upload).await?,
            Command::Shadow(upload) => deployment.shadow(upload).await?,
            Command::Promote => {
                warnings.extend(deployment.status().2.filter(|shadow| shadow.faults > 0).map(|shadow| {
                    let (faults, compared) = (shadow.faults, shadow.compared);
                    format!("as a shadow it faulted in {faults} of {compared} decisions; `arpeggio policy rollback` goes back")
                }));
                deployment.promote().await?;
            }
            Command::Discard => deployment.discard().map(drop)?,
            Command::Rollback => deployment.rollback().await?,
            Command::Switch { name, on } => {
                warnings.extend(self.doubt_switch(&name).filter(|_| !on));
                state.global_records.set_switch(&name, on)?;
            }
        }
        state.exchange_global_records().await;
        deployment.take_edits().await;
        let mut reapplied = None;
        if request.reapply {
            let (done, has_gaps) = self.reapplier.run().await;
            warnings.extend(
                has_gaps.then(|| "some sessions were out of reach; use --reapply again later".into()),
            );
            reapplied = Some(done);
        }

        let ((active, previous, shadow), counts) = (deployment.status(), state.counts().await);
        Ok(Status {
            active,
            previous,
            shadow,
            switches: deployment.observed.engine.switches(),
            sessions: counts.sessions,
            emergency_sessions: counts.emergency_sessions,
            app_sessions: counts.app_sessions,
            problems: self.problems.all(),
            warnings,
            reapplied,
        })
    }

    /// Turning off a switch that nobody knows is most likely a slip.
    fn doubt_switch(&self, name: &str) -> Option<String> {
        let engine = &self.deployment.observed.engine;
        let (on, is_declared) = (engine.switches(), engine.active().info().switches.contains(name));
        let still_on = Some(Vec::from_iter(on.iter()).join("`, `")).filter(|names| !names.is_empty());
        let still_on = still_on.map(|names| format!("; still on: `{names}`")).unwrap_or_default();
        (!is_declared && !on.contains(name)).then(|| {
            format!("the switch `{name}` was not on, and the active policy does not declare it{still_on}")
        })
    }

    pub(crate) async fn watch_files(self: Arc<Self>, mut hangup: Signal) {
        let configured = &self.deployment.configured;
        let (mut files, mut edits) = (configured.files.clone(), configured.edits.clone());
        loop {
            let is_asked = tokio::time::timeout(POLL, hangup.recv()).await.is_ok();
            if files.has_changed().await || is_asked {
                info!(on = if is_asked { "SIGHUP" } else { "a changed file" }, "reloading the policy");
                files.mark_as_used();
                // A refusal is logged and shown by `policy status`.
                let _ = self.deployment.reload(if is_asked { Reason::Asked } else { Reason::Touched }).await;
            }
            if let Some((file, _)) = &mut edits
                && file.has_changed().await
            {
                self.deployment.take_edits().await;
            }
        }
    }
}
