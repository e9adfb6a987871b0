//! Runs WebAssembly on all inputs at once. It knows nothing of policies.
//!
//! An unknown bit is a binary decision diagram over the bits of the input. Both sides of a branch
//! are run, and their states are merged where the block ends.
#![expect(clippy::indexing_slicing, reason = "modules are valid, and handles come from their arenas")]

mod access;
mod circuits;
mod logic;
mod machine;
mod memory;
mod operations;
mod path;
mod program;
mod state;
#[cfg(test)]
mod tests;
mod values;

pub(crate) use self::{
    circuits::{Circuits, Op, constant},
    logic::{Bit, Budget, Fields, Logic, Stop},
    machine::Machine,
    path::Path,
    program::Program,
    state::{Allowance, End, State},
    values::{Byte, Value, Values},
};
