//! Lets a server keep sessions in a store, and share them with other replicas.
//!
//! Memory is where procedures run, and the store follows. A change yields a [`Receipt`], which
//! says when it is safe to acknowledge. If another replica changed the session first, its version
//! is [restored](Pcf::restore) over ours, and the receipt says to try again.
//!
//! This serves `arpeggio serve`, and may change in any release.

mod format1;
mod keep;
mod merge;

pub use self::keep::Record;
pub use crate::{delivery::Pace, message::Effects, table::Receipt};
