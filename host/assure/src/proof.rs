//! Statements about a compiled policy that hold for every request within some [`Bounds`].
//!
//! The policy's core module is run once for each shape of request, on facts that are all unknown.
//! What it decides is then a formula over those facts. Every request that a formula yields is put to
//! the real engine before it is believed.
#![expect(clippy::indexing_slicing, reason = "words have the width of their fact, and inputs the space's")]

mod answer;
mod arguments;
mod behaviour;
mod bounds;
mod check;
mod conditions;
mod dependence;
mod diff;
mod input;
mod kind;
mod property;
mod prover;
mod request;
mod rules;
mod space;
mod words;

pub use self::{
    bounds::Bounds,
    check::{Failure, check},
    dependence::{may_read_cell, plainly_reads_cell},
    diff::{Change, diff},
    property::{Objection, Property, hold},
    prover::{Effort, Proof, Status},
    rules::{Idle, idle_rules},
};
