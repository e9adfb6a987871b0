//! The way of one request: catch up with the store, read, wait for a turn, carry out, commit.

use std::sync::Arc;

use arpeggio_pcf::{Message, Operation, ProblemDetails, Reply, Request};
use tracing::{debug, info, warn};

use crate::{
    Core,
    commit::{Fate, Need},
    store::Patience,
};

pub(crate) async fn handle(core: &Arc<Core>, message: &Message<'_>, operation: Option<Operation>) -> Reply {
    let patience = Patience::from_now();
    loop {
        let request = match read(core, message, operation, patience).await {
            Ok(request) => request,
            Err(refusal) => return logged(message, operation, refusal.refuses_emergency, *refusal),
        };
        let need = need(&request, message, operation);
        let Some(_turn) = core.backlog.turn(&request).await else {
            // TS 29.500 6.4.2
            let detail = "the PCF is overloaded, and sheds this request first";
            return ProblemDetails::new(503, "NF_CONGESTION", detail).into();
        };
        let mut reply = core.pcf.carry_out(request);
        let reply = match core.commit(reply.take_effects(), need, patience).await {
            Fate::Stands => reply,
            Fate::Undone => continue,
            Fate::Unsaved => withdraw(core, message, reply),
        };
        return logged(message, operation, need == Need::Emergency, reply);
    }
}

/// Only a request that has been read shows whether it is an emergency, and it may be about a
/// session that another replica has just made. So each waits briefly first, and most wait on.
async fn read(
    core: &Core,
    message: &Message<'_>,
    operation: Option<Operation>,
    patience: Patience,
) -> Result<Request, Box<Reply>> {
    let mut is_current = core.store.catch_up(patience.short_if(true)).await;
    let mut read = core.pcf.read(message);
    if !is_current && !read.as_ref().is_ok_and(Request::is_emergency) {
        is_current = core.store.catch_up(patience).await;
        read = if is_current { core.pcf.read(message) } else { read };
    }
    let only_reads = matches!(operation, Some(Operation::GetSmPolicy | Operation::GetAppSession));
    let must_be_saved = |request| !only_reads && need(request, message, operation) == Need::Ordinary;
    let is_refused = match &read {
        Ok(request) => (!is_current || core.store.is_full()) && must_be_saved(request),
        // A session that we do not know may still exist.
        Err(refusal) => !is_current && operation.is_some() && matches!(refusal.status, 404 | 500),
    };
    if is_refused { Err(store_is_down().into()) } else { read }
}

fn need<'a>(request: &Request, message: &Message<'a>, operation: Option<Operation>) -> Need<'a> {
    match operation {
        _ if request.is_emergency() => Need::Emergency,
        Some(Operation::DeleteSmPolicy | Operation::DeleteAppSession) => Need::Release(message.path),
        _ => Need::Ordinary,
    }
}

/// The peer never sees this reply: it would not delete what it created, nor know what has changed.
fn withdraw(core: &Core, message: &Message, reply: Reply) -> Reply {
    if let Some(path) = reply.header("location").and_then(|uri| uri.strip_prefix(message.api_root)) {
        core.delete(&format!("{path}/delete"));
    }
    core.pcf.notify_instead(reply);
    store_is_down()
}

fn store_is_down() -> Reply {
    ProblemDetails::new(
        503,
        "NF_CONGESTION",
        "the PCF's store is full or out of reach, so it serves only emergencies",
    )
    .into()
}

fn logged(message: &Message, operation: Option<Operation>, emergency: bool, reply: Reply) -> Reply {
    let (operation, status, cause) =
        (operation.map_or("unknown", Operation::name), reply.status, reply.cause.as_deref());
    if emergency {
        let resource =
            reply.header("location").map_or(message.path, |uri| uri.trim_start_matches(message.api_root));
        if status < 400 {
            info!(operation, status, resource, "answered an emergency request");
        } else {
            let member = reply.wrong_member.as_deref();
            warn!(operation, status, cause, member, resource, "refused an emergency request");
        }
        // The place alone: the reason may quote an identity.
        reply
            .ignored
            .iter()
            .for_each(|flaw| warn!(operation, member = flaw.pointer, "ignored a wrong member"));
    } else {
        debug!(operation, status, cause, "answered");
    }
    reply
}
