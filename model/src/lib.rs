//! The facts that a policy is given and the answers that it gives, as plain Rust.
//!
//! Host and policies share these types, so a rule such as "which URN means emergency" stands
//! once. They mirror `wit/policy.wit`, with the ranges that WIT cannot express. Use them through
//! `arpeggio-policy` or `arpeggio-engine`.

#[macro_use]
mod macros;

#[doc(hidden)]
pub mod extension;

mod answer;
mod arp;
mod place;
mod request;
mod service;
mod session;
mod ue_request;
mod urn;

pub use answer::{Answer, Grant, MediaGrant, Rejection, ServiceGrant, Verdict};
pub use arp::{Arp, Level, ReservedLevels};
pub use place::{Cell, Plmn, Tai};
pub use request::{Arrival, Question, Request, Switches};
pub use service::{BitRates, FlowUsage, Media, MediaType, ResPrio, Service};
pub use session::{AccessType, RatType, Roaming, Session, Slice};
pub use ue_request::{RuleOperation, UeRequest};
pub use urn::ServiceUrn;

/// A value that is out of range or not in the expected form.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{found}` is not {expected}")]
pub struct ValueError {
    found: String,
    expected: &'static str,
}

impl ValueError {
    /// `expected` completes the sentence "`found` is not …".
    pub fn new(found: impl ToString, expected: &'static str) -> Self {
        let found = found.to_string();
        let mut shown: String =
            found.chars().take(64).map(|c| if c.is_control() { '?' } else { c }).collect();
        if found.chars().nth(64).is_some() {
            shown.push('…');
        }
        Self { found: shown, expected }
    }
}
