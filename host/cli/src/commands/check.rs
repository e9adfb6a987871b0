use std::{collections::BTreeMap, fmt::Write};

use arpeggio_assure::sweep::{CAVEAT, Outcome, Reproduction, Section, Sweep, Table};
use arpeggio_engine::{
    LoadError, Loader, Policy,
    model::{Level, Question, Request},
};
use serde::Serialize;

use crate::{
    config::Config,
    output::{Output, Status},
    source,
};

const LEGEND: &str = "\
ARP 1 is the most important and 15 the least. pre-empts: may take resources from less important flows.
protected: cannot lose its own. free: is not charged. identities: the caller's are disclosed on request.";

/// Run a policy over every class of request, and print it as a decision table
///
/// It fails if a guard or the fallback had to decide, and warns of what looks unwise.
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    named: source::Named,

    /// Try up to thirty times as many mixes of rare values
    #[arg(long)]
    thorough: bool,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Findings {
    requests: usize,
    tables: Vec<Table<Outcome>>,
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
    reproduce: Reproduction,
}

/// One request's place in the sweep.
type Place<'a> = (&'a Section, usize);

/// The extremes that warnings are about, each with the first request that has it.
#[derive(Default)]
struct Watch<'a> {
    faults: BTreeMap<&'static str, (usize, Place<'a>)>,
    worst_emergency: Option<(Level, Place<'a>)>,
    best_ordinary: Option<(Level, Place<'a>)>,
    preemptable: Option<Place<'a>>,
    rejected: Option<Place<'a>>,
    most_fuel: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Traffic {
    Emergency,
    Ordinary,
    /// A priority service or subscription, or a request that the standard rejects.
    Neither,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let candidate = args.named.read(config)?;
    let flags =
        [("--policy", &args.named.policy), ("--settings", &args.named.settings), ("--config", &config.path)];
    let flags = flags
        .into_iter()
        .filter_map(|(flag, path)| Some([flag.into(), path.as_ref()?.display().to_string()]));
    let flags: Vec<String> = flags.flatten().collect();
    let failure = |count, request: &Request, problem: Option<String>| Failure {
        count,
        request: request.to_string(),
        problem: problem.unwrap_or_default(),
        reproduce: Reproduction::new(request, flags.clone()),
    };

    let mut findings = Findings { fuel_limit: config.engine().limits.fuel, ..Findings::default() };
    let heading = match Loader::new(config.engine())?.admit(&candidate) {
        Ok(policy) => {
            let sweep = Sweep::new(&[(&policy, candidate.read_settings()?)], policy.config(), args.thorough)?;
            let mut watch = Watch::default();
            findings.tables = sweep.sections.iter().map(|section| watch.sweep(section, &policy)).collect();
            for &(count, (section, index)) in watch.faults.values() {
                let failed = |request| failure(count, &request, policy.decide(&request).decided_by.problem());
                findings.failures.extend(section.request(index).map(failed));
            }
            (findings.requests, findings.most_fuel) = (sweep.requests(), watch.most_fuel);
            findings.warnings = watch.warnings(findings.fuel_limit);
            findings.warnings.extend(
                (sweep.left_out > 0)
                    .then(|| format!("{} values in the settings were not tried", sweep.left_out)),
            );
            format!("{}, with {}", policy.info(), candidate.settings_name())
        }
        Err(LoadError::Probe { request, by }) => {
            findings.failures.push(failure(1, &request, by.problem()));
            format!("{candidate} is refused at admission")
        }
        Err(error) => return Err(source::refusal(&candidate, &error)),
    };
    output.print(&findings, describe(&heading, &findings)?)?;
    Ok(if findings.failures.is_empty() { Status::Done } else { Status::Found })
}

impl<'a> Watch<'a> {
    fn sweep(&mut self, section: &'a Section, policy: &Policy) -> Table<Outcome> {
        let judged = section.map(|request| {
            let decision = policy.decide(request);
            (Outcome::of(request, &decision), traffic(request), decision.fuel)
        });
        for (index, (outcome, traffic, fuel)) in judged.iter().enumerate() {
            self.note((section, index), outcome, *traffic);
            self.most_fuel = self.most_fuel.max(*fuel);
        }
        Table::new(section, judged.into_iter().map(|(outcome, ..)| Some(outcome)))
    }

    fn note(&mut self, place: Place<'a>, outcome: &Outcome, traffic: Traffic) {
        if let Some(kind) = outcome.fault {
            self.faults.entry(kind).or_insert((0, place)).0 += 1;
        }
        match (traffic, outcome.arp) {
            (Traffic::Emergency, Some(arp)) => {
                if self.worst_emergency.is_none_or(|(worst, _)| worst.outranks(arp.level)) {
                    self.worst_emergency = Some((arp.level, place));
                }
                self.preemptable = self.preemptable.or(arp.preemptable.then_some(place));
            }
            (Traffic::Emergency, None) => {
                self.rejected = self.rejected.or(outcome.rejected.is_some().then_some(place))
            }
            (Traffic::Ordinary, Some(arp))
                if self.best_ordinary.is_none_or(|(best, _)| arp.level.outranks(best)) =>
            {
                self.best_ordinary = Some((arp.level, place));
            }
            _ => {}
        }
    }

    fn warnings(&self, fuel_limit: u64) -> Vec<String> {
        let at = |(section, index): Place| {
            section.request(index).map(|request| request.to_string()).unwrap_or_default()
        };
        let mut warnings = Vec::new();
        // A tie loses calls too, since a flow pre-empts only less important ones. At a priority
        // level it is no slip, though: there the policy has raised someone on purpose.
        if let (Some((worst, emergency)), Some((best, ordinary))) = (self.worst_emergency, self.best_ordinary)
            && (best.outranks(worst) || !worst.outranks(Level::ORDINARY))
        {
            let (emergency, ordinary) = (at(emergency), at(ordinary));
            warnings.push(format!("emergency ranks below or with ordinary traffic: ARP {worst} for {emergency}, and {best} for {ordinary}"));
        }
        warnings.extend(self.preemptable.map(|place| format!("emergency can be pre-empted: {}", at(place))));
        warnings.extend(self.rejected.map(|place| format!("emergency is rejected: {}", at(place))));
        if self.most_fuel > fuel_limit / 2 {
            warnings.push(format!(
                "fuel is near its limit: {} of {fuel_limit}, and a larger request takes more",
                self.most_fuel
            ));
        }
        warnings
    }
}

fn traffic(request: &Request) -> Traffic {
    match &request.question {
        Question::Service(service) if service.is_emergency() => Traffic::Emergency,
        Question::Session if request.session.emergency => Traffic::Emergency,
        Question::Service(service)
            if service.mps_id.is_none() && service.mission_critical_ids().next().is_none() =>
        {
            Traffic::Ordinary
        }
        Question::UeRequest(_) => Traffic::Ordinary,
        _ => Traffic::Neither,
    }
}

fn describe(heading: &str, findings: &Findings) -> Result<String, std::fmt::Error> {
    let mut text = format!("{heading}\n\n");
    if !findings.tables.is_empty() {
        findings.tables.iter().try_for_each(|table| writeln!(text, "{table}"))?;
        let share = 100.0 * findings.most_fuel as f64 / findings.fuel_limit as f64;
        writeln!(
            text,
            "{LEGEND}\n\n{} requests; the costliest used {share:.1}% of the fuel limit.\n{CAVEAT}\n",
            findings.requests
        )?;
    }
    findings.warnings.iter().try_for_each(|warning| writeln!(text, "warning: {warning}"))?;
    for Failure { count, request, problem, reproduce } in &findings.failures {
        let others = if *count > 1 { format!(" (and {} like it)", count - 1) } else { String::new() };
        writeln!(text, "FAILED for {request}{others}: {problem}\n  {}", reproduce.command)?;
    }
    text += match (findings.failures.is_empty(), findings.warnings.is_empty()) {
        (true, true) => "passed",
        (true, false) => "passed, with warnings",
        (false, _) => "failed",
    };
    Ok(text)
}
