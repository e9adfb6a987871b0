//! The sessions, and the ways to find one.
//!
//! Each session has a lock of its own, under which the policy runs. The table's lock is held only
//! to look up or index, and may be taken under a session's, never the other way round.

mod callers;
mod index;
mod ledger;

pub use self::{
    index::Counts,
    ledger::{Receipt, Unsaved},
};
pub(crate) use self::{
    index::Table,
    ledger::{Entry, Journal, Kept},
};
