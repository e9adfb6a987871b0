//! Turns a configured instance into a component that starts out configured.
//!
//! Settings are thus parsed once, into whatever tables the policy likes, and a decision pays only
//! for the memory that they take.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

use wasmtime::component::{Lift, WasmList};
use wasmtime_wizer::{ComponentInstanceState, Wizer};

use super::component::{Prepared, Running};
use crate::{Limits, LoadError};

/// Starts `wasm`, lets `configure` call it, and returns the component as it then stands.
pub(crate) fn after<T>(
    runtime: &wasmtime::Engine,
    wasm: &[u8],
    limits: Limits,
    configure: impl FnOnce(&mut Running) -> Result<T, LoadError>,
) -> Result<(T, Vec<u8>), LoadError> {
    let wizer = Wizer::new();
    let (context, instrumented) = wizer.instrument_component(wasm).map_err(LoadError::invalid)?;
    let mut running = Prepared::compile(runtime, &instrumented, limits)?.start()?;
    let configured = configure(&mut running)?;

    // The whole memory comes out as one answer.
    running.store.set_hostcall_fuel(usize::MAX);
    running.store.set_fuel(u64::MAX).map_err(LoadError::invalid)?;
    let mut reader = Reader { running, error: None };
    // Wizer's interface is async, but `Reader` never waits.
    let polled =
        pin!(wizer.snapshot_component(&context, &mut reader)).poll(&mut Context::from_waker(Waker::noop()));
    match (polled, reader.error) {
        (Poll::Ready(Ok(snapshot)), None) => Ok((configured, snapshot)),
        (_, Some(error)) | (Poll::Ready(Err(error)), _) => Err(LoadError::invalid(error)),
        (Poll::Pending, None) => Err(LoadError::invalid("its snapshot did not finish")),
    }
}

/// Calls the accessors that Wizer added. Its trait has no errors, so the first is kept here.
struct Reader {
    running: Running,
    error: Option<wasmtime::Error>,
}

impl Reader {
    fn get<T: Lift + 'static>(&mut self, interface: &str, function: &str) -> Option<T> {
        let Running { store, instance, .. } = &mut self.running;
        let interface = instance.get_export_index(&mut *store, None, interface);
        let value = match instance.get_export_index(&mut *store, interface.as_ref(), function) {
            Some(index) => {
                instance.get_typed_func::<(), (T,)>(&mut *store, index).and_then(|get| get.call(store, ()))
            }
            None => Err(wasmtime::format_err!("its snapshot lacks `{function}`")),
        };
        value.map(|(value,)| value).map_err(|error| self.error.get_or_insert(error)).ok()
    }
}

impl ComponentInstanceState for Reader {
    async fn call_func_ret_list_u8(
        &mut self,
        interface: &str,
        function: &str,
        contents: impl FnOnce(&[u8]) + Send,
    ) {
        let memory = self.get::<WasmList<u8>>(interface, function);
        contents(memory.map_or(&[], |memory| memory.as_le_slice(&self.running.store)));
    }

    async fn call_func_ret_s32(&mut self, interface: &str, function: &str) -> i32 {
        self.get(interface, function).unwrap_or_default()
    }

    async fn call_func_ret_s64(&mut self, interface: &str, function: &str) -> i64 {
        self.get(interface, function).unwrap_or_default()
    }

    async fn call_func_ret_f32(&mut self, interface: &str, function: &str) -> u32 {
        self.get(interface, function).map_or(0, f32::to_bits)
    }

    async fn call_func_ret_f64(&mut self, interface: &str, function: &str) -> u64 {
        self.get(interface, function).map_or(0, f64::to_bits)
    }
}
