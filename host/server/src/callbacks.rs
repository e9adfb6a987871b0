//! Carries the PCF's callbacks, and keeps the time for those that wait. The PCF decides what goes
//! when; each try is a task of its own.

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::{Callback, Delivery, records::Effects};
use hyper::{Method, Uri, body::Bytes};
use tracing::{info, warn};

use crate::{
    Core,
    client::{Answer, NoAnswer, Outgoing},
};

/// How often to look for callbacks that nobody is sending, and for sessions to ask about.
const SWEEP: Duration = Duration::from_millis(250);

pub(crate) fn send(core: &Arc<Core>, callbacks: Vec<Callback>) {
    for callback in callbacks {
        tokio::spawn(deliver(core.clone(), callback));
    }
}

/// Starts each callback that has had to wait, when its time comes.
pub(crate) async fn keep_time(core: Arc<Core>) {
    while !core.closing.is_cancelled() {
        // Any other would be started, find that it cannot be saved, and stay unsent.
        let only_emergencies = !core.store.takes_ordinary_changes();
        if let Some(effects) = core.pcf.next_due(crate::now(), only_emergencies) {
            commit(&core, effects);
            // Requests come first.
            tokio::task::yield_now().await;
            continue;
        }
        let wait = core.pcf.wait_ms(crate::now(), only_emergencies).map_or(SWEEP, Duration::from_millis);
        // Either way, the PCF says what is due.
        let _ = tokio::time::timeout(wait.min(SWEEP), core.has_new_waits.notified()).await;
    }
}

/// Takes over from an earlier run or a dead replica, and from a request that gave up on the store.
pub(crate) async fn sweep(core: Arc<Core>) {
    while !core.stopping.is_cancelled() {
        if core.store.exists() {
            core.repeat_releases();
            let is_running = |replica| core.store.is_running(replica);
            let abandoned = core.pcf.abandoned(core.store.is_within_reach().then_some(&is_running));
            if !abandoned.is_empty() {
                info!(sessions = abandoned.len(), "resuming callbacks");
            }
            abandoned.into_iter().for_each(|effects| commit(&core, effects));
        }
        if core.store.takes_ordinary_changes() {
            core.pcf.tidy(crate::now()).into_iter().for_each(|effects| commit(&core, effects));
        }
        tokio::time::sleep(SWEEP).await;
    }
}

/// If it is undone, the session's record says again what is left to do.
fn commit(core: &Arc<Core>, effects: Effects) {
    let core = core.clone();
    tokio::spawn(async move { core.commit_own(effects, Default::default).await });
}

async fn deliver(core: Arc<Core>, mut callback: Callback) {
    let outgoing = Outgoing {
        method: Method::POST,
        uri: &callback.uri,
        content_type: "application/json",
        body: Bytes::from(std::mem::take(&mut callback.body)),
        priority: callback.priority,
        emergency: callback.emergency,
    };
    let answer = match core.config.pcf.callback_hosts.allows(&callback.uri) {
        true => core.send(&outgoing).await,
        false => Err(NoAnswer::unsent("its host is not in `sbi.callback_hosts`")),
    };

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
    core.metrics.called_back(callback.peer, outcome);
    let Callback { session, peer: to, emergency, .. } = callback;
    let warnings = if emergency { &core.emergency_callback_warnings } else { &core.callback_warnings };
    if let Some(cause) = trouble.filter(|_| warnings.allows()) {
        // The host alone: some SMFs put the SUPI in the path.
        let peer = callback.uri.parse::<Uri>().ok().and_then(|uri| Some(uri.authority()?.to_string()));
        warn!(session, ?to, peer, emergency, cause, "a callback was not accepted");
    }
    let take_answer = || core.pcf.take_answer(&callback, delivery, crate::now());
    core.commit_own(take_answer(), take_answer).await;
}
