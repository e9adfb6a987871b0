//! Runs a policy through wasmtime's component runtime, which takes a component of any shape.

use std::sync::{Mutex, PoisonError};

use wasmtime::{
    PoolConcurrencyLimitError,
    component::{Component, ComponentExportIndex, Instance, InstancePre, Linker},
};

use super::allowance::{self, Allowance, Store, classify};
use crate::{
    Fault, Isolation, Limits, LoadError,
    error::brief,
    limits::bytes,
    wit::{
        Guest, GuestIndices,
        callee::{Call, DECISIONS},
    },
};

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
pub(crate) struct Instances {
    prepared: Prepared,
    /// As [`DECISIONS`] has them.
    exports: Vec<ComponentExportIndex>,
    /// `None` under [`Isolation::Fresh`].
    idle: Option<Mutex<Vec<Running>>>,
    pub(super) memory_bytes: usize,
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
            let mut store = allowance::store(self.pre.engine(), bytes(self.limits.memory_kib), 1);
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

impl Instances {
    pub(super) fn new(prepared: Prepared, isolation: Isolation) -> Result<Self, LoadError> {
        let memory_bytes = bytes(prepared.limits.memory_kib) - prepared.start()?.store.data().bytes;
        let (idle, component) =
            ((isolation == Isolation::Reuse).then(Mutex::default), prepared.pre.component());
        let interface = component.get_export_index(None, "arpeggio:policy/decisions@1.0.0");
        let exports = DECISIONS.iter().map(|name| component.get_export_index(interface.as_ref(), *name));
        let exports = exports.collect::<Option<_>>().ok_or(LoadError::NotAPolicy)?;
        Ok(Self { prepared, exports, idle, memory_bytes })
    }

    /// Makes one call, and returns the fuel that it used as well.
    pub(super) fn run<C: Call, A>(
        &self,
        call: C,
        check: impl FnOnce(C::Answer) -> Result<A, Fault>,
    ) -> Result<(Result<A, Fault>, u64), Fault> {
        let fuel = self.prepared.limits.fuel;
        let used = |store: &Store| fuel.saturating_sub(store.get_fuel().unwrap_or(0));
        let Some(idle) = &self.idle else {
            let (mut store, instance) = self.prepared.instantiate(fuel)?;
            store.set_fuel(fuel)?;
            // Wasmtime checks a function's type for each instance, so only this one is asked for.
            let export = self.exports.get(C::INDEX).ok_or_else(|| Fault::Start("no such function".into()))?;
            let answer = instance.get_typed_func(&mut store, export).and_then(|it| it.call(&mut store, call));
            return Ok((answer.map_err(Fault::from).and_then(|(answer,)| check(answer)), used(&store)));
        };
        let idle = || idle.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = idle().pop();
        let mut running = kept.map_or_else(|| self.prepared.start_again(), Ok)?;
        running.store.set_fuel(fuel)?;
        let outcome = call.on(&running.guest, &mut running.store).map_err(Fault::from).and_then(check);
        let used = used(&running.store);
        // After a fault nothing in the instance can be trusted.
        if outcome.is_ok() {
            idle().push(running);
        }
        Ok((outcome, used))
    }
}
