//! Runs an operator's emergency and priority policy, a WebAssembly component, inside a PCF.
//!
//! A [`Loader`] compiles, configures and probes a component, and gives a [`Policy`] only if it
//! behaves. An [`Engine`] holds the active policy and swaps it atomically. Deciding cannot fail:
//! guards correct an answer that breaks 3GPP's rules, and a fallback stands in for a policy that
//! crashes.
//!
//! ```
#![doc = include_str!("../examples/embed.rs")]
//! ```
//!
//! Everything is synchronous and can be shared between threads. A thread that decides needs
//! [`Limits::stack_kib`] of free stack, and 64 KiB more. The first loader installs process-wide
//! handlers for SIGSEGV, SIGILL and SIGFPE, which pass on the signals that are not a policy's; a
//! handler that is installed later must do the same, and a thread that decides must not block them.

#[doc(hidden)]
pub mod internals;
#[doc(hidden)]
pub mod sections;

mod admission;
mod candidate;
mod config;
mod decision;
mod engine;
mod error;
mod guard;
mod info;
mod limits;
mod loader;
mod policy;
mod report;
mod sandbox;
mod shape;
mod wit;

/// Facts and answers.
pub use arpeggio_model as model;
pub use arpeggio_sbi::{BodyError, Flaw, Lenient, MissingServUrn, Network};
pub use arpeggio_text::{Settings, TextError};

pub use self::{
    candidate::{Candidate, Distrust, PublicKey, SignedFile},
    config::{Config, Isolation},
    decision::{Breach, DecidedBy, Decision, Fault},
    engine::Engine,
    error::LoadError,
    info::PolicyInfo,
    limits::{ConfigError, Limits},
    loader::Loader,
    policy::Policy,
    report::Report,
};

/// The built-in policy, `policies/emergency`, compiled.
pub const BUILTIN: &[u8] = include_bytes!("../builtin.wasm");
