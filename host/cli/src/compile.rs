//! Compiles a policy's folder to a component. Code takes cargo or make, and a rule table nothing.

use std::{
    io::{BufRead, BufReader, IsTerminal, Write},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, bail, ensure};
use arpeggio_rules::source::{self as rules, Source};
use arpeggio_text::Text;
use serde::Deserialize;

use crate::{config::Config, output::note};

const TARGET: &str = "wasm32-unknown-unknown";
/// `export_policy!` reads it.
const SHOW_PANICS: &str = "ARPEGGIO_SHOW_PANICS";

/// Given on the command line, so that a policy is small and fast without its author's help.
const PROFILE: &[&str] = &[
    "inherits='release'",
    "opt-level=3",
    "lto='fat'",
    "codegen-units=1",
    "panic='abort'",
    "strip=true",
    // As in the native tests: a panic and the fallback, not a level that has wrapped around.
    "overflow-checks=true",
];

/// Rust's default is 1 MiB, which would be most of a policy's memory.
const STACK_KIB: u32 = 16;

pub(crate) struct Built {
    /// The package's name.
    pub(crate) name: String,
    pub(crate) component: Vec<u8>,
}

/// What is needed of cargo's JSON messages.
#[derive(Deserialize)]
struct Message {
    #[serde(default)]
    filenames: Vec<PathBuf>,
    message: Option<Diagnostic>,
}

#[derive(Deserialize)]
struct Diagnostic {
    rendered: Option<String>,
}

impl Built {
    /// Where `arpeggio build` puts it.
    pub(crate) fn path(&self, folder: &Path) -> PathBuf {
        folder.join(format!("{}.wasm", self.name))
    }

    /// A PCF that watches the file never sees half of it.
    pub(crate) fn write(&self, folder: &Path) -> anyhow::Result<PathBuf> {
        let path = self.path(folder);
        let replace = || {
            // Not `NamedTempFile::new_in`, whose file only its owner could read.
            let mut file =
                tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?;
            file.write_all(&self.component)?;
            file.persist(&path).map_err(std::io::Error::from)
        };
        replace().with_context(|| format!("cannot write `{}`", path.display()))?;
        Ok(path)
    }
}

pub(crate) fn has_table(folder: &Path) -> bool {
    folder.join(rules::FILE).exists()
}

pub(crate) fn table(folder: &Path, config: &Config) -> anyhow::Result<Source> {
    Ok(Source::read(folder, &config.server.engine.network, config.server.engine.reserved_levels)?)
}

pub(crate) fn build(folder: &Path, config: &Config) -> anyhow::Result<Built> {
    if !has_table(folder) {
        return code(folder, false);
    }
    let Source { name, component, .. } = table(folder, config)?;
    Ok(Built { name: name.map_or_else(|| folder_name(folder), Ok)?, component })
}

/// With `shows_panics`, a policy in Rust leaves the message of a panic where the engine can read it.
pub(crate) fn code(folder: &Path, shows_panics: bool) -> anyhow::Result<Built> {
    let (name, module) = if folder.join("Makefile").is_file() && !folder.join("Cargo.toml").exists() {
        make(folder)?
    } else {
        let (name, stack_kib) = package(folder)?;
        (name, cargo(folder, stack_kib, shows_panics)?)
    };
    let module = std::fs::read(&module).with_context(|| format!("cannot read `{}`", module.display()))?;
    let component = wit_component::ComponentEncoder::default()
        .validate(true)
        .module(&module)
        .and_then(|encoder| encoder.encode())
        .with_context(|| {
            format!(
                "`{}` is no component; it needs `export_policy!`, and no dependency that calls out",
                folder.display()
            )
        })?;
    Ok(Built { name, component })
}

/// For other languages. Returns the folder's name and the path of the core module.
fn make(folder: &Path) -> anyhow::Result<(String, PathBuf)> {
    const MODULE: &str = "build/module.wasm";
    let mut make = Command::new("make");
    let status = make.current_dir(folder).args(["--silent", MODULE]).stdout(std::io::stderr()).status();
    ensure!(
        status.context("cannot run `make`")?.success(),
        "`{}` does not compile; make says why above",
        folder.display()
    );
    Ok((folder_name(folder)?, folder.join(MODULE)))
}

fn folder_name(folder: &Path) -> anyhow::Result<String> {
    Ok(folder.canonicalize()?.file_name().unwrap_or_default().to_string_lossy().into())
}

/// The package's name and stack size.
fn package(folder: &Path) -> anyhow::Result<(String, u32)> {
    let path = folder.join("Cargo.toml");
    ensure!(
        path.is_file(),
        "`{}` has no Cargo.toml and no rules.toml; `arpeggio new` makes a policy's folder",
        folder.display()
    );
    let text = Text::read(&path)?;
    let manifest: toml::Value = text.toml()?;
    let get = |keys: &[&str]| keys.iter().try_fold(&manifest, |table, key| table.get(key));

    let name = get(&["package", "name"]).and_then(toml::Value::as_str);
    let name = name.ok_or_else(|| text.error("has no [package]; give the folder of one policy"))?;
    let key = ["package", "metadata", "arpeggio", "stack_kib"];
    let stack_kib = get(&key).map_or(Some(STACK_KIB), |kib| kib.as_integer()?.try_into().ok());
    let stack_kib = stack_kib.filter(|kib| (4..=8192).contains(kib));
    Ok((name.into(), stack_kib.ok_or_else(|| text.error_at(&key, "choose 4 to 8192"))?))
}

/// Returns the path of the core module.
fn cargo(folder: &Path, stack_kib: u32, shows_panics: bool) -> anyhow::Result<PathBuf> {
    let is_watched = std::io::stderr().is_terminal();
    let mut cargo = Command::new("cargo")
        .current_dir(folder)
        .env_remove(SHOW_PANICS)
        .envs(shows_panics.then_some((SHOW_PANICS, "1")))
        .args(["rustc", "--lib", "--crate-type=cdylib", "--target", TARGET, "--profile=policy"])
        .args(PROFILE.iter().map(|setting| format!("--config=profile.policy.{setting}")))
        .args(if is_watched {
            &["--message-format=json-diagnostic-rendered-ansi"][..]
        } else {
            &["--message-format=json", "--quiet"]
        })
        .args(["--", &format!("-Clink-arg=-zstack-size={}", stack_kib * 1024)])
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot run `cargo`; building a policy needs Rust, from https://rustup.rs")?;

    let (mut module, mut lacks_target) = (None, false);
    let lines =
        cargo.stdout.take().into_iter().flat_map(|out| BufReader::new(out).lines().map_while(Result::ok));
    for message in lines.filter_map(|line| serde_json::from_str::<Message>(&line).ok()) {
        if let Some(diagnostic) = message.message.and_then(|diagnostic| diagnostic.rendered) {
            // Without `core`, hundreds of errors follow that would bury the cause.
            lacks_target |= diagnostic.contains("E0463") && diagnostic.contains(TARGET);
            if !lacks_target {
                note(diagnostic.trim_end());
            }
        }
        // The policy itself is built last.
        module =
            message.filenames.into_iter().find(|file| file.extension() == Some("wasm".as_ref())).or(module);
    }
    match (cargo.wait()?.success(), module) {
        (true, Some(module)) => Ok(module),
        _ if lacks_target => bail!("Rust's Wasm target is missing; add it with: rustup target add {TARGET}"),
        _ => bail!("`{}` does not compile; cargo says why above", folder.display()),
    }
}
