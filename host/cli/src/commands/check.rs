use std::{fmt::Write, time::Instant};

use arpeggio_assure::{
    proof::{self, Bounds, Idle, Proof},
    sweep::{Outcome, Reproduction, Sweep, Table, Watch},
};
use arpeggio_engine::{Candidate, DecidedBy, LoadError, Loader, Policy, model::Request};
use arpeggio_rules::component;
use serde::Serialize;

use crate::{
    compile,
    config::Config,
    output::{self, Output, Status, wrapped},
    proving::{self, CAVEAT, Patience},
    source,
};

const LEGEND: &str = "\
ARP 1 is the most important and 15 the least. pre-empts: may take resources from less important flows. \
protected: cannot lose its own. free: is not charged. identities: the caller's are disclosed on request.";

/// Prove that no request makes a policy fail or need a guard, and print its decision table
///
/// Otherwise it gives a request that does, and exits with 1. It also warns of what looks unwise.
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    named: source::Named,

    /// Sweep up to thirty times as many mixes of rare values, however long that takes
    #[arg(long)]
    thorough: bool,

    #[command(flatten)]
    patience: Patience,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Findings {
    proof: Proof<proof::Failure>,
    requests: usize,
    tables: Vec<Table<Outcome>>,
    /// The rules of a table that decided no request of the sweep.
    #[serde(skip)]
    unswept: Vec<String>,
    failures: Vec<Failure>,
    warnings: Vec<String>,
    most_fuel: u64,
    fuel_limit: u64,
}

#[derive(Serialize)]
struct Failure {
    count: usize,
    request: String,
    problem: String,
    /// The requests like it, where the proof has found them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    when: Vec<String>,
    reproduce: Reproduction,
    #[serde(skip)]
    kind: Option<&'static str>,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let candidate = args.named.read(config)?;
    let (start, fuel_limit) = (Instant::now(), config.engine().limits.fuel);
    let flags =
        proving::flags(args.named.policy.as_deref(), args.named.settings.as_deref(), config.path.as_deref());
    let failure = |count, request: &Request, by: &DecidedBy| Failure {
        count,
        request: request.to_string(),
        problem: by.problem().unwrap_or_default(),
        when: Vec::new(),
        reproduce: Reproduction::new(request, flags.clone()),
        kind: by.problem_kind(),
    };

    let (heading, mut findings) = match Loader::new(config.engine())?.admit(&candidate) {
        Ok(policy) => {
            let findings = examine(args, &candidate, &policy, start, failure)?;
            (format!("{}, with {}", policy.info(), candidate.settings_name()), findings)
        }
        Err(LoadError::Probe { request, by }) => {
            let proof = Proof {
                status: proof::Status::Refuted,
                bounds: Bounds::default(),
                cause: None,
                findings: Vec::new(),
            };
            let (tables, failures, warnings) = (Vec::new(), vec![failure(1, &request, &by)], Vec::new());
            let findings = Findings {
                proof,
                requests: 0,
                tables,
                unswept: Vec::new(),
                failures,
                warnings,
                most_fuel: 0,
                fuel_limit,
            };
            (format!("{candidate} is refused at admission"), findings)
        }
        Err(error) => return Err(source::refusal(&candidate, &error)),
    };
    findings.warnings.extend(idle_rules(args, &candidate, config, start));
    output.print(&findings, describe(&heading, &findings)?)?;
    Ok(if findings.failures.is_empty() { Status::Done } else { Status::Found })
}

fn examine(
    args: &Args,
    candidate: &Candidate,
    policy: &Policy,
    start: Instant,
    failure: impl Fn(usize, &Request, &DecidedBy) -> Failure,
) -> anyhow::Result<Findings> {
    let sweep = Sweep::new(&[(policy, candidate.read_settings()?)], policy.config(), args.thorough)?;
    let sweep = if args.thorough { sweep } else { sweep.within(args.patience.timeout() / 2, &[policy]) };
    let (mut watch, fuel_limit) = (Watch::default(), policy.config().limits.fuel);
    let (mut proof, tables) = args.patience.prove_beside(
        start,
        |effort| proof::check(policy, effort),
        || sweep.sections.iter().map(|section| watch.sweep(section, policy)).collect(),
    );

    let swept =
        watch.faults().map(|(count, request)| failure(count, &request, &policy.decide(&request).decided_by));
    let mut failures: Vec<Failure> = swept.collect();
    if !failures.is_empty() {
        proving::overrule(&mut proof);
    }
    for found in &proof.findings {
        let found = Failure { when: found.when.clone(), ..failure(1, &found.request, &found.by) };
        match failures.iter_mut().find(|it| it.kind == found.kind) {
            Some(swept) => *swept = Failure { count: swept.count, ..found },
            None => failures.push(found),
        }
    }
    let mut warnings = watch.warnings(fuel_limit);
    let is_swept_only = proof.status == proof::Status::Unknown && sweep.left_out > 0;
    warnings.extend(is_swept_only.then(|| format!("{} listed values were not tried", sweep.left_out)));
    let rules = component::table_of(&candidate.component.bytes).unwrap_or_default().rules;
    let unswept = rules.iter().filter(|rule| !watch.reasons.contains(&*rule.name));
    Ok(Findings {
        proof,
        unswept: unswept.map(|rule| format!("`{}`", rule.name)).collect(),
        requests: sweep.requests(),
        tables,
        failures,
        warnings,
        most_fuel: watch.most_fuel,
        fuel_limit,
    })
}

