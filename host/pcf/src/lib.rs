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

mod association;
mod callbacks;
mod config;
mod decide;
mod message;
mod n5;
mod n7;
mod reapply;
mod request;
mod rules;
mod table;

use std::sync::atomic::{AtomicU64, Ordering};

use arpeggio_engine::{Engine, Network};
pub use arpeggio_sbi::{BitRate, common::ProblemDetails};

use self::{
    association::Association,
    request::Action,
    table::{Entry, Table},
};
pub use self::{
    callbacks::{Callback, Delivery, Peer},
    config::{Config, Destinations, RuleDefaults},
    decide::Decide,
    message::{MAX_BODY, Message, Operation, Reply},
    reapply::Reapplied,
    request::Request,
    table::Counts,
};

/// The PDU sessions and application sessions of one PCF.
#[derive(Debug)]
pub struct Pcf<D = Engine> {
    decider: D,
    network: Network,
    config: Config,
    table: Table,
    next_id: AtomicU64,
}

impl<D: Decide> Pcf<D> {
    /// A PCF without sessions.
    pub fn new(decider: D, network: Network, config: Config) -> Self {
        let next_id = AtomicU64::new(config.first_id.max(1));
        Self { decider, network, config, table: Table::default(), next_id }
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
        self.table.expire(envelope.arrival.time);
        let mut reply =
            match action {
                Action::CreateSmPolicy(create) => {
                    self.create_sm_policy(*create, &envelope).unwrap_or_else(Reply::from)
                }
                Action::GetSmPolicy(entry) => {
                    self.on_session(&entry, |association| Ok(self.get_sm_policy(association)))
                }
                Action::UpdateSmPolicy(entry, update) => self
                    .on_session(&entry, |association| self.update_sm_policy(association, *update, &envelope)),
                Action::DeleteSmPolicy(entry) => self.on_session(&entry, |association| {
                    association.end(&envelope);
                    Ok(Reply::empty(204))
                }),
                Action::CreateAppSession(entry, create) => self
                    .on_entry(&entry, |association| self.create_app_session(association, *create, &envelope)),
                Action::OnAppSession(entry, id, action) => self
                    .on_entry(&entry, |association| self.on_app_session(association, id, action, &envelope)),
            };
        reply.ignored.extend(ignored);
        reply
    }

    fn on_session(
        &self,
        entry: &Entry,
        procedure: impl FnOnce(&mut Association) -> Result<Reply, ProblemDetails>,
    ) -> Reply {
        self.on_entry(entry, |association| match association.ended {
            None => procedure(association),
            Some(_) => Err(n7::not_found()),
        })
    }

    fn on_entry(
        &self,
        entry: &Entry,
        procedure: impl FnOnce(&mut Association) -> Result<Reply, ProblemDetails>,
    ) -> Reply {
        let (outcome, callbacks) = self.change(entry, procedure);
        Reply { callbacks, ..outcome.unwrap_or_else(Reply::from) }
    }

    /// Every change to a session goes through here, and yields the callbacks that it made due.
    fn change<T>(&self, entry: &Entry, procedure: impl FnOnce(&mut Association) -> T) -> (T, Vec<Callback>) {
        self.table.change(entry, |association| (procedure(association), association.due(&self.config)))
    }

    /// Positive and decimal: Kamailio tests an id with `> 0`.
    fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }
}
