use std::path::PathBuf;

use arpeggio_engine::Loader;
use clap::ValueHint;
use serde_json::json;

use crate::{
    config::ConfigFile,
    output::{self, Output, Status},
    source::{Candidate, Source},
};

/// Show who a policy is, and whether it would be admitted
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A .wasm file, a policy's folder, or `builtin` [default: the configuration's, else builtin]
    #[arg(value_hint = ValueHint::AnyPath)]
    policy: Option<Source>,

    /// The policy's TOML settings [default: a folder's settings.toml, else the configuration's]
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
}

pub(crate) fn run(args: Args, config: &ConfigFile, output: Output) -> anyhow::Result<Status> {
    let candidate = Candidate::read(args.policy, args.settings, config)?;
    let policy = candidate.load(&Loader::new(config.engine_config())?)?;
    let info = policy.info();
    let switches: Vec<&str> = info.switches.iter().collect();

    let json = json!({
        "name": info.name,
        "version": info.version,
        "digest": info.digest,
        "settingsDigest": info.settings_digest,
        "switches": switches,
        "bytes": candidate.component.len(),
        "memoryBytes": policy.memory_bytes(),
    });
    let rows = output::rows(&[
        ("digest", info.digest.clone()),
        ("settings", format!("{} ({:.19})", candidate.settings.name(), info.settings_digest)),
        ("switches", if switches.is_empty() { "none".into() } else { switches.join(", ") }),
        ("size", format!("{} KiB", candidate.component.len().div_ceil(1024))),
        ("memory", format!("{} KiB once configured", policy.memory_bytes() / 1024)),
        ("admission", "passed".into()),
    ]);
    output.print(&json, format_args!("{} {}{rows}", info.name, info.version))
}
