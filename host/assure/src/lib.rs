//! Finds out what a policy does. It prints nothing.
//!
//! This is the inside of `arpeggio check` and `arpeggio diff`, and no API to build on.
#![expect(missing_docs, reason = "it is not public")]

pub mod differences;
pub mod record;
pub mod sweep;
