//! What is kept about a PDU session. It knows no procedure.

mod addresses;
mod app;
mod association;
mod bsf;
mod changes;
mod default;
mod events;
mod key;
mod news;
mod patching;
mod request_context;
mod rule;
mod send_queue;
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
    events::{Event, EventSubscription, Events},
    key::{Fingerprint, Key, SmfRun, fingerprint, owner_of, owners_of},
    news::{News, Unsupported, charging_id, is_of_session},
    request_context::{Class, REPEAT_SECONDS, RequestContext},
    rule::{
        BEST_EFFORT_5QI, IMS_SIGNALLING_5QI, MAX_FILTERS, MAX_RULES, MISSION_CRITICAL_SIGNALLING_5QI, Owner,
        Rule, Spec, is_guaranteed, is_signalling, is_voice, is_within_limits,
    },
    send_queue::{SendQueue, Turn, honoured, pause},
    to_af::{AfNotification, BSF, ToAf, above, below},
    to_smf::{Footprint, Held, Pending, State, Step, ToSmf},
};
