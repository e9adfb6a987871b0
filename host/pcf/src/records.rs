//! Lets a server keep sessions in a store, and share them with other replicas.
//!
//! Procedures run on memory. A change yields a [`Receipt`], which says when it is safe to
//! acknowledge. If the store has a later version, that is [restored](crate::Pcf::restore) over
//! ours, and the receipt says to try again.
//!
//! This serves `arpeggio serve`, and may change in any release.

mod clues;
mod format1;
mod keep;
mod merge;

pub use self::{
    clues::{Clue, Summary},
    keep::Record,
};
pub use crate::{
    delivery::Pace,
    message::Effects,
    state::Ids,
    table::{Receipt, Unsaved},
};
