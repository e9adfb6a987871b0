use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use clap::ValueHint;
use include_dir::{Dir, DirEntry, include_dir};
use serde_json::json;

use crate::output::{Output, Status};

/// Links to `policies/minimal` and to the SDK's sources. Manifests end in `.in`, since
/// `cargo package` leaves out a folder that has a `Cargo.toml`.
static TEMPLATE: Dir = include_dir!("$CARGO_MANIFEST_DIR/template");

/// Links to `examples/flood`.
static RULES: Dir = include_dir!("$CARGO_MANIFEST_DIR/template-rules");

/// Start a policy: a rule table, or else Rust code with a copy of the SDK
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A new or empty folder, whose name becomes the policy's
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,

    /// Start a rule table, which needs no Rust
    #[arg(long)]
    rules: bool,
}

pub(crate) fn run(args: &Args, output: Output) -> anyhow::Result<Status> {
    let shown = args.dir.display();
    let is_taken = fs::read_dir(&args.dir)
        .is_ok_and(|mut entries| entries.any(|e| !e.is_ok_and(|e| e.file_name() == ".git")));
    ensure!(!is_taken, "`{shown}` is not empty; choose a new folder");
    fs::create_dir_all(&args.dir).with_context(|| format!("cannot create `{shown}`"))?;

    let name = package_name(&args.dir.canonicalize()?);
    write(if args.rules { &RULES } else { &TEMPLATE }, &args.dir, &name)?;
    let files = if args.rules { "rules.toml, areas.csv" } else { "src/lib.rs, settings.toml" };
    output.print(
        &json!({ "name": name, "path": args.dir.to_string_lossy() }),
        format_args!(
            "made the policy `{name}` in {shown}\n\
             edit {files} and cases/ there, then:\n  \
             arpeggio test {shown}\n  \
             arpeggio check {shown}\n  \
             arpeggio build {shown}"
        ),
    )
}

fn write(template: &Dir, root: &Path, name: &str) -> anyhow::Result<()> {
    for entry in template.entries() {
        let file = match entry {
            DirEntry::Dir(folder) => {
                write(folder, root, name)?;
                continue;
            }
            DirEntry::File(file) => file,
        };
        let (path, text) = (file.path().to_string_lossy(), String::from_utf8_lossy(file.contents()));
        let (path, text) = match path.strip_suffix(".in").unwrap_or(&path) {
            "Cargo.toml" => ("Cargo.toml".into(), text.replace("{name}", name)),
            "rules.toml" => ("rules.toml".into(), text.replacen("\"flood\"", &format!("\"{name}\""), 1)),
            "gitignore" => (".gitignore".into(), text.into()),
            "sdk/Cargo.toml" => (".arpeggio/Cargo.toml".into(), sdk_manifest(&text)?),
            path => (
                path.strip_prefix("sdk/").map_or(path.into(), |rest| format!(".arpeggio/{rest}")),
                text.into(),
            ),
        };
        let path = root.join(path);
        let written = fs::create_dir_all(path.parent().unwrap_or(root)).and_then(|()| fs::write(&path, text));
        written.with_context(|| format!("cannot write `{}`", path.display()))?;
    }
    Ok(())
}

/// Arpeggio's own workspace, cut down to the SDK, whose manifests inherit from it.
fn sdk_manifest(workspace: &str) -> anyhow::Result<String> {
    let mut manifest: toml::Table = workspace.parse()?;
    manifest.retain(|key, _| key == "workspace");
    if let Some(toml::Value::Table(workspace)) = manifest.get_mut("workspace") {
        workspace.remove("default-members");
        workspace.insert("members".into(), vec!["guest"].into());
    }
    Ok(manifest.to_string())
}

/// The folder's name, made into one that cargo takes.
fn package_name(folder: &Path) -> String {
    const TAKEN: &[&str] = &["alloc", "core", "serde", "std", "test", "toml"];
    let name = folder.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let words: Vec<&str> =
        name.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|w| !w.is_empty()).collect();
    let name: String = words.join("-").chars().take(48).collect();
    if name.starts_with(|c: char| c.is_ascii_alphabetic())
        && !TAKEN.contains(&name.as_str())
        && !name.starts_with("arpeggio")
    {
        name
    } else {
        format!("policy-{name}").trim_end_matches('-').into()
    }
}
