//! One module for each command: its arguments, and a `run`.

pub(crate) mod bench;
pub(crate) mod build;
pub(crate) mod check;
pub(crate) mod decide;
pub(crate) mod diff;
pub(crate) mod inspect;
pub(crate) mod new;
pub(crate) mod policy;
pub(crate) mod relay;
pub(crate) mod serve;
pub(crate) mod signing;
pub(crate) mod sim;
pub(crate) mod test;
