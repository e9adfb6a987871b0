use std::{
    fmt::Write,
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::ensure;
use arpeggio_assure::{
    proof::{self, Objection, Proof, Property},
    sweep::{Reproduction, Sweep},
};
use arpeggio_engine::{Candidate, DecidedBy, Fault, LoadError, Loader, Policy};
use arpeggio_policy::{
    Answer,
    cases::{self, Case, Suite, Surroundings},
};
use clap::ValueHint;
use serde::Serialize;

use crate::{
    compile,
    config::Config,
    output::{Output, Status, wrapped},
    proving::{self, CAVEAT, Patience},
    source,
};

/// Run a policy's cases against its compiled component, and prove its properties
///
/// For a policy in Rust, `cargo test` runs the same cases natively.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A policy's folder, a .wasm file, or `builtin`
    #[arg(default_value = ".", value_hint = ValueHint::AnyPath)]
    policy: PathBuf,

    /// A TOML file of cases, or a folder of them [default: the policy's cases/]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::AnyPath)]
    cases: Option<PathBuf>,

    #[arg(help = source::SETTINGS_HELP, long, value_name = "FILE")]
    settings: Option<PathBuf>,

    #[command(flatten)]
    patience: Patience,
}

#[derive(Serialize)]
struct Outcome {
    file: String,
    line: usize,
    name: String,
    fuel: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    failure: Option<String>,
}

#[derive(Serialize)]
struct Held {
    file: String,
    line: usize,
    name: String,
    proof: Proof<Objection>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failure: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reproduce: Option<Reproduction>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Summary {
    /// Cases and properties.
    passed: usize,
    failed: usize,
    fuel_limit: u64,
    cases: Vec<Outcome>,
    properties: Vec<Held>,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let is_folder = args.policy.is_dir() && args.policy != Path::new("builtin");
    let mut candidate = source::read(Some(&args.policy), args.settings.as_deref(), config)?;
    ensure!(
        is_folder || args.cases.is_some(),
        "{candidate} has no cases of its own; name a file of them with --cases"
    );
    // A folder's cases are written for its own settings.
    if is_folder && args.settings.is_none() && source::own_settings(&args.policy).is_none() {
        candidate.settings = None;
    }
    let own = Some(args.policy.join("cases.toml"))
        .filter(|file| file.exists())
        .unwrap_or(args.policy.join("cases"));
    let mut trial =
        Trial { args, config, candidate, is_rebuilt: !is_folder || !args.policy.join("Cargo.toml").exists() };
    let summary = trial.run(args.cases.as_ref().unwrap_or(&own))?;
    output.print(&summary, describe(&summary)?)?;
    Ok(if summary.failed == 0 { Status::Done } else { Status::Found })
}

struct Trial<'a> {
    args: &'a Args,
    config: &'a Config,
    candidate: Candidate,
    /// It shows its panics, or cannot be made to.
    is_rebuilt: bool,
}

