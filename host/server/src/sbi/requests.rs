//! The way of one request: shed it or read it, fetch its sessions, carry it out, commit.

use std::{collections::VecDeque, num::NonZeroU32, sync::Arc, time::Duration};

use arpeggio_engine::model::{Arrival, Session};
use arpeggio_pcf::{Message, Operation, ProblemDetails, Reply, Request};
use parking_lot::Mutex;
use tracing::{debug, info, warn};

use super::overload::Backlog;
use crate::{
    common::now,
    outbound::{Notifier, Upstream},
    state::{CommitOutcome, Deadline, Durability, Fetched, State},
};

const MAX_POSTPONED: usize = 100_000;
const RETRY: Duration = Duration::from_millis(250);

pub(crate) struct Service {
    state: Arc<State>,
    notifier: Arc<Notifier>,
    upstream: Option<Upstream>,
    pub(super) backlog: Backlog,
    /// The paths of deletes whose session was out of reach. Peers do not repeat one, so we do.
    postponed: Mutex<VecDeque<String>>,
}

pub(super) enum Handled<'a> {
    Here(Reply),
    /// It is for the core's own PCF. An emergency comes with our refusal, for if that does not answer.
    Not(&'a Upstream, Option<Box<Reply>>),
}

impl Service {
    pub(crate) fn new(
        state: Arc<State>,
        notifier: Arc<Notifier>,
        upstream: Option<Upstream>,
        max_pending: NonZeroU32,
    ) -> Self {
        Self { state, notifier, upstream, backlog: Backlog::new(max_pending), postponed: Mutex::default() }
    }

    /// Its rank under overload, unless it could be about an emergency.
    pub(super) fn preclassify(&self, message: &Message) -> Option<u8> {
        self.state.pcf.preclassify(message)
    }

