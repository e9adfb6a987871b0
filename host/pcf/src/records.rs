//! Lets a server keep sessions in a store, and share them with other replicas.
//!
//! Procedures run on memory. A change yields a [`Receipt`], which says when it is safe to
//! acknowledge. If the store has a later version, that is [restored](crate::Pcf::restore) over
//! ours, and the receipt says to try again.
//!
//! This serves `arpeggio serve`, and may change in any release.

mod format1;
mod keep;
mod lookup_keys;
mod merge;

pub use self::{
    keep::Record,
    lookup_keys::{LookupKey, Summary},
};
pub use crate::{
    delivery::Pace,
    message::Effects,
    state::Ids,
    table::{Receipt, Unsaved},
};
