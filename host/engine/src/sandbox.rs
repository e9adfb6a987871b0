//! Runs a policy's functions within the limits, and names what went wrong if one does not return.

use std::sync::{Mutex, PoisonError};

use wasmtime::{
    PoolConcurrencyLimitError, ResourceLimiter, Trap,
    component::{Component, Instance, InstancePre, Linker},
};

use crate::{
    Fault, Isolation, Limits, LoadError,
    error::brief,
    limits::bytes,
    runtime::{CORE_INSTANCES, TABLE_ELEMENTS, TABLES},
    wit::{
        Guest, GuestIndices,
        callee::{Callee, Exports},
    },
};

pub(crate) type Store = wasmtime::Store<Allowance>;

/// What is left of an instance's share of memory.
pub(crate) struct Allowance {
    bytes: usize,
}

/// A component that is ready to be instantiated.
pub(crate) struct Prepared {
    pre: InstancePre<Allowance>,
    indices: GuestIndices,
    limits: Limits,
}

/// A component's instance.
pub(crate) struct Running {
    pub(crate) store: Store,
    pub(crate) instance: Instance,
    pub(crate) guest: Guest,
}

/// A configured policy, and the instances that are kept of it.
pub(crate) struct Sandbox {
    prepared: Prepared,
    exports: Exports,
    /// `None` under [`Isolation::Fresh`].
    idle: Option<Mutex<Vec<Running>>>,
    memory_bytes: usize,
}

impl Prepared {
    pub(crate) fn compile(
        runtime: &wasmtime::Engine,
        wasm: &[u8],
        limits: Limits,
    ) -> Result<Self, LoadError> {
        let component = Component::from_binary(runtime, wasm).map_err(LoadError::invalid)?;
        let pre = Linker::new(runtime).instantiate_pre(&component).map_err(LoadError::invalid)?;
        let indices = GuestIndices::new(&pre).map_err(|error| LoadError::Mismatch(brief(error)))?;
        Ok(Self { pre, indices, limits })
    }

    /// For loading, where an instance that has the wrong types is told apart from one that fails.
    pub(crate) fn start(&self) -> Result<Running, LoadError> {
        let (mut store, instance) = self.instantiate(Limits::LOAD_FUEL).map_err(LoadError::Configure)?;
        let guest =
            self.indices.load(&mut store, &instance).map_err(|error| LoadError::Mismatch(brief(error)))?;
        Ok(Running { store, instance, guest })
    }

    fn start_again(&self) -> Result<Running, Fault> {
        let (mut store, instance) = self.instantiate(self.limits.fuel)?;
        let guest = self.indices.load(&mut store, &instance).map_err(|error| Fault::Start(brief(error)))?;
        Ok(Running { store, instance, guest })
    }

    fn instantiate(&self, fuel: u64) -> Result<(Store, Instance), Fault> {
        loop {
            let mut store = Store::new(self.pre.engine(), Allowance { bytes: bytes(self.limits.memory_kib) });
            store.limiter(|allowance| allowance);
            store.set_hostcall_fuel(bytes(self.limits.answer_kib));
            match store.set_fuel(fuel).and_then(|()| self.pre.instantiate(&mut store)) {
                Ok(instance) => return Ok((store, instance)),
                // Fuel bounds how long the others hold their slots.
                Err(error) if error.is::<PoolConcurrencyLimitError>() => drop(store),
                Err(error) => return Err(classify(&error).unwrap_or_else(|| Fault::Start(brief(error)))),
            }
            std::thread::yield_now();
        }
    }
}

impl Sandbox {
    pub(crate) fn new(prepared: Prepared, isolation: Isolation) -> Result<Self, LoadError> {
        let memory_bytes = bytes(prepared.limits.memory_kib) - prepared.start()?.store.data().bytes;
        let idle = (isolation == Isolation::Reuse).then(Mutex::default);
        let exports = Exports::of(prepared.pre.component()).ok_or(LoadError::NotAPolicy)?;
        Ok(Self { prepared, exports, idle, memory_bytes })
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    /// Makes one call, and returns the fuel that it used as well.
    pub(crate) fn run<A>(
        &self,
        call: impl FnOnce(Callee, &mut Store) -> Result<A, Fault>,
    ) -> (Result<A, Fault>, u64) {
        let fuel = self.prepared.limits.fuel;
        let metered = |callee: Callee, store: &mut Store| {
            let outcome = store.set_fuel(fuel).map_err(Fault::from).and_then(|()| call(callee, store));
            (outcome, fuel.saturating_sub(store.get_fuel().unwrap_or(0)))
        };
        let ran = match &self.idle {
            None => self
                .prepared
                .instantiate(fuel)
                .map(|(mut store, instance)| metered(Callee::Once(instance, &self.exports), &mut store)),
            Some(idle) => {
                let idle = || idle.lock().unwrap_or_else(PoisonError::into_inner);
                let kept = idle().pop();
                kept.map_or_else(|| self.prepared.start_again(), Ok).map(|mut running| {
                    let (outcome, used) = metered(Callee::Kept(&running.guest), &mut running.store);
                    // After a fault nothing in the instance can be trusted.
                    if outcome.is_ok() {
                        idle().push(running);
                    }
                    (outcome, used)
                })
            }
        };
        ran.unwrap_or_else(|fault| (Err(fault), 0))
    }
}

/// For the error of a call. Whatever is no trap comes from reading the answer; wasmtime keeps
/// the type of "too large" private.
impl From<wasmtime::Error> for Fault {
    fn from(error: wasmtime::Error) -> Self {
        classify(&error).unwrap_or_else(|| Self::Unreadable(brief(error.root_cause())))
    }
}

fn classify(error: &wasmtime::Error) -> Option<Fault> {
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
        1
    }
}
