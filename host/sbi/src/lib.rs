//! 3GPP's JSON bodies on N7 (TS 29.512) and N5 (TS 29.514), and the facts that follow from them.
//!
//! Bodies are read as real peers send them, and written as the specifications say. Unknown
//! members are ignored (TS 29.500 5.2.7.2). Nothing here does I/O.

pub mod common;
pub mod n5;
pub mod n7;

mod bit_rate;
mod facts;
mod read;

pub use bit_rate::BitRate;
pub use facts::{MissingServUrn, Network};
pub use read::{Body, BodyError, Flaw, Lenient};
