//! From a message to its procedure.

mod carry_out;
mod read;

pub use self::read::Request;
