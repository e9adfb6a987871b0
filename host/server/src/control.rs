//! What an operator asks for: loads, rollbacks, switches, and deciding live sessions again.

pub mod admin;

mod cell;
mod commands;
mod configured;
mod deployed;
mod deployment;
mod gate;
mod reapply;
mod socket;
mod start;
mod stored;

pub use self::configured::{Configured, Edits};
pub(crate) use self::{
    commands::Control,
    deployment::{Deployment, First},
    reapply::Reapplier,
    socket::Socket,
};
