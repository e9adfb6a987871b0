//! Test cases as data: the TOML files in a policy's `cases/` folder.
//!
//! ```toml
//! [[case]]
//! name = "an emergency call has the best level, free of charge"
//! session = { dnn = "sos" }
//! service = { urn = "sos.fire", media = [{ type = "AUDIO" }] }
//! expect = { level = 1, free_of_charge = true }
//! ```
//!
//! [`run`] runs them natively under `cargo test`. `arpeggio test` runs the same files against
//! the compiled component.

mod expect;
mod file;

use std::path::Path;

use arpeggio_model::{Grant, Question, Request};
use arpeggio_text::TextError;

#[doc(hidden)]
pub use self::file::{Case, Suite, Surroundings, load, load_from};
use crate::{Answer, Context, Policy, policy};

/// Runs every case of the policy in `folder`, usually `env!("CARGO_MANIFEST_DIR")`.
///
/// # Panics
///
/// As a test should: if a case fails, a file cannot be read, or there are no cases.
#[track_caller]
pub fn run<P: Policy>(folder: impl AsRef<Path>) {
    let failures = failures::<P>(folder.as_ref()).unwrap_or_else(|error| vec![error.to_string()]);
    assert!(failures.is_empty(), "\n\n{}\n", failures.join("\n\n"));
}

fn failures<P: Policy>(folder: &Path) -> Result<Vec<String>, TextError> {
    let mut failures = Vec::new();
    for Suite { settings, reserved, cases, .. } in load(folder, &Surroundings::default())? {
        let policy: P = policy::configure(settings.json(), reserved)
            .map_err(|error| settings.error_at(&error.path, error.message))?;
        for case in &cases {
            let answer = ask(&policy, &case.request, Context::default().with_reserved(reserved));
            if let Err(failure) = case.check(P::SWITCHES.iter().copied(), &answer) {
                failures.push(format!("{case}\n{failure}"));
            }
        }
    }
    Ok(failures)
}

fn ask<P: Policy>(policy: &P, request: &Request, context: Context) -> Answer<Grant> {
    let context = request.switches.iter().fold(context.with_arrival(request.arrival), Context::with_switch);
    match &request.question {
        Question::Service(service) => policy.service(&request.session, service, &context).map(|mut grant| {
            // As the host does.
            grant.disclose_identities &= service.identities_requested;
            Grant::Service(grant)
        }),
        Question::UeRequest(wanted) => policy.ue_request(&request.session, wanted, &context).map(Grant::Flow),
        _ => policy.session(&request.session, &context).map(Grant::Flow),
    }
}
