//! The PCF's procedures without a server, against models of its peers.
#![expect(clippy::unwrap_used, clippy::indexing_slicing, reason = "a test fails by panicking")]

mod answers;
mod binding;
mod bindings_at_bsf;
mod caller;
mod changes;
mod limits;
mod location;
mod names;
mod reports;
mod rig;
mod rules;
mod schemas;
mod services;
mod signalling;
mod simulation;
mod sloppy;
