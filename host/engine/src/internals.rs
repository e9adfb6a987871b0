//! For the tools that look inside a policy. It may change in any release.

pub use crate::{
    sandbox::{Core, Entry},
    wit::lift::is_answer,
};

/// The interface that policies implement.
pub const WIT: &str = include_str!("../wit/policy.wit");
