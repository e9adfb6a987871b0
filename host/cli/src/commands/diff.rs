mod log;

use std::{
    fmt::{self, Write},
    path::{Path, PathBuf},
    time::Instant,
};

use arpeggio_assure::{
    proof::{self, Proof},
    sweep::{Outcome, Reproduction, Sweep, Table},
};
use arpeggio_engine::{Loader, Policy, Report};
use clap::ValueHint;
use serde::Serialize;
use serde_json::Value;

use crate::{
    config::Config,
    output::{self, Output, Status, wrapped},
    proving::{self, CAVEAT, Patience},
    source,
};

/// Prove that two policies decide alike, or list where they differ and exit with 1
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A .wasm file, a policy's folder, or `builtin`
    #[arg(value_hint = ValueHint::AnyPath)]
    old: PathBuf,

    /// The same, or another
    #[arg(value_hint = ValueHint::AnyPath)]
    new: PathBuf,

    /// OLD's settings [default: a folder's settings.toml, else the configuration's]
    #[arg(long, value_name = "FILE")]
    old_settings: Option<PathBuf>,

    /// NEW's settings [default: likewise]
    #[arg(long, value_name = "FILE")]
    new_settings: Option<PathBuf>,

    /// Replay this decision log, in place of the proof
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,

    /// Sweep up to thirty times as many mixes of rare values, however long that takes
    #[arg(long, conflicts_with = "log")]
    thorough: bool,

    #[command(flatten)]
    patience: Patience,
}

#[derive(Serialize)]
struct Findings {
    proof: Listed,
    /// Those of the sweep, and the proof's one for each difference.
    requests: usize,
    changed: usize,
    tables: Vec<Table<Box<Change>>>,
}

#[derive(Serialize)]
struct Listed {
    #[serde(flatten)]
    proof: Proof<proof::Change>,
    /// Every request that changes is of one of the listed kinds.
    complete: bool,
    differences: Vec<Difference>,
}

#[derive(Serialize)]
struct Difference {
    when: Vec<String>,
    changes: Vec<String>,
    /// One such request, and its decisions. The command is for NEW.
    request: String,
    old: Value,
    new: Value,
    reproduce: Reproduction,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct Change {
    old: Outcome,
    new: Outcome,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let read =
        |policy: &Path, settings: &Option<PathBuf>| source::read(Some(policy), settings.as_deref(), config);
    let candidates = [read(&args.old, &args.old_settings)?, read(&args.new, &args.new_settings)?];
    let (start, loader) = (Instant::now(), Loader::new(config.engine())?);
    let [old, new] = candidates.map(|it| anyhow::Ok((source::load(&it, &loader)?, it.read_settings()?)));
    let ((old, old_settings), (new, new_settings)) = (old?, new?);
    let heading = format!(
        "old: {}, with {}\nnew: {}, with {}\n",
        old.info(),
        old_settings.name(),
        new.info(),
        new_settings.name()
    );

    let has_changed = match &args.log {
        Some(log) => log::replay(log, [&old, &new], &heading, output)?,
        None => {
            let sweep =
                Sweep::new(&[(&old, old_settings), (&new, new_settings)], loader.config(), args.thorough)?;
            let sweep =
                if args.thorough { sweep } else { sweep.within(args.patience.timeout() / 2, &[&old, &new]) };
            let flags = proving::flags(Some(&args.new), args.new_settings.as_deref(), config.path.as_deref());
            let findings = compare(&sweep, [&old, &new], &args.patience, start, &flags);
            if sweep.left_out > 0 && !findings.proof.complete {
                output.warn(format_args!("{} listed values were not tried", sweep.left_out));
            }
            output.print(&findings, describe(&heading, &findings)?)?;
            findings.changed > 0
        }
    };
    Ok(if has_changed { Status::Found } else { Status::Done })
}

fn compare(
    sweep: &Sweep,
    policies @ [old, new]: [&Policy; 2],
    patience: &Patience,
    start: Instant,
    flags: &[String],
) -> Findings {
    let (mut tables, mut changed) = (Vec::new(), 0);
    let sweep_all = || {
        for section in &sweep.sections {
            let changes = section.map(|request| {
                let [old, new] = policies.map(|policy| Outcome::of(request, &policy.decide(request)));
                (old != new).then(|| Box::new(Change { old, new }))
            });
            let count = changes.iter().flatten().count();
            tables.extend((count > 0).then(|| Table::new(section, changes.into_iter())));
            changed += count;
        }
    };
    let (mut proof, ()) = patience.prove_beside(start, |effort| proof::diff(old, new, effort), sweep_all);
    if changed > 0 {
        proving::overrule(&mut proof);
    }
    let difference = |proof::Change { when, changes, request }: proof::Change| {
        let [old, new] =
            policies.map(|policy| serde_json::json!(Report::new(&request, &policy.decide(&request))));
        Difference {
            when,
            changes,
            request: request.to_string(),
            old,
            new,
            reproduce: Reproduction::new(&request, flags.into()),
        }
    };
    let differences: Vec<_> = proof.findings.drain(..).map(difference).collect();
    let (requests, changed) = (sweep.requests() + differences.len(), changed + differences.len());
    Findings {
        proof: Listed { complete: proof.cause.is_none(), proof, differences },
        requests,
        changed,
        tables,
    }
}

fn describe(heading: &str, findings: &Findings) -> Result<String, fmt::Error> {
    let Findings { proof: Listed { proof, complete, differences }, requests, changed, tables } = findings;
    let kinds = if differences.len() == 1 { "1 kind".into() } else { format!("{} kinds", differences.len()) };
    let verdict = match (complete, changed) {
        (true, 0) => "the same: proved that both decide every request alike".into(),
        (true, _) => format!("different for {kinds} of request: proved that this list is complete"),
        (false, 0) => {
            format!("no difference found, but NOT PROVED: they were only swept, with {requests} requests")
        }
        (false, _) => format!(
            "different for {changed} of {requests} requests that were tried: the list may be incomplete"
        ),
    };
    let (mut text, width) =
        (format!("{}\n{}\n", wrapped(&verdict, "  "), wrapped(heading, "")), output::width());
    for Difference { when, changes, request, reproduce, .. } in differences {
        let when = if when.is_empty() { request.clone() } else { when.join(", ") };
        writeln!(text, "{}", wrapped(format_args!("{when}: {}", changes.join(", ")), "  "))?;
        writeln!(text, "    for example:\n{}", proving::indented(&reproduce.case))?;
    }
    let scope = match &proof.cause {
        None => format!("The proof covers every request with {}. Reasons are not compared.", proof.bounds),
        Some(cause) => {
            tables.iter().try_for_each(|table| writeln!(text, "{table:width$}"))?;
            format!("The proof is unfinished: {cause}. Beyond it, {CAVEAT}.")
        }
    };
    Ok(format!("{text}{}\n{}", wrapped(scope, ""), wrapped(verdict, "  ")))
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} → {}", self.old, self.new)
    }
}
