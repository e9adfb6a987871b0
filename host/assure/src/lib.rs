//! Finds out what a policy does. It prints nothing.
//!
//! This is the inside of `arpeggio check`, `diff` and `test`, and no API to build on.
#![expect(missing_docs, reason = "it is not public")]

pub mod differences;
pub mod proof;
pub mod record;
pub mod sweep;

mod symbolic;
