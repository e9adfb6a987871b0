//! A PCF's procedures for emergency and IMS sessions: N7 (TS 29.512) and N5 (TS 29.514).
//!
//! Messages go in and messages come out. There is no socket and no clock here, so any HTTP stack
//! can carry them, and so can a simulator. A [`Pcf`] can be shared between threads.
//!
//! ```
//! use arpeggio_engine::{BUILTIN, Engine, Loader, Settings};
//! use arpeggio_pcf::{Message, Pcf};
//!
//! let loader = Loader::new(Default::default())?;
//! let engine = Engine::new(loader.load(BUILTIN, &Settings::default())?);
//! let pcf = Pcf::new(engine, loader.config().network.clone(), Default::default());
//!
//! let body = br#"{"supi": "imsi-001010000004711", "dnn": "sos", "pduSessionId": 3, "pduSessionType": "IPV4",
//!     "sliceInfo": {"sst": 1}, "notificationUri": "http://127.0.0.1:7790/smf"}"#;
//! let reply = pcf.handle(&Message::new("POST", "/npcf-smpolicycontrol/v1/sm-policies", body));
//! assert_eq!(reply.status, 201);
//! // Send the reply, then each of `reply.callbacks`, and tell `pcf.answered` how each went.
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[doc(hidden)]
pub mod journal;

mod addresses;
mod allow_list;
mod association;
mod config;
mod decide;
mod delivery;
mod message;
mod n5;
mod n7;
mod reapply;
mod request;
mod rules;
mod table;
mod tidy;

use std::{collections::VecDeque, ops::Range};

use arpeggio_engine::{Engine, Network};
pub use arpeggio_sbi::{BitRate, common::ProblemDetails};
use parking_lot::Mutex;

pub use self::{
    allow_list::AllowList,
    config::{Config, Destinations, FiveQis, RuleDefaults},
    decide::Decide,
    delivery::{Callback, Delivery, Peer},
    message::{MAX_BODY, Message, Operation, Reply},
    reapply::Reapplied,
    request::Request,
    table::Counts,
};
use self::{
    association::Association,
    delivery::{Post, Round},
    journal::{Before, Effects, Journal},
    request::Action,
    table::{Entry, Table},
    tidy::Walk,
};

/// The PDU sessions and application sessions of one PCF.
#[derive(Debug)]
pub struct Pcf<D = Engine> {
    decider: D,
    network: Network,
    config: Config,
    table: Table,
    ids: Mutex<Ids>,
    journal: Option<Journal>,
    post: Post,
    walk: Mutex<Walk>,
}

#[derive(Debug)]
struct Ids {
    supplied: VecDeque<Range<u64>>,
    next_own: u64,
}

impl<D: Decide> Pcf<D> {
    /// A PCF without sessions.
    pub fn new(decider: D, network: Network, config: Config) -> Self {
        let ids = Mutex::new(Ids { supplied: VecDeque::new(), next_own: config.first_id.max(1) });
        Self {
            decider,
            network,
            config,
            table: Table::default(),
            ids,
            journal: None,
            post: Post::default(),
            walk: Mutex::default(),
        }
    }

    /// What it asks for decisions.
    pub fn decider(&self) -> &D {
        &self.decider
    }

    /// How many sessions it holds.
    pub fn counts(&self) -> Counts {
        self.table.counts()
    }

    /// Reads a message and carries it out.
    pub fn handle(&self, message: &Message) -> Reply {
        self.read(message).map_or_else(Reply::from, |request| self.carry_out(request))
    }

    /// Carries out a request that [`Pcf::read`] gave. What is refused changes nothing.
    pub fn carry_out(&self, request: Request) -> Reply {
        let Request { action, envelope, ignored, .. } = request;
        self.expire(envelope.arrival.time);
        let round = self.round(envelope.arrival.time, true);
        let mut reply = match action {
            Action::CreateSmPolicy(create) => {
                self.create_sm_policy(*create, &envelope, &round).unwrap_or_else(Reply::from)
            }
            Action::GetSmPolicy(entry) => live(&mut entry.lock())
                .map_or_else(Reply::from, |association| self.get_sm_policy(association)),
            Action::UpdateSmPolicy(entry, update) => {
                self.update_sm_policy(&entry, *update, &envelope, &round)
            }
            Action::DeleteSmPolicy(entry) => self.on_entry(&entry, &round, |association| {
                live(association)?.end(&envelope);
                Ok(Reply::empty(204))
            }),
            Action::CreateAppSession(entry, create) => self.on_entry(&entry, &round, |association| {
                self.create_app_session(association, *create, &envelope)
            }),
            Action::GetAppSession(entry, id) => entry.lock().get_app_session(id).unwrap_or_else(Reply::from),
            Action::OnAppSession(entry, id, action) => self.on_entry(&entry, &round, |association| {
                self.on_app_session(association, id, action, &envelope)
            }),
        };
        if self.post.pace.is_none() {
            let retries = std::iter::from_fn(|| self.next_due(envelope.arrival.time, false)).take(2);
            reply.callbacks.extend(retries.flat_map(|effects| effects.callbacks));
        }
        reply.ignored.extend(ignored);
        reply
    }

    fn on_entry(
        &self,
        entry: &Entry,
        round: &Round,
        procedure: impl FnOnce(&mut Association) -> Result<Reply, ProblemDetails>,
    ) -> Reply {
        let answer = |association: &mut Association| procedure(association).unwrap_or_else(Reply::from);
        let (reply, effects) = self.change(entry, round, answer, |reply| reply.status < 300);
        reply.causing(effects)
    }

    /// Every procedure on a session goes through here. `has_changed` tells from its outcome
    /// whether there is anything to save and to send.
    fn change<T>(
        &self,
        entry: &Entry,
        round: &Round,
        procedure: impl FnOnce(&mut Association) -> T,
        has_changed: impl FnOnce(&T) -> bool,
    ) -> (T, Effects) {
        self.table.change(entry, |association| {
            let before = self.journal.as_ref().map(|journal| (journal, Before::of(association)));
            let was_behind = association.open_outbox();
            let outcome = procedure(association);
            if !has_changed(&outcome) {
                if !was_behind {
                    association.close_outbox();
                }
                return (outcome, Effects::default());
            }
            let callbacks = association.dispatch(round);
            let receipts =
                Vec::from_iter(before.map(|(journal, before)| journal.note(entry, association, before)));
            (outcome, Effects { callbacks, receipts })
        })
    }

    /// Forgets a few of the sessions that have lingered long enough. Every request calls it, so
    /// they go faster than they come.
    fn expire(&self, now: u64) {
        for entry in std::iter::from_fn(|| self.table.next_expired(now)).take(2) {
            self.table.change(&entry, |association| {
                if association.ended.is_some() && !std::mem::take(&mut association.apps).is_empty() {
                    self.journal.as_ref().map(|journal| journal.note(&entry, association, Before::default()));
                }
            });
        }
    }

    /// Positive and decimal: Kamailio tests an id with `> 0`.
    fn new_id(&self) -> u64 {
        let mut ids = self.ids.lock();
        ids.supplied.pop_front_if(|block| block.is_empty());
        ids.supplied.front_mut().and_then(Iterator::next).unwrap_or_else(|| {
            let id = ids.next_own;
            ids.next_own = id.wrapping_add(1);
            id
        })
    }
}

fn live(association: &mut Association) -> Result<&mut Association, ProblemDetails> {
    if association.ended.is_none() { Ok(association) } else { Err(n7::not_found()) }
}

/// For what a record leaves out.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