/// A warning for each rule of a table that never decides.
fn idle_rules(args: &Args, candidate: &Candidate, config: &Config, start: Instant) -> Vec<String> {
    let bytes = &candidate.component.bytes;
    // It runs no code, so it is quick even where the proof has used up the time.
    let start = start.max(Instant::now() - args.patience.timeout().mul_f64(0.9).min(start.elapsed()));
    let found =
        args.patience.prove(start, |effort| proof::idle_rules(bytes, &config.engine().network, effort));
    let (Some(table), Some(found)) = (component::table_of(bytes), found) else { return Vec::new() };
    let folder = args.named.policy.as_ref().or(config.policy.as_ref()).filter(|it| compile::has_table(it));
    let source =
        folder.filter(|_| !found.findings.is_empty()).and_then(|folder| compile::table(folder, config).ok());
    let name = |rule: usize| {
        let place = source.as_ref().and_then(|it| it.places.get(rule)).map(|place| format!(" ({place})"));
        format!("`{}`{}", table.rules.get(rule).map_or("", |it| &it.name), place.unwrap_or_default())
    };
    let warning = |Idle { rule, hidden_by }: &Idle| match Vec::from_iter(hidden_by.iter().copied().map(name))
        .join(" and ")
    {
        none if none.is_empty() => format!("the rule {} can never match", name(*rule)),
        earlier => format!("the rule {} never decides, since it is hidden by {earlier}", name(*rule)),
    };
    let unsure =
        found.cause.map(|cause| format!("not every rule was checked for whether it can match: {cause}"));
    found.findings.iter().map(warning).chain(unsure).collect()
}

fn describe(heading: &str, findings: &Findings) -> Result<String, std::fmt::Error> {
    let Findings { proof, requests, failures, warnings, .. } = findings;
    let passed = if warnings.is_empty() { "passed" } else { "passed, with warnings" };
    let verdict = match (failures.is_empty(), &proof.cause) {
        (false, _) => "failed: a request makes a guard or the fallback decide".into(),
        (true, None) => {
            format!("{passed}: proved that no request makes it trap, give a malformed answer or need a guard")
        }
        (true, Some(_)) => format!("{passed}, but NOT PROVED: it was only swept, with {requests} requests"),
    };
    let (mut text, width) =
        (format!("{}\n{}\n\n", wrapped(&verdict, "  "), wrapped(heading, "  ")), output::width());
    if !findings.tables.is_empty() {
        findings.tables.iter().try_for_each(|table| writeln!(text, "{table:width$}"))?;
        let share = 100.0 * findings.most_fuel as f64 / findings.fuel_limit as f64;
        let mut swept = format!(
            "The tables are a sweep of {requests} requests. The costliest used {share:.1}% of the fuel limit."
        );
        if !findings.unswept.is_empty() {
            write!(swept, "\nThe tables leave out these rules: {}.", findings.unswept.join(", "))?;
        }
        let proved = match &proof.cause {
            Some(cause) => format!("The proof is unfinished: {cause}. Beyond it, {CAVEAT}."),
            None => format!("The proof covers every request with {}.", proof.bounds),
        };
        writeln!(text, "{}\n\n{}\n{}\n", wrapped(LEGEND, ""), wrapped(swept, ""), wrapped(proved, ""))?;
    }
    warnings
        .iter()
        .try_for_each(|warning| writeln!(text, "{}", wrapped(format_args!("warning: {warning}"), "  ")))?;
    for Failure { count, request, problem, when, reproduce, .. } in failures {
        let others = if *count > 1 { format!(" (and {} like it)", count - 1) } else { String::new() };
        writeln!(text, "{}", wrapped(format_args!("FAILED for {request}{others}: {problem}"), "  "))?;
        if !when.is_empty() {
            writeln!(text, "{}", wrapped(format_args!("  for all {}", when.join(", ")), "    "))?;
        }
        writeln!(text, "  {}", reproduce.command)?;
    }
    Ok(text + &wrapped(verdict, "  "))
}
