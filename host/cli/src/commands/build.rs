use std::{io::Write, path::PathBuf};

use anyhow::Context;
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
    let built = compile::build(&args.dir)?;
    let path = std::path::absolute(args.dir.join(format!("{}.wasm", built.name)))?;
    replace(&path, &built.component).with_context(|| format!("cannot write `{}`", path.display()))?;
    let bytes = built.component.len();

    // The component stands even so: other settings or another configuration may admit it.
    let loader = Loader::new(config.engine_for_author())?;
    let admitted =
        source::built(&args.dir, built.component).and_then(|candidate| source::load(&candidate, &loader));
    match &admitted {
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

/// A PCF that watches the file never sees half of it.
fn replace(path: &std::path::Path, contents: &[u8]) -> std::io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    // Not `NamedTempFile::new_in`, whose file only its owner could read.
    let mut file = tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?;
    file.write_all(contents)?;
    file.persist(path)?;
    Ok(())
}
