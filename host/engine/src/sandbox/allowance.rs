//! Holds an instance to the limits, and names what went wrong if a call does not return.

use wasmtime::{ResourceLimiter, Trap};

use crate::{Fault, error::brief};

// What one component may have, besides its one memory.
pub(super) const CORE_INSTANCES: u32 = 16;
pub(super) const TABLES: u32 = 4;
pub(super) const TABLE_ELEMENTS: usize = 20_000;

pub(crate) type Store = wasmtime::Store<Allowance>;

/// What is left of an instance's share of memory.
pub(crate) struct Allowance {
    pub(super) bytes: usize,
    memories: usize,
}

pub(super) fn store(runtime: &wasmtime::Engine, bytes: usize, memories: usize) -> Store {
    let mut store = Store::new(runtime, Allowance { bytes, memories });
    store.limiter(|allowance| allowance);
    store
}

/// For the error of a call. Whatever is no trap comes from reading the answer; wasmtime keeps
/// the type of "too large" private.
impl From<wasmtime::Error> for Fault {
    fn from(error: wasmtime::Error) -> Self {
        classify(&error).unwrap_or_else(|| Self::Unreadable(brief(error.root_cause())))
    }
}

pub(super) fn classify(error: &wasmtime::Error) -> Option<Fault> {
    if error.is::<OverAllowance>() {
        return Some(Fault::Memory);
    }
    Some(match error.downcast_ref::<Trap>()? {
        Trap::UnreachableCodeReached => Fault::Panic,
        Trap::OutOfFuel => Fault::Fuel,
        Trap::StackOverflow => Fault::Stack,
        Trap::MemoryOutOfBounds => Fault::OutOfBounds,
        other => Fault::Trap(brief(other)),
    })
}

#[derive(Debug, thiserror::Error)]
#[error("over the memory limit")]
struct OverAllowance;

// A refusal is an error and not `false`, which a policy would report as a mere panic.
impl ResourceLimiter for Allowance {
    fn memory_growing(&mut self, current: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        self.bytes = self.bytes.checked_sub(desired.saturating_sub(current)).ok_or(OverAllowance)?;
        Ok(true)
    }

    fn table_growing(&mut self, _: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        if desired > TABLE_ELEMENTS { Err(OverAllowance.into()) } else { Ok(true) }
    }

    fn instances(&self) -> usize {
        CORE_INSTANCES as usize
    }

    fn tables(&self) -> usize {
        TABLES as usize
    }

    fn memories(&self) -> usize {
        self.memories
    }
}
