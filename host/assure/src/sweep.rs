//! Every class of request, for `check` and `diff`.
//!
//! A request is a point with one value on each axis. The few main values of all axes are crossed
//! fully. The others are added one, two, three… at a time, for as long as a budget lasts.

mod axes;
mod merge;
mod named;
mod outcome;
mod reproduce;
mod section;
mod table;
mod watch;

pub use self::{
    outcome::Outcome,
    reproduce::Reproduction,
    section::{Section, Sweep},
    table::Table,
    watch::Watch,
};
