use std::{
    io::{IsTerminal, Write},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use arpeggio_engine::Loader;
use arpeggio_sim::{Policies, Results, Scenario};
use clap::ValueHint;
use serde::Serialize;

use crate::{
    config::Config,
    output::{Output, Status},
    source,
};

/// Rehearse a policy: calls from handset to PCF in a congested cell, in virtual time
///
/// It exits with 1 if an expectation of the scenario is not met.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A TOML file, such as those in examples/scenarios
    scenario: PathBuf,

    #[arg(help = source::POLICY_HELP, long, value_hint = ValueHint::AnyPath)]
    policy: Option<PathBuf>,

    #[arg(help = source::SETTINGS_HELP, long, value_name = "FILE")]
    settings: Option<PathBuf>,

    /// Also run the same calls under this policy, with no swap [default with --html: builtin]
    #[arg(long, value_name = "POLICY", value_hint = ValueHint::AnyPath)]
    against: Option<PathBuf>,

    /// The settings of that policy
    #[arg(long, value_name = "FILE", requires = "against")]
    against_settings: Option<PathBuf>,

    /// Write a page with charts and a ladder diagram
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// In place of the scenario's
    #[arg(long)]
    seed: Option<u64>,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    run: Option<&'a Results>,
    #[serde(skip_serializing_if = "Option::is_none")]
    against: Option<&'a Results>,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let mut scenario = Scenario::read(&args.scenario)?;
    scenario.seed = args.seed.unwrap_or(scenario.seed);
    // Before a long run, and not after it.
    let folder = args.html.as_deref().and_then(Path::parent).filter(|folder| !folder.as_os_str().is_empty());
    ensure!(
        folder.is_none_or(Path::is_dir),
        "there is no folder for `{}`",
        args.html.clone().unwrap_or_default().display()
    );

    let loader = Loader::new(config.engine())?;
    let load = |policy: Option<&Path>, settings: Option<&Path>, config: &Config| {
        let candidate = source::read(policy, settings, config)?;
        let policy = source::load(&candidate, &loader)?;
        let with = candidate
            .settings
            .map(|file| format!(" with {}", Path::new(&file.name).file_name().unwrap_or_default().display()));
        let name = format!("{} {}{}", policy.info().name, policy.info().version, with.unwrap_or_default());
        anyhow::Ok(Policies { first: policy, name, swaps: Vec::new() })
    };
    let mut policies = load(args.policy.as_deref(), args.settings.as_deref(), config)?;
    // The configuration's settings are for its own policy.
    let mut plain = config.clone();
    plain.settings = None;
    for change in &scenario.changes {
        let swaps = change.policy.is_some() || change.settings.is_some();
        let policy = change.policy.as_deref().or(args.policy.as_deref());
        let next = swaps.then(|| load(policy, change.settings.as_deref(), &plain)).transpose();
        let next = next.with_context(|| format!("{}: a [[change]]", args.scenario.display()))?;
        policies.name.extend(next.as_ref().map(|next| format!(", then {}", next.name)));
        policies.swaps.push(next.map(|next| next.first));
    }
    for switch in scenario.switches() {
        if !policies
            .swaps
            .iter()
            .flatten()
            .chain([&policies.first])
            .any(|policy| policy.info().switches.contains(switch))
        {
            output.warn(format_args!(
                "the scenario turns on `{switch}`, but no policy of this run has that switch"
            ));
        }
    }
    let against = args.against.as_deref().or(args.html.is_some().then_some(Path::new("builtin")));
    let against =
        against.map(|policy| load(Some(policy), args.against_settings.as_deref(), &plain)).transpose()?;
    let is_other = |other: &Policies| {
        other.first.info() != policies.first.info() || policies.swaps.iter().any(Option::is_some)
    };
    let against = against.filter(|other| args.against.is_some() || is_other(other));

    let simulate = |policies| arpeggio_sim::run(&scenario, policies, config.server.pcf.clone(), progress());
    let runs: Vec<Results> = [Some(policies), against].into_iter().flatten().map(simulate).collect();
    let text: Vec<String> = runs.iter().map(ToString::to_string).collect();
    output.print(&Report { run: runs.first(), against: runs.get(1) }, text.join("\n\nagainst "))?;
    if let Some(path) = &args.html {
        let page = arpeggio_sim::page(
            &args.scenario.file_stem().unwrap_or_default().to_string_lossy(),
            &scenario,
            &runs,
        )?;
        std::fs::write(path, page).with_context(|| format!("cannot write `{}`", path.display()))?;
    }
    Ok(if runs.first().is_some_and(Results::is_as_expected) { Status::Done } else { Status::Found })
}

/// On standard error: one line that a terminal overwrites, or a new one now and then for a log.
fn progress() -> impl FnMut(f64) {
    let (pause, end) = if std::io::stderr().is_terminal() { (500, '\r') } else { (5000, '\n') };
    let mut shown = Instant::now();
    move |done| {
        if shown.elapsed() >= Duration::from_millis(pause) {
            shown = Instant::now();
            let _ = write!(std::io::stderr(), "{:3.0}% simulated{end}", 100.0 * done);
        }
    }
}
