//! Runs a policy's functions within the limits, in one of two ways.
//!
//! A component of the usual shape is one core module. That is called directly, on an instance that
//! is kept and reset. Any other goes through wasmtime's component runtime.

mod allowance;
mod anatomy;
mod choice;
mod component;
mod direct;
mod image;
mod rewrite;
mod runtime;
pub(crate) mod snapshot;
#[cfg(test)]
mod tests;

pub use self::anatomy::{Core, Entry};
pub(crate) use self::{
    choice::{Ran, Sandbox, Tools},
    component::Running,
    runtime::Runtimes,
};
