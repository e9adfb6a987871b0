use std::path::PathBuf;

use arpeggio_engine::{Loader, Policy};
use clap::ValueHint;
use serde_json::json;

use crate::{
    compile,
    config::Config,
    output::{Output, Status, note},
    source,
};

/// Compile a policy to a component, and print its path
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The policy's folder
    #[arg(default_value = ".", value_hint = ValueHint::DirPath)]
    dir: PathBuf,
}

pub(crate) fn run(args: &Args, config: &Config, output: Output) -> anyhow::Result<Status> {
    let built = compile::build(&args.dir, config)?;
    let path = std::path::absolute(built.write(&args.dir)?)?;
    let bytes = built.component.len();

    // The component stands even so: other settings or another configuration may admit it.
    let loader = Loader::new(config.engine_for_author())?;
    let admitted =
        source::built(&args.dir, built.component).and_then(|candidate| source::load(&candidate, &loader));
    match &admitted {
        Ok(policy) if source::own_settings(&args.dir).is_none() => {
            note(format_args!("built {}", policy.info()))
        }
        Ok(policy) => note(format_args!(
            "built {}; settings are not part of it, so pass them with --settings",
            policy.info()
        )),
        Err(error) => output.warn(format_args!("{error:#}")),
    }
    admitted.iter().flat_map(Policy::warnings).for_each(|warning| output.warn(warning));
    output.print(
        &json!({ "admitted": admitted.is_ok(), "bytes": bytes, "path": path.to_string_lossy() }),
        path.display(),
    )
}
