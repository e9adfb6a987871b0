//! Carries the PCF's callbacks, and keeps the time for those that wait. The PCF decides what goes
//! when; each try is a task of its own.

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::{
    AllowList, Callback, Delivery, Peer,
    records::{Effects, Receipt},
};
use hyper::{Method, Uri, body::Bytes};
use tokio::sync::Notify;
use tracing::{info, warn};

use super::client::{Answer, Client, NoAnswer, Outgoing};
use crate::{
    common::{OncePerSecond, now},
    state::{CommitOutcome, Deadline, Durability, State},
    telemetry::Metrics,
};

/// How often to look for callbacks that nobody is sending, and for sessions to ask about.
const SWEEP: Duration = Duration::from_millis(250);

pub(crate) struct Notifier {
    state: Arc<State>,
    client: Arc<Client>,
    hosts: AllowList,
    metrics: Arc<Metrics>,
    has_new_waits: Notify,
    /// About ordinary traffic, and about emergencies.
    warnings: (OncePerSecond, OncePerSecond),
}

impl Notifier {
    pub(crate) fn new(
        state: Arc<State>,
        client: Arc<Client>,
        hosts: AllowList,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self { state, client, hosts, metrics, has_new_waits: Notify::new(), warnings: Default::default() }
    }

    /// Saves a change, and sends its callbacks if it stands.
    pub(crate) async fn commit(
        self: &Arc<Self>,
        effects: Effects,
        durability: Durability,
        request_deadline: Deadline,
    ) -> CommitOutcome {
        if self.state.pcf.has_new_waits() {
            self.has_new_waits.notify_one();
        }
        let outcome = self.state.save(&effects.receipts, durability, request_deadline).await;
        if outcome == CommitOutcome::Stands {
            effects.callbacks.into_iter().for_each(|callback| self.send(callback));
        }
        outcome
    }

    /// For a change that no request waits for. `again` makes it anew if it is undone.
    pub(crate) async fn commit_own(self: &Arc<Self>, mut effects: Effects, again: impl Fn() -> Effects) {
        loop {
            let durability = if effects.receipts.iter().any(Receipt::is_urgent) {
                Durability::Urgent
            } else {
                Durability::Ordinary
            };
            if self.commit(effects, durability, Deadline::from_now()).await != CommitOutcome::Undone {
                return;
            }
            effects = again();
        }
    }

    /// Starts each callback that has had to wait, when its time comes.
    pub(crate) async fn keep_time(self: Arc<Self>) {
        loop {
            // Any other would be started, find that it cannot be saved, and stay unsent.
            let (pcf, only_emergencies) = (&self.state.pcf, !self.state.takes_ordinary_changes());
            if let Some(effects) = pcf.next_due(now(), only_emergencies) {
                self.start(effects);
                // Requests come first.
                tokio::task::yield_now().await;
                continue;
            }
            let wait = pcf.wait_ms(now(), only_emergencies).map_or(SWEEP, Duration::from_millis);
            // Either way, the PCF says what is due.
            let _ = tokio::time::timeout(wait.min(SWEEP), self.has_new_waits.notified()).await;
        }
    }

    /// Takes over from an earlier run or a dead replica, and from a request that gave up on the store.
    pub(crate) async fn sweep(self: Arc<Self>) {
        let (state, pcf) = (&self.state, &self.state.pcf);
        loop {
            let (others, is_open) = (state.others(), state.takes_ordinary_changes());
            let runs = |replica| others.as_ref().is_none_or(|others| others.iter().any(|it| it.0 == replica));
            let abandoned =
                if state.is_kept() { pcf.abandoned(is_open.then_some(&runs)) } else { Vec::new() };
            if !abandoned.is_empty() {
                info!(sessions = abandoned.len(), "resuming callbacks");
            }
            let questions = if is_open { pcf.tidy(now()) } else { Vec::new() };
            abandoned.into_iter().chain(questions).for_each(|effects| self.start(effects));
            self.has_new_waits.notify_one();
            tokio::time::sleep(SWEEP).await;
        }
    }

    /// If it is undone, the session's record says again what is left to do.
    fn start(self: &Arc<Self>, effects: Effects) {
        let notifier = self.clone();
        tokio::spawn(async move { notifier.commit_own(effects, Default::default).await });
    }

    fn send(self: &Arc<Self>, callback: Callback) {
        tokio::spawn(self.clone().deliver(callback));
    }

    async fn deliver(self: Arc<Self>, mut callback: Callback) {
        let outgoing = Outgoing {
            method: callback.method().parse().unwrap_or(Method::POST),
            uri: &callback.uri,
            content_type: "application/json",
            body: Bytes::from(std::mem::take(&mut callback.body)),
            priority: callback.priority,
            emergency: callback.emergency,
        };
        // The BSF is the operator's own choice.
        let is_for_bsf = callback.peer == Peer::Bsf;
        let may_go = |uri: &str| is_for_bsf && uri == callback.uri || self.hosts.allows(uri);
        let answer = self.client.send(&outgoing, may_go).await;

        if let Ok(Answer { moved_to: Some(uri), .. }) | Err(NoAnswer { moved_to: Some(uri), .. }) = &answer {
            callback.redirected(uri);
        }
        if let Ok(Answer { location: Some(location), .. }) = &answer
            && is_for_bsf
        {
            callback.names_binding(location);
        }
        let delivery = match &answer {
            Ok(Answer { status: status @ 300.., retry_after: Some(seconds), .. }) => {
                Delivery::Postponed(*status, *seconds)
            }
            Ok(Answer { status, body, .. }) => Delivery::Answered(*status, body),
            Err(NoAnswer { may_have_arrived: true, .. }) => Delivery::Failed,
            Err(_) => Delivery::Unsent,
        };
        let (outcome, trouble) = match &answer {
            Ok(Answer { status: 200..300, .. }) => ("delivered", None),
            Ok(Answer { status, .. }) => ("refused", Some(format!("status {status}"))),
            Err(NoAnswer { cause, .. }) => ("failed", Some(cause.clone())),
        };
        self.metrics.called_back(callback.peer, outcome);
        let Callback { session, peer: to, emergency, .. } = callback;
        let warnings = if emergency { &self.warnings.1 } else { &self.warnings.0 };
        if let Some(cause) = trouble.filter(|_| warnings.allows()) {
            // The host alone: some SMFs put the SUPI in the path.
            let peer = callback.uri.parse::<Uri>().ok().and_then(|uri| Some(uri.authority()?.to_string()));
            warn!(session, ?to, peer, emergency, cause, "a callback was not accepted");
        }
        let take_answer = || self.state.pcf.take_answer(&callback, delivery, now());
        self.commit_own(take_answer(), take_answer).await;
    }
}
