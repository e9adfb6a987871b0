//! Where a policy and its settings come from.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use arpeggio_engine::{BUILTIN, Limits, LoadError, Loader, Policy, Settings};
use serde::Deserialize;

use crate::{cargo, config::ConfigFile, output::Finding};

/// The POLICY of a command line or a configuration.
#[derive(Clone, Default, Deserialize)]
#[serde(from = "PathBuf")]
pub(crate) enum Source {
    #[default]
    Builtin,
    /// A `.wasm` file or a policy's folder.
    Path(PathBuf),
}

/// A component and the settings for it, read but not yet loaded.
pub(crate) struct Candidate {
    pub(crate) source: Source,
    pub(crate) component: Vec<u8>,
    pub(crate) settings: Settings,
}

impl Source {
    /// Builds a folder first.
    pub(crate) fn component(&self) -> anyhow::Result<Vec<u8>> {
        match self {
            Self::Builtin => Ok(BUILTIN.to_vec()),
            Self::Path(folder) if folder.is_dir() => Ok(cargo::build(folder)?.component),
            Self::Path(file) => arpeggio_text::read_at_most(file, Limits::COMPONENT_BYTES).with_context(|| {
                format!("{self} cannot be read as a policy, which is a .wasm file, a policy's folder or `builtin`")
            }),
        }
    }

    /// The `settings.toml` of a folder.
    fn own_settings(&self) -> Option<PathBuf> {
        match self {
            Self::Path(folder) => Some(folder.join("settings.toml")).filter(|settings| settings.exists()),
            Self::Builtin => None,
        }
    }
}

impl Candidate {
    /// What the command line names comes before the configuration, and a folder brings its own
    /// settings.
    pub(crate) fn read(
        policy: Option<Source>,
        settings: Option<PathBuf>,
        config: &ConfigFile,
    ) -> anyhow::Result<Self> {
        let named = settings.or_else(|| policy.as_ref()?.own_settings());
        let source = policy.unwrap_or_else(|| config.engine.policy.clone());
        let settings = named.or_else(|| config.engine.settings.clone()).or_else(|| source.own_settings());
        let settings = settings.map(Settings::read).transpose()?.unwrap_or_default();
        Ok(Self { component: source.component()?, source, settings })
    }

    /// A folder that is already built, with its own settings.
    pub(crate) fn built(folder: &Path, component: Vec<u8>) -> anyhow::Result<Self> {
        let source = Source::Path(folder.into());
        let settings = source.own_settings().map(Settings::read).transpose()?.unwrap_or_default();
        Ok(Self { source, component, settings })
    }

    pub(crate) fn load(&self, loader: &Loader) -> anyhow::Result<Policy> {
        loader.load(&self.component, &self.settings).map_err(|error| {
            let message = format!("{} {error}", self.source);
            match error {
                LoadError::Configure(_) | LoadError::Probe { .. } => Finding(message).into(),
                _ => anyhow!(message),
            }
        })
    }
}

impl From<Candidate> for arpeggio_server::Candidate {
    fn from(candidate: Candidate) -> Self {
        Self::new(candidate.source.to_string(), candidate.component, &candidate.settings)
    }
}

impl From<PathBuf> for Source {
    fn from(path: PathBuf) -> Self {
        if path.as_os_str() == "builtin" { Self::Builtin } else { Self::Path(path) }
    }
}

impl From<std::ffi::OsString> for Source {
    fn from(argument: std::ffi::OsString) -> Self {
        PathBuf::from(argument).into()
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Builtin => f.write_str("the built-in policy"),
            Self::Path(path) => write!(f, "`{}`", path.display()),
        }
    }
}
