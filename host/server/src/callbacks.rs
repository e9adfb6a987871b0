//! Delivers the PCF's callbacks. Each is a task of its own; the PCF keeps them in order.

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::{Callback, Delivery};
use hyper::{Method, Uri, body::Bytes};
use tracing::{info, warn};

use crate::{Core, client::Outgoing};

/// The waits before the second and the third try.
const BACK_OFF: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];

/// How often to look for callbacks that nobody is sending.
const SWEEP: Duration = Duration::from_millis(250);

pub(crate) fn send(core: &Arc<Core>, callbacks: Vec<Callback>) {
    for callback in callbacks {
        core.tasks.spawn(deliver(core.clone(), callback));
    }
}

/// Takes over from an earlier run or a dead replica, and from a request that gave up on the store.
pub(crate) async fn resume(core: Arc<Core>) {
    while core.store.exists() && !core.stopping.is_cancelled() {
        core.repeat_releases();
        let is_running = |replica| core.store.is_running(replica);
        let abandoned = core.pcf.abandoned(core.store.is_within_reach().then_some(&is_running));
        if !abandoned.is_empty() {
            info!(sessions = abandoned.len(), "resuming callbacks");
        }
        for effects in abandoned {
            let core = core.clone();
            core.tasks.clone().spawn(async move { core.commit_own(effects, Default::default).await });
        }
        tokio::time::sleep(SWEEP).await;
    }
}

async fn deliver(core: Arc<Core>, mut callback: Callback) {
    let outgoing = Outgoing {
        method: Method::POST,
        uri: &callback.uri,
        content_type: "application/json",
        body: Bytes::from(std::mem::take(&mut callback.body)),
        priority: callback.priority,
    };
    let answer = match core.config.pcf.callback_hosts.allows(&callback.uri) {
        true => try_thrice(&core, &callback, &outgoing).await,
        false => Err("its host is not in `sbi.callback_hosts`".into()),
    };

    let (delivery, outcome, trouble) = match &answer {
        Ok((status @ 200..300, body)) => (Delivery::Answered(*status, body), "delivered", None),
        Ok((status, body)) => {
            (Delivery::Answered(*status, body), "refused", Some(format!("status {status}")))
        }
        Err(cause) => (Delivery::Failed, "failed", Some(cause.clone())),
    };
    core.metrics.called_back(callback.peer, outcome);
    if let Some(cause) = trouble {
        // The host alone: some SMFs put the SUPI in the path.
        let peer = callback.uri.parse::<Uri>().ok().and_then(|uri| Some(uri.authority()?.to_string()));
        warn!(session = callback.session, to = ?callback.peer, peer, cause, "a callback was not accepted");
    }
    let take_answer = || core.pcf.take_answer(&callback, delivery, crate::now());
    core.commit_own(take_answer(), take_answer).await;
}

async fn try_thrice(
    core: &Core,
    callback: &Callback,
    outgoing: &Outgoing<'_>,
) -> Result<(u16, Bytes), String> {
    let mut answer = core.send(outgoing).await;
    for wait in BACK_OFF {
        // A notification says what shall be, so sending it twice does no harm.
        if !matches!(answer, Err(_) | Ok((408 | 429 | 500 | 502..=504, _))) {
            break;
        }
        tokio::time::sleep(wait).await;
        // If another replica has taken over, this one would come after its successors.
        if !core.pcf.is_due(callback) {
            break;
        }
        answer = core.send(outgoing).await;
    }
    answer
}
