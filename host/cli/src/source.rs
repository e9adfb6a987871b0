//! Where a policy and its settings come from.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use arpeggio_engine::{Candidate, LoadError, Loader, Policy, SignedFile};
use arpeggio_text::Text;
use clap::ValueHint;

use crate::{compile, config::Config, output::Finding};

pub(crate) const POLICY_HELP: &str =
    "A .wasm file, a policy's folder, or `builtin` [default: the configuration's, else builtin]";
pub(crate) const SETTINGS_HELP: &str =
    "The policy's TOML settings [default: a folder's settings.toml, else the configuration's]";

/// The arguments of a command that is about one policy.
#[derive(clap::Args)]
pub(crate) struct Named {
    #[arg(help = POLICY_HELP, value_hint = ValueHint::AnyPath)]
    pub(crate) policy: Option<PathBuf>,

    #[arg(help = SETTINGS_HELP, long, value_name = "FILE")]
    pub(crate) settings: Option<PathBuf>,
}

impl Named {
    pub(crate) fn read(&self, config: &Config) -> anyhow::Result<Candidate> {
        read(self.policy.as_deref(), self.settings.as_deref(), config)
    }
}

/// What the command line names comes before the configuration, and a folder brings its own
/// settings.
pub(crate) fn read(
    policy: Option<&Path>,
    settings: Option<&Path>,
    config: &Config,
) -> anyhow::Result<Candidate> {
    let named = settings.map(PathBuf::from).or_else(|| own_settings(policy?));
    let policy = policy.or(config.policy.as_deref());
    let settings = named.or_else(|| config.settings.clone()).or_else(|| own_settings(policy?));
    let settings = settings.as_deref().map(read_settings).transpose()?;
    Ok(Candidate::new(component(policy, config)?, settings))
}

pub(crate) fn component(policy: Option<&Path>, config: &Config) -> anyhow::Result<SignedFile> {
    Ok(match policy {
        Some(path) if path.as_os_str() == "builtin" => SignedFile::builtin(),
        None => SignedFile::builtin(),
        Some(folder) if folder.is_dir() => {
            let built = compile::build(folder, config)?;
            // `arpeggio sign` has signed what it built, which holds for as long as the folder builds to that.
            let signature = Text::read(&SignedFile::signature_path(&built.path(folder)));
            let mut file = SignedFile::new(folder.display().to_string(), built.component);
            file.signature = signature.ok().map(|text| text.as_str().into());
            file
        }
        Some(file) => SignedFile::read(file).with_context(|| {
            format!(
                "`{}` cannot be read as a policy, which is a .wasm file, a policy's folder or `builtin`",
                file.display()
            )
        })?,
    })
}

/// A folder that is already built, with its own settings.
pub(crate) fn built(folder: &Path, component: Vec<u8>) -> anyhow::Result<Candidate> {
    let settings = own_settings(folder).as_deref().map(read_settings).transpose()?;
    Ok(Candidate::new(SignedFile::new(folder.display().to_string(), component), settings))
}

pub(crate) fn read_settings(path: &Path) -> anyhow::Result<SignedFile> {
    SignedFile::read(path).with_context(|| format!("{}: cannot be read", path.display()))
}

pub(crate) fn load(candidate: &Candidate, loader: &Loader) -> anyhow::Result<Policy> {
    loader.admit(candidate).map_err(|error| refusal(candidate, &error))
}

pub(crate) fn refusal(candidate: impl Display, error: &LoadError) -> anyhow::Error {
    let message = format!("{candidate} {error}");
    match error {
        LoadError::Configure(_)
        | LoadError::Probe { .. }
        | LoadError::Untrusted(_)
        | LoadError::UntrustedSettings { .. } => Finding(message).into(),
        _ => anyhow!(message),
    }
}

/// Those whose change reloads the configured policy. Code is not among them, since it takes a compiler.
pub(crate) fn watched_files(config: &Config) -> Vec<PathBuf> {
    let mut files = Vec::from_iter(config.settings.clone());
    files.extend(
        config
            .policy
            .iter()
            .map(|path| if path.is_dir() { path.join("settings.toml") } else { path.clone() }),
    );
    files.extend(Vec::from_iter(files.iter().map(|file| SignedFile::signature_path(file))));
    if let Some(folder) = config.policy.as_ref().filter(|folder| compile::has_table(folder)) {
        let entries = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        files.extend(entries.filter(|path| path.to_string_lossy().ends_with(".wasm.minisig")));
        files.extend(arpeggio_rules::source::files(folder));
    }
    files.sort();
    files
}

pub(crate) fn own_settings(policy: &Path) -> Option<PathBuf> {
    Some(policy.join("settings.toml")).filter(|settings| policy.as_os_str() != "builtin" && settings.exists())
}
