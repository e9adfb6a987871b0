//! From a message to its procedure.

mod carry_out;
mod preclassify;
mod read;

pub(crate) use self::read::Action;
pub use self::read::Request;
