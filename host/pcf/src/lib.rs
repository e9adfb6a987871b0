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
pub mod records;

mod allow_list;
mod body;
mod callbacks;
mod config;
mod decide;
mod delivery;
mod message;
mod n5;
mod n7;
mod reapply;
mod request;
mod rules;
mod session;
mod state;
mod table;
mod tidy;

pub use arpeggio_sbi::{BitRate, common::ProblemDetails};

pub use self::{
    allow_list::AllowList,
    config::{Config, Destinations, FiveQis, QosReference, RuleDefaults},
    decide::Decide,
    delivery::{Callback, Delivery, Peer},
    message::{Message, Operation, Reply},
    reapply::Reapplied,
    request::Request,
    session::MAX_BODY,
    state::Pcf,
    table::Counts,
};
