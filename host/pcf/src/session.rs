//! What is kept about a PDU session. It knows no procedure.

mod addresses;
mod app;
mod association;
mod bsf;
mod changes;
mod default;
mod envelope;
mod events;
mod key;
mod lane;
mod news;
mod patching;
mod rule;
mod to_af;
mod to_smf;

pub use self::patching::MAX_BODY;
pub(crate) use self::{
    addresses::{Addresses, MAX_PREFIXES},
    app::{App, LocationRequest, Raise},
    association::{Association, DefaultFlowUsage, Outbox},
    bsf::{BsfBinding, Registration, SoleBinding},
    changes::{Changes, DefaultFlow, Wanted},
    default::is_default,
    envelope::{Class, Envelope, REPEAT_SECONDS},
    events::{Event, Events, Interest},
    key::{Fingerprint, Key, SmfRun, fingerprint, owner_of, owners_of},
    lane::{Lane, Turn, honoured, pause},
    news::{News, Unsupported, charging_id, is_of_session},
    rule::{
        BEST_EFFORT_5QI, IMS_SIGNALLING_5QI, MAX_FILTERS, MAX_RULES, MISSION_CRITICAL_SIGNALLING_5QI, Owner,
        Rule, Spec, is_guaranteed, is_signalling, is_voice, is_within_limits,
    },
    to_af::{BSF, Notice, ToAf, above, below},
    to_smf::{Footprint, Held, Pending, State, Step, ToSmf},
};
