//! Delivers the PCF's callbacks. Each is a task of its own; the PCF keeps them in order.

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::{Callback, Delivery};
use hyper::{Method, Uri, body::Bytes};
use tracing::warn;

use crate::{Core, client::Outgoing};

/// The waits before the second and the third try.
const BACK_OFF: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];

pub(crate) fn send(core: &Arc<Core>, callbacks: Vec<Callback>) {
    for callback in callbacks {
        core.tasks.spawn(deliver(core.clone(), callback));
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
    let mut answer = core.client.send(&outgoing).await;
    for wait in BACK_OFF {
        // A notification says what shall be, so sending it twice does no harm.
        if !matches!(answer, Err(_) | Ok((408 | 429 | 500 | 502..=504, _))) {
            break;
        }
        tokio::time::sleep(wait).await;
        answer = core.client.send(&outgoing).await;
    }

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
    send(&core, core.pcf.answered(callback, delivery, crate::now()));
}
