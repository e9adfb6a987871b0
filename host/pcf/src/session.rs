//! What is kept about a PDU session. It knows no procedure.

mod addresses;
mod app;
mod association;
mod default;
mod envelope;
mod key;
mod lane;
mod rule;
mod to_af;
mod to_smf;

pub(crate) use self::{
    addresses::{Addresses, MAX_PREFIXES},
    app::App,
    association::{Association, DefaultFlowUsage, Outbox},
    default::is_default,
    envelope::{Class, EMERGENCY_PRIORITY, Envelope, REPEAT_SECONDS},
    key::{Fingerprint, Key, SmfRun, fingerprint, owner_of},
    lane::{Lane, Turn, honoured, pause},
    rule::{
        BEST_EFFORT_5QI, Changes, DefaultFlow, IMS_SIGNALLING_5QI, MAX_FILTERS, MAX_RULES, Owner, Rule, Spec,
        Wanted, is_guaranteed, is_within_limits,
    },
    to_af::{Notice, ToAf, below},
    to_smf::{Footprint, Held, Pending, State, Step, ToSmf},
};
