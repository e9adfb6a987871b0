//! A seeded simulation, in virtual time, of calls in one cell around the real PCF and policy.
//!
//! Each network function is a small state machine that follows its clause. They exchange
//! messages, not NAS or SIP encodings. This is the inside of `arpeggio sim`, and no API to build on.

pub mod amf;
pub mod ue;

mod cell;
mod pcscf;
mod report;
mod scenario;
mod smf;
mod stats;
mod world;

pub use self::{
    report::page,
    scenario::{Change, Scenario},
    stats::Results,
    world::{Policies, run},
};

/// Virtual time, in microseconds from the start.
type Time = u64;

fn seconds(seconds: f64) -> Time {
    // The cast saturates.
    (seconds * 1e6).round() as Time
}

fn in_seconds(time: Time) -> f64 {
    time as f64 / 1e6
}
