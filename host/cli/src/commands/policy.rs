use std::path::{Path, PathBuf};

use anyhow::Context;
use arpeggio_engine::{Candidate, model::Switches};
use arpeggio_server::admin::{self, Command, PolicyStatus, Request, ShadowStatus, Upload};
use arpeggio_text::one_line;
use clap::ValueHint;

use crate::{
    config::Config,
    output::{self, Finding, Output, Status},
    source,
};

/// Act on a running PCF, through the admin socket that its configuration names
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Admit a policy and make it active; a refused one changes nothing
    ///
    /// With neither POLICY nor --settings, the PCF reads the files in its configuration again.
    Load {
        /// A .wasm file, a policy's folder, or `builtin` [default: the active one]
        #[arg(value_hint = ValueHint::AnyPath)]
        policy: Option<PathBuf>,

        /// The policy's TOML settings [default: a folder's settings.toml, else the active ones for a new
        /// version of the active policy, else the configuration's]
        #[arg(long, value_name = "FILE")]
        settings: Option<PathBuf>,

        /// Run it on its defaults
        #[arg(long, conflicts_with = "settings")]
        no_settings: bool,

        /// Run it beside the active policy on live traffic, where it decides nothing
        #[arg(long, conflicts_with = "reapply")]
        shadow: bool,

        #[command(flatten)]
        live: Live,
    },
    /// Make the shadow policy active
    Promote {
        #[command(flatten)]
        live: Live,
    },
    /// Stop running the shadow policy
    Discard,
    /// Make the previous policy active again
    Rollback {
        #[command(flatten)]
        live: Live,
    },
    /// Turn a switch, such as `disaster`, on or off
    Switch {
        /// One that the policy declares; `policy status` lists them
        name: String,
        state: State,
        #[command(flatten)]
        live: Live,
    },
    /// Show the policies, the switches, the sessions, and where a shadow policy differs
    Status,
}

#[derive(clap::Args)]
struct Live {
    /// Also decide live sessions again and push what changes; no emergency call is dropped
    #[arg(long)]
    reapply: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum State {
    On,
    Off,
}

pub(crate) fn run(args: Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let (command, reapply) = match args.action {
        Action::Load { policy, settings, no_settings, shadow, live } => {
            let upload = match (no_settings, policy.as_deref()) {
                (true, None) => Upload::Settings(None),
                (true, policy) => Upload::Candidate(Candidate::new(source::component(policy, config)?, None)),
                (false, policy) => upload(policy, settings.as_deref(), config)?,
            };
            (if shadow { Command::Shadow(upload) } else { Command::Load(upload) }, live.reapply)
        }
        Action::Promote { live } => (Command::Promote, live.reapply),
        Action::Discard => (Command::Discard, false),
        Action::Rollback { live } => (Command::Rollback, live.reapply),
        Action::Switch { name, state, live } => {
            Switches::new([&name])?;
            (Command::Switch { name, on: state == State::On }, live.reapply)
        }
        Action::Status => (Command::Status, false),
    };
    let socket = &config.server.admin.socket;
    let response = admin::ask(socket, &Request { command, reapply }).with_context(|| {
        format!(
            "no PCF answers at `{}`; run `arpeggio serve`, and give both the same --config and user",
            socket.display()
        )
    })?;
    let status = response.map_err(Finding)?;
    status.warnings.iter().for_each(|warning| output.warn(warning));
    for switch in status.switches.iter().filter(|switch| !status.active.switches.contains(switch)) {
        output.warn(format_args!("the switch `{switch}` is on, but the active policy does not declare it"));
    }
    for policy in [&status.active].into_iter().chain(status.shadow.as_ref().map(|shadow| &shadow.policy)) {
        policy.warnings.iter().for_each(|warning| output.warn(format_args!("{}: {warning}", policy.name)));
    }
    output.print(&status, describe(&status))
}

fn upload(policy: Option<&Path>, settings: Option<&Path>, config: &Config) -> anyhow::Result<Upload> {
    Ok(match (policy, settings) {
        (None, None) => Upload::Configured,
        (None, Some(path)) => Upload::Settings(Some(source::read_settings(path)?)),
        // The configured settings are another policy's.
        (Some(path), None) if path == "builtin" && config.policy.is_some() => {
            Upload::Successor(Candidate::new(source::component(None, config)?, None))
        }
        (Some(path), None) if source::own_settings(path).is_none() => {
            Upload::Successor(source::read(policy, None, config)?)
        }
        (policy, settings) => Upload::Candidate(source::read(policy, settings, config)?),
    })
}

fn describe(status: &admin::Status) -> String {
    let policy = |policy: &PolicyStatus| {
        let PolicyStatus { name, version, digest, settings, .. } = policy;
        format!("{name} {version} ({digest:.19}), with {}", one_line(settings, 200))
    };
    let off = status
        .active
        .switches
        .iter()
        .filter(|switch| !status.switches.contains(switch))
        .map(|switch| format!("{switch} off"));
    let switches: Vec<String> =
        status.switches.iter().map(|switch| format!("{switch} on")).chain(off).collect();

    let mut rows = vec![
        ("previous", status.previous.as_ref().map_or("none".into(), policy)),
        ("switches", if switches.is_empty() { "none".into() } else { switches.join(", ") }),
        (
            "sessions",
            format!(
                "{}, of which {} emergency; services: {}",
                status.sessions, status.emergency_sessions, status.app_sessions
            ),
        ),
    ];
    rows.extend(
        status
            .reapplied
            .iter()
            .map(|done| ("reapplied", format!("{} of {} sessions changed", done.changed, done.sessions))),
    );
    if let Some(shadow) = &status.shadow {
        let ShadowStatus { compared, differing, faults, dropped, .. } = shadow;
        rows.push(("shadow", policy(&shadow.policy)));
        rows.push((
            "",
            format!(
                "differs in {differing} of {compared} decisions; faults: {faults}; not compared: {dropped}"
            ),
        ));
        rows.extend(shadow.differences.iter().take(10).map(|difference| ("", difference.to_string())));
    }
    rows.extend(status.problems.iter().map(|problem| ("problem", one_line(problem, 1000))));
    format!("active: {}{}", policy(&status.active), output::rows(&rows))
}
