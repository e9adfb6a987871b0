//! The glue between a [`Policy`] and the component's exports. Only `export_policy!` names it.

mod arena;
mod convert;
mod embedded;
mod heap;

use std::{any::Any, cell::OnceCell, hint::black_box, panic::PanicHookInfo};

use self::bindings::exports::arpeggio::policy::decisions as wit;
pub use self::embedded::embedded;
use crate::{Context, Level, Policy, ReservedLevels, policy};

#[allow(missing_docs, unsafe_code, unreachable_pub, clippy::all, clippy::restriction, reason = "generated")]
pub mod bindings {
    wit_bindgen::generate!({ world: "policy", pub_export_macro: true });
}

/// What `export_policy!` knows about the crate that uses it.
pub trait Package {
    /// The policy.
    type Policy: Policy;
    /// The package's name.
    const NAME: &'static str;
    /// The package's version.
    const VERSION: &'static str;
    /// `arpeggio test` builds it once more with this, to learn why it panicked.
    const SHOWS_PANICS: bool;
}

thread_local! {
    /// Set by `configure`, and part of the snapshot that decisions start from. It is `dyn Any`
    /// because a static cannot be generic.
    static CONFIGURED: OnceCell<(Box<dyn Any>, ReservedLevels)> = const { OnceCell::new() };
}

impl<P: Package> wit::Guest for P {
    fn describe() -> wit::Description {
        if P::SHOWS_PANICS {
            std::panic::set_hook(Box::new(leave_message));
        }
        let (name, version, switches) = P::Policy::describe().unwrap_or_else(|| {
            (P::NAME.into(), P::VERSION.into(), P::Policy::SWITCHES.iter().map(|&it| it.into()).collect())
        });
        wit::Description { name, version, switches, extensions: Vec::new() }
    }

    fn configure(json: String, environment: wit::Environment) -> Result<(), wit::SettingsError> {
        let levels = environment.reserved_levels.into_iter().filter_map(Level::new);
        let reserved = ReservedLevels::new(levels).unwrap_or_default();
        let policy: P::Policy = policy::configure(&json, reserved)
            .map_err(|error| wit::SettingsError { path: error.path, message: error.message })?;
        CONFIGURED.with(|configured| drop(configured.set((Box::new(policy), reserved))));
        arena::open();
        Ok(())
    }

    fn session(session: wit::SessionFacts, context: wit::Context) -> wit::FlowAnswer {
        ask(context, |policy: &P::Policy, context| policy.session(&session.into(), context)).into()
    }

    fn service(
        session: wit::SessionFacts,
        service: wit::ServiceFacts,
        context: wit::Context,
    ) -> wit::ServiceAnswer {
        ask(context, |policy: &P::Policy, context| policy.service(&session.into(), &service.into(), context))
            .into()
    }

    fn ue_request(
        session: wit::SessionFacts,
        request: wit::UeRequestFacts,
        context: wit::Context,
    ) -> wit::FlowAnswer {
        ask(context, |policy: &P::Policy, context| {
            policy.ue_request(&session.into(), &request.into(), context)
        })
        .into()
    }
}

/// A policy can call nothing, so the host looks for the message in its memory.
fn leave_message(panic: &PanicHookInfo) {
    // The capitals are made here, so that the memory has them only after a panic.
    let label = black_box("arpeggio:panic:").to_ascii_uppercase();
    let place = panic.location().map(|at| format!(" at {}:{}", at.file(), at.line())).unwrap_or_default();
    black_box([&label, &place, ": ", panic.payload_as_str().unwrap_or("no message"), "\0"].concat().leak());
}

fn ask<P: Policy, A>(context: wit::Context, question: impl FnOnce(&P, &Context) -> A) -> A {
    CONFIGURED.with(|configured| {
        let configured =
            configured.get().and_then(|(policy, reserved)| Some((policy.downcast_ref()?, *reserved)));
        // The contract has the host call `configure` first.
        let Some((policy, reserved)) = configured else { std::process::abort() };
        question(policy, &Context { reserved, ..context.into() })
    })
}
