use std::{fmt::Write, path::PathBuf};

use arpeggio_engine::{Loader, Policy};
use arpeggio_policy::{
    Answer,
    cases::{self, Case, Surroundings},
};
use clap::ValueHint;
use serde::Serialize;

use crate::{
    compile,
    config::Config,
    output::{Output, Status},
    source,
};

/// Run a policy's cases against its compiled component
///
/// The cases are the TOML files in the folder's cases/. `cargo test` runs the same ones natively.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The policy's folder
    #[arg(default_value = ".", value_hint = ValueHint::DirPath)]
    dir: PathBuf,
}

#[derive(Serialize)]
struct Outcome<'a> {
    file: &'a str,
    line: usize,
    name: &'a str,
    fuel: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    failure: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Summary<'a> {
    passed: usize,
    failed: usize,
    fuel_limit: u64,
    cases: Vec<Outcome<'a>>,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let mut config = config.engine_for_author();
    let candidate = source::built(&args.dir, compile::build(&args.dir)?.component)?;
    // The folder's own settings must be admitted, even if every file of cases brings others.
    let own = (candidate.read_settings()?, config.reserved_levels);
    let own_policy = source::load(&candidate, &Loader::new(config.clone())?)?;

    let suites = cases::load(&args.dir, &Surroundings { network: config.network.clone(), reserved: own.1 })?;
    let mut cases = Vec::new();
    for suite in &suites {
        let policy = if (&suite.settings, suite.reserved) == (&own.0, own.1) {
            own_policy.clone()
        } else {
            config.reserved_levels = suite.reserved;
            let loaded = Loader::new(config.clone())?.load(&candidate.component.bytes, &suite.settings);
            loaded.map_err(|error| source::refusal(&candidate, &error))?
        };
        cases.extend(suite.cases.iter().map(|case| try_case(&policy, case)));
    }

    let failed = cases.iter().filter(|case| case.failure.is_some()).count();
    let summary = Summary { passed: cases.len() - failed, failed, fuel_limit: config.limits.fuel, cases };
    output.print(&summary, describe(&summary)?)?;
    Ok(if failed == 0 { Status::Done } else { Status::Found })
}

fn try_case<'a>(policy: &Policy, case: &'a Case) -> Outcome<'a> {
    let decision = policy.decide(&case.request);
    // A guard's correction may be just what the case expects, but it is not the policy's answer.
    let failure = match decision.decided_by.problem() {
        Some(problem) => Some(format!("    the {} decided, because {problem}", decision.decided_by.name())),
        None => {
            case.check(policy.info().switches.iter(), &Answer::new(decision.verdict, decision.reason)).err()
        }
    };
    Outcome { file: &case.file, line: case.line, name: &case.name, fuel: decision.fuel, failure }
}

fn describe(summary: &Summary) -> Result<String, std::fmt::Error> {
    let mut text = String::new();
    for Outcome { file, line, name, failure, .. } in &summary.cases {
        match failure {
            None => writeln!(text, "ok      {name}")?,
            Some(failure) => writeln!(text, "FAILED  {file}:{line}: {name}\n{failure}")?,
        }
    }
    write!(text, "\n{} passed, {} failed", summary.passed, summary.failed)?;
    if let Some(Outcome { name, fuel, .. }) = summary.cases.iter().max_by_key(|case| case.fuel) {
        let (limit, share) = (summary.fuel_limit, 100.0 * *fuel as f64 / summary.fuel_limit as f64);
        write!(text, "\nthe costliest case used {share:.1}% of the fuel limit ({fuel} of {limit}): {name}")?;
    }
    Ok(text)
}
