//! The host's side of `wit/policy.wit`.

pub(crate) mod abi;
pub(crate) mod callee;
pub(crate) mod lift;
pub(crate) mod lower;

#[allow(unsafe_code, unreachable_pub, clippy::all, clippy::restriction, reason = "generated")]
mod bindings {
    // Borrowing, so that a request's strings are copied once: into the guest.
    wasmtime::component::bindgen!({ world: "policy", ownership: Borrowing { duplicate_if_necessary: true } });
}

pub(crate) use bindings::exports::arpeggio::policy::decisions::*;
