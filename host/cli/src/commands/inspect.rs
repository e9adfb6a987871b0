use arpeggio_engine::Loader;
use serde_json::json;

use crate::{
    config::Config,
    output::{self, Output, Status},
    source,
};

/// Show who a policy is, and whether it would be admitted
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    named: source::Named,
}

pub(crate) fn run(args: Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let candidate = args.named.read(config)?;
    let policy = source::load(&candidate, &Loader::new(config.engine())?)?;
    policy.warnings().iter().for_each(|warning| output.warn(warning));
    let info = policy.info();
    let switches: Vec<&str> = info.switches.iter().collect();
    let unusual = policy.core().err();
    let why = unusual.unwrap_or("it is one core module, and the reset knows all its instructions");

    let json = json!({
        "name": info.name,
        "version": info.version,
        "digest": info.digest,
        "settingsDigest": info.settings_digest,
        "switches": switches,
        "warnings": policy.warnings(),
        "bytes": candidate.component.bytes.len(),
        "memoryBytes": policy.memory_bytes(),
        "path": if unusual.is_some() { "component" } else { "direct" },
        "pathReason": why,
    });
    let rows = output::rows(&[
        ("digest", info.digest.clone()),
        ("settings", format!("{} ({:.19})", candidate.settings_name(), info.settings_digest)),
        ("switches", if switches.is_empty() { "none".into() } else { switches.join(", ") }),
        ("size", format!("{} KiB", candidate.component.bytes.len().div_ceil(1024))),
        ("memory", format!("{} KiB once configured", policy.memory_bytes() / 1024)),
        (
            "path",
            format!("{}, because {why}", if unusual.is_some() { "component runtime" } else { "direct" }),
        ),
        ("admission", "passed".into()),
    ]);
    output.print(&json, format_args!("{} {}{rows}", info.name, info.version))
}
