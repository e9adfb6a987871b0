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

mod allow_list;
mod association;
mod callbacks;
mod config;
mod decide;
mod lane;
mod message;
mod n5;
mod n7;
mod reapply;
mod request;
mod rules;
mod table;

use std::{collections::VecDeque, ops::Range};

use arpeggio_engine::{Engine, Network};
pub use arpeggio_sbi::{BitRate, common::ProblemDetails};
use parking_lot::Mutex;

pub use self::{
    allow_list::AllowList,
    callbacks::{Callback, Delivery, Peer},
    config::{Config, Destinations, RuleDefaults},
    decide::Decide,
    message::{MAX_BODY, Message, Operation, Reply},
    reapply::Reapplied,
    request::Request,
    table::Counts,
};
use self::{
    association::Association,
    journal::{Before, Effects, Journal},
    request::Action,
    table::{Entry, Table},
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
        Self { decider, network, config, table: Table::default(), ids, journal: None }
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

    /// Carries out a request that [`Pcf::read`] gave. One that is refused changes nothing.
    pub fn carry_out(&self, request: Request) -> Reply {
        let Request { action, envelope, ignored, .. } = request;
        self.expire(envelope.arrival.time);
        let mut reply = match action {
            Action::CreateSmPolicy(create) => {
                self.create_sm_policy(*create, &envelope).unwrap_or_else(Reply::from)
            }
            Action::GetSmPolicy(entry) => {
                self.on_entry(&entry, false, |association| Ok(self.get_sm_policy(live(association)?)))
            }
            Action::UpdateSmPolicy(entry, update) => self.on_entry(&entry, true, |association| {
                self.update_sm_policy(live(association)?, *update, &envelope)
            }),
            Action::DeleteSmPolicy(entry) => self.on_entry(&entry, true, |association| {
                live(association)?.end(&envelope);
                Ok(Reply::empty(204))
            }),
            Action::CreateAppSession(entry, create) => self.on_entry(&entry, true, |association| {
                self.create_app_session(association, *create, &envelope)
            }),
            Action::OnAppSession(entry, id, action) => {
                let writes = !matches!(action, n5::Action::Get);
                self.on_entry(&entry, writes, |association| {
                    self.on_app_session(association, id, action, &envelope)
                })
            }
        };
        reply.ignored.extend(ignored);
        reply
    }

    fn on_entry(
        &self,
        entry: &Entry,
        writes: bool,
        procedure: impl FnOnce(&mut Association) -> Result<Reply, ProblemDetails>,
    ) -> Reply {
        let answer = |association: &mut Association| procedure(association).unwrap_or_else(Reply::from);
        let (reply, effects) = self.change(entry, answer, |reply| writes && reply.status < 300);
        reply.causing(effects)
    }

    /// Every procedure on a session goes through here. `has_changed` tells from its outcome
    /// whether there is anything to save and to send.
    fn change<T>(
        &self,
        entry: &Entry,
        procedure: impl FnOnce(&mut Association) -> T,
        has_changed: impl FnOnce(&T) -> bool,
    ) -> (T, Effects) {
        self.table.change(entry, |association| {
            let before = self.journal.as_ref().map(|journal| (journal, Before::of(association)));
            let outcome = procedure(association);
            if !has_changed(&outcome) {
                return (outcome, Effects::default());
            }
            let callbacks = association.due(&self.config, self.replica());
            let receipts =
                Vec::from_iter(before.map(|(journal, before)| journal.note(entry, association, before)));
            (outcome, Effects { callbacks, receipts })
        })
    }

    /// Forgets a few of the sessions that have lingered long enough. Every request calls it, so
    /// they go faster than they come.
    fn expire(&self, now: u64) {
        for entry in std::iter::from_fn(|| self.table.next_expired(now)).take(2) {
            let forget_apps = |association: &mut Association| {
                association.ended.is_some() && !std::mem::take(&mut association.apps).is_empty()
            };
            self.change(&entry, forget_apps, |&had_any| had_any);
        }
    }

    fn replica(&self) -> u64 {
        self.journal.as_ref().map_or(0, |journal| journal.replica)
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