impl Trial<'_> {
    fn run(&mut self, cases: &Path) -> anyhow::Result<Summary> {
        let engine = self.config.engine_for_author();
        let own = (self.candidate.read_settings()?, engine.reserved_levels);
        // Its own settings must be admitted, even if every file of cases brings others.
        let own_policy = self.load(&own, false)?;
        let surroundings = Surroundings { network: engine.network, reserved: own.1 };
        let (mut outcomes, mut properties) = (Vec::new(), Vec::new());
        for suite in cases::load_from(cases, &|| Ok(own.0.clone()), &surroundings)? {
            let wanted = (suite.settings.clone(), suite.reserved);
            let mut policy = if wanted == own { own_policy.clone() } else { self.load(&wanted, false)? };
            properties.extend(self.prove(&suite, &policy)?);
            if suite.cases.iter().any(|case| is_panic(&policy.decide(&case.request).decided_by)) {
                policy = self.load(&wanted, true)?;
            }
            outcomes.extend(suite.cases.iter().map(|case| try_case(&policy, case)));
        }
        let failures = outcomes.iter().map(|it| &it.failure).chain(properties.iter().map(|it| &it.failure));
        let failed = failures.flatten().count();
        let passed = outcomes.len() + properties.len() - failed;
        Ok(Summary { passed, failed, fuel_limit: engine.limits.fuel, cases: outcomes, properties })
    }

    /// Once it has panicked, it is built again in a way that keeps the message.
    fn load(
        &mut self,
        wanted: &(arpeggio_engine::Settings, arpeggio_policy::ReservedLevels),
        has_panicked: bool,
    ) -> anyhow::Result<Policy> {
        if has_panicked && !std::mem::replace(&mut self.is_rebuilt, true) {
            self.candidate.component.bytes = compile::code(&self.args.policy, true)?.component;
        }
        let mut engine = self.config.engine_for_author();
        engine.reserved_levels = wanted.1;
        match Loader::new(engine)?.reading_panics().load(&self.candidate.component.bytes, &wanted.0) {
            Err(LoadError::Probe { by, .. }) if is_panic(&by) && !self.is_rebuilt => self.load(wanted, true),
            loaded => loaded.map_err(|error| source::refusal(&self.candidate, &error)),
        }
    }

    fn prove(&self, suite: &Suite, policy: &Policy) -> anyhow::Result<Vec<Held>> {
        let (file, patience) = (suite.text.name(), &self.args.patience);
        let properties =
            Property::read_all(&suite.text, Path::new(file).parent().unwrap_or(Path::new("")), policy)?;
        if properties.is_empty() {
            return Ok(Vec::new());
        }
        let proof =
            patience.prove(Instant::now(), |effort| proof::hold(policy, &properties, &suite.network, effort));
        let sweep = proof
            .cause
            .as_ref()
            .map(|_| Sweep::new(&[(policy, suite.settings.clone())], policy.config(), false));
        let sweep = sweep.transpose()?.map(|sweep| sweep.within(patience.timeout() / 4, &[policy]));
        let flags = proving::flags(
            Some(&self.args.policy),
            self.args.settings.as_deref(),
            self.config.path.as_deref(),
        );
        let held = |(index, property): (usize, &Property)| {
            let found = proof
                .findings
                .iter()
                .find(|it| it.property == index)
                .map(|it| (it.why.clone(), it.request.clone()));
            let (status, cause) = match (&found, &proof.cause) {
                (Some(_), _) => (proof::Status::Refuted, None),
                (None, None) => (proof::Status::Proved, None),
                (None, cause) => (proof::Status::Unknown, cause.clone()),
            };
            let found = found.or_else(|| {
                let objection = |request: &_| {
                    property.objection(policy, request).map(|why| (why, Some(Clone::clone(request))))
                };
                sweep
                    .iter()
                    .flat_map(|it| &it.sections)
                    .find_map(|section| section.map(objection).into_iter().flatten().next())
            });
            let (failure, request) = found.unzip();
            Held {
                file: file.into(),
                line: property.line,
                name: property.name.clone(),
                proof: Proof { status, bounds: proof.bounds.clone(), cause, findings: Vec::new() },
                failure,
                reproduce: request.flatten().map(|request| Reproduction::new(&request, flags.clone())),
            }
        };
        Ok(properties.iter().enumerate().map(held).collect())
    }
}

fn is_panic(by: &DecidedBy) -> bool {
    *by == DecidedBy::Fallback(Fault::Panic)
}

fn try_case(policy: &Policy, case: &Case) -> Outcome {
    let decision = policy.decide(&case.request);
    // A guard's correction may be just what the case expects, but it is not the policy's answer.
    let failure = match decision.decided_by.problem() {
        Some(_) if is_panic(&decision.decided_by) => {
            Some("    the fallback decided, because the policy panicked; test its folder to see where".into())
        }
        Some(problem) => Some(format!("    the {} decided, because {problem}", decision.decided_by.name())),
        None => {
            case.check(policy.info().switches.iter(), &Answer::new(decision.verdict, decision.reason)).err()
        }
    };
    Outcome {
        file: case.file.clone(),
        line: case.line,
        name: case.name.clone(),
        fuel: decision.fuel,
        failure,
    }
}

fn describe(summary: &Summary) -> Result<String, std::fmt::Error> {
    let mut text = String::new();
    for Outcome { file, line, name, failure, .. } in &summary.cases {
        match failure {
            None => writeln!(text, "ok      {name}")?,
            Some(failure) => writeln!(text, "FAILED  {file}:{line}: {name}\n{failure}")?,
        }
    }
    for Held { file, line, name, proof, failure, reproduce } in &summary.properties {
        match (failure, &proof.cause, reproduce) {
            (None, None, _) => writeln!(text, "proved  {name}")?,
            (None, Some(cause), _) => {
                writeln!(
                    text,
                    "swept   {name}\n{}",
                    wrapped(format_args!("    NOT PROVED: {cause}; {CAVEAT}"), "    ")
                )?;
            }
            (Some(why), _, None) => writeln!(text, "FAILED  {file}:{line}: {name}\n    {why}")?,
            (Some(why), _, Some(reproduce)) => {
                let why = wrapped(format_args!("    for this request {why}:"), "    ");
                write!(text, "FAILED  {file}:{line}: {name}\n{why}\n{}", proving::indented(&reproduce.case))?;
            }
        }
    }
    write!(text, "\n{} passed, {} failed", summary.passed, summary.failed)?;
    if let Some(Outcome { name, fuel, .. }) = summary.cases.iter().max_by_key(|case| case.fuel) {
        let (limit, share) = (summary.fuel_limit, 100.0 * *fuel as f64 / summary.fuel_limit as f64);
        write!(text, "\nthe costliest case used {share:.1}% of the fuel limit ({fuel} of {limit}): {name}")?;
    }
    Ok(text)
}
