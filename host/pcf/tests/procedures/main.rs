//! The PCF's procedures without a server, against models of its peers.
#![expect(clippy::unwrap_used, clippy::indexing_slicing, reason = "a test fails by panicking")]

mod binding;
mod changes;
mod limits;
mod reports;
mod rig;
mod rules;
mod schemas;
mod services;
mod simulation;
mod sloppy;
