//! The PCF's procedures without a server, against a model of an SMF.

mod binding;
mod changes;
mod delivery;
mod limits;
mod reports;
mod rig;
mod rules;
mod services;
mod sloppy;