    pub(super) async fn handle(&self, message: &Message<'_>, operation: Option<Operation>) -> Handled<'_> {
        let (pcf, upstream) = (&self.state.pcf, self.upstream.as_ref());
        if let Some(upstream) = upstream.filter(|upstream| upstream.owns(message)) {
            return Handled::Not(upstream, None);
        }
        let request_deadline = Deadline::from_now();
        loop {
            let mut fetched = Fetched::default();
            let read = self.read(message, operation, request_deadline, &mut fetched).await;
            if let Some(upstream) = upstream.filter(|upstream| upstream.may_own(message, &read)) {
                return Handled::Not(upstream, read.err().filter(|refusal| refusal.refuses_emergency));
            }
            let request = match read {
                Ok(request) => request,
                Err(refusal) => {
                    return Handled::Here(logged(message, operation, refusal.refuses_emergency, *refusal));
                }
            };
            let durability = durability(&request, operation);
            let Some(_turn) = self.backlog.turn(&request).await else { return Handled::Here(overloaded()) };
            let mut reply = pcf.carry_out(request);
            let reply = match self.notifier.commit(reply.take_effects(), durability, request_deadline).await {
                CommitOutcome::Stands => reply,
                CommitOutcome::Undone => continue,
                CommitOutcome::Unsaved => self.withdraw(message, reply),
            };
            return Handled::Here(logged(message, operation, durability == Durability::Emergency, reply));
        }
    }

    /// Reads it on memory, fetches what that has shown it to depend on, and so on until nothing is new.
    async fn read(
        &self,
        message: &Message<'_>,
        operation: Option<Operation>,
        request_deadline: Deadline,
        fetched: &mut Fetched,
    ) -> Result<Request, Box<Reply>> {
        let (state, pcf) = (&self.state, &self.state.pcf);
        let _waiting = state.is_cache().then(|| self.backlog.join());
        let mut read = loop {
            let (read, lookup_keys) = if state.is_cache() {
                pcf.read_with_lookup_keys(message)
            } else {
                (pcf.read(message), Vec::new())
            };
            let is_emergency = read.as_ref().is_ok_and(Request::is_emergency);
            let held = fetched.sessions();
            state.fetch(lookup_keys, request_deadline.short_if(is_emergency), fetched).await;
            // What it was refused for lack of may have been brought in by another task, and so is no news.
            let is_in_doubt = read.is_err() && fetched.sessions() > held;
            if !fetched.has_news && !is_in_doubt {
                break read;
            }
        };
        let only_reads = matches!(operation, Some(Operation::GetSmPolicy | Operation::GetAppSession));
        match &mut read {
            Ok(request) if !only_reads && durability(request, operation) == Durability::Ordinary => {
                let is_refused = fetched.lacks_needed || !state.takes_ordinary_changes();
                if is_refused {
                    return Err(store_is_down().into());
                }
            }
            Ok(request) if fetched.is_incomplete && state.has_others() => pcf.doubt_binding(request),
            // A session that we do not know may still exist.
            Err(refusal)
                if operation.is_some()
                    && matches!(refusal.status, 404 | 500)
                    && (fetched.is_incomplete || !only_reads && state.may_lack_sessions()) =>
            {
                let mut postponed = self.postponed.lock();
                if is_delete(operation) && postponed.len() < MAX_POSTPONED {
                    postponed.push_back(message.path.into());
                }
                let mut down = store_is_down();
                down.refuses_emergency = refusal.refuses_emergency;
                return Err(down.into());
            }
            _ => {}
        }
        read
    }

    /// The peer never sees this reply: it would not delete what it created, nor know what has changed.
    fn withdraw(&self, message: &Message, reply: Reply) -> Reply {
        if let Some(path) = reply.header("location").and_then(|uri| uri.strip_prefix(message.api_root)) {
            let effects = self.state.pcf.handle(&post(&format!("{path}/delete"))).take_effects();
            effects.receipts.iter().for_each(|receipt| self.state.pcf.promise(receipt));
        }
        self.state.pcf.notify_instead(reply);
        store_is_down()
    }

    /// One that is still out of reach goes to the back again.
    pub(crate) async fn repeat_deletes(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RETRY).await;
            let waiting =
                if self.state.takes_ordinary_changes() { self.postponed.lock().len().min(1000) } else { 0 };
            for _ in 0..waiting {
                let path = self.postponed.lock().pop_front().unwrap_or_default();
                let delete = post(&path);
                self.handle(&delete, delete.operation()).await;
            }
        }
    }

    /// Takes the locks and the policy that a request needs, and changes nothing.
    pub(super) fn try_out(&self) {
        let pcf = &self.state.pcf;
        pcf.handle(&Message::new("GET", "/npcf-smpolicycontrol/v1/sm-policies/0", b""));
        pcf.undelivered();
        pcf.decider().engine.decide_session(&Session::sos(), Arrival::now());
    }
}

fn post(path: &str) -> Message<'_> {
    let mut message = Message::new("POST", path, b"");
    message.time = now();
    message
}

fn is_delete(operation: Option<Operation>) -> bool {
    matches!(operation, Some(Operation::DeleteSmPolicy | Operation::DeleteAppSession))
}

fn durability(request: &Request, operation: Option<Operation>) -> Durability {
    match request.is_emergency() {
        true => Durability::Emergency,
        false if is_delete(operation) => Durability::Release,
        false => Durability::Ordinary,
    }
}

/// TS 29.500 6.4.2
pub(super) fn overloaded() -> Reply {
    ProblemDetails::new(503, "NF_CONGESTION", "the PCF is overloaded, and sheds this request first").into()
}

fn store_is_down() -> Reply {
    let detail = "the PCF's store is full or out of reach, so it serves only emergencies";
    ProblemDetails::new(503, "NF_CONGESTION", detail).into()
}

pub(super) fn logged(
    message: &Message,
    operation: Option<Operation>,
    emergency: bool,
    reply: Reply,
) -> Reply {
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
