//! Requests that the PCF sends.
//!
//! Nothing is queued for an SMF. A session knows what the SMF should have and what it has
//! confirmed, and each notification is cut from the difference when it is about to go.

mod answer;
mod binding;
mod callback;
mod dispatch;
mod outbox;
mod redirection;
mod reports;
mod round;
mod schedule;
mod steps;

pub(crate) use self::{
    binding::Deleted,
    callback::to_json,
    round::{Post, Round},
    schedule::{Duty, Schedule},
};
pub use self::{
    callback::{Callback, Delivery, Peer},
    round::Pace,
};
