//! 3GPP's JSON bodies on N7 (TS 29.512) and N5 (TS 29.514), and the facts that follow from them.
//!
//! Bodies are read as real peers send them, and written as the specifications say. Unknown
//! members are ignored (TS 29.500 5.2.7.2). Nothing here does I/O.

pub mod common;
pub mod n5;
pub mod n7;
pub mod n7_decision;

mod bit_rate;
mod facts;
mod features;
mod filter;
mod flaw;
mod json;
mod read;
mod spelling;

pub use bit_rate::BitRate;
pub use facts::{MissingServUrn, Network};
pub use features::Features;
pub use filter::{Direction, End, Filter, parse_prefix};
pub use flaw::Flaw;
pub use json::{compact, merge_patch, pointer_token};
pub use read::{Body, BodyError, Lenient};
