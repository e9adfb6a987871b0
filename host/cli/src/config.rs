//! The configuration file. `docs/configuration.md` describes each key.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use arpeggio_engine::{
    Config, ConfigError, Isolation, Limits, MissingServUrn, TextError,
    model::{Level, Plmn, ReservedLevels},
};
use arpeggio_text::Text;
use serde::Deserialize;

use crate::source::Source;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ConfigFile {
    pub(crate) engine: Engine,
    emergency: Emergency,
    network: Network,
    sbi: Listener,
    admin: Admin,
    metrics: Listener,
    store: Store,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Engine {
    pub(crate) policy: Source,
    pub(crate) settings: Option<PathBuf>,
    isolation: Isolation,
    limits: Limits,
}

/// A key that is left out keeps the engine's default.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Emergency {
    dnns: Option<Vec<String>>,
    reserved_levels: ReservedLevels,
    fallback_level: Option<Level>,
    missing_serv_urn: MissingServUrn,
    policy_may_reject: bool,
    destinations: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Network {
    home_plmns: Option<Vec<Plmn>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Listener {
    listen: Option<SocketAddr>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Admin {
    socket: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Store {
    url: Option<String>,
}

impl ConfigFile {
    /// Paths in the file are relative to its folder.
    pub(crate) fn read(path: &Path) -> Result<Self, TextError> {
        let text = Text::read(path)?;
        let mut file: Self = text.toml()?;
        file.check(&text)?;

        let folder = path.parent().unwrap_or(path);
        if let Source::Path(policy) = &mut file.engine.policy {
            *policy = folder.join(&policy);
        }
        file.engine.settings = file.engine.settings.map(|settings| folder.join(settings));
        Ok(file)
    }

    fn check(&self, text: &Text) -> Result<(), TextError> {
        if let Err(error @ ConfigError::Limit { key, .. }) = self.engine.limits.check() {
            return Err(text.error_at(&["engine", "limits", key], error));
        }
        // A typo here would quietly make every emergency session an ordinary one.
        let is_dnn = |dnn: &String| {
            !dnn.is_empty() && dnn.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
        };
        if self.emergency.dnns.as_ref().is_some_and(|dnns| dnns.is_empty() || !dnns.iter().all(is_dnn)) {
            let message = "list one DNN or more, each of letters, digits, `-` and `.`, such as [\"sos\"]";
            return Err(text.error_at(&["emergency", "dnns"], message));
        }
        if self.network.home_plmns.as_ref().is_some_and(Vec::is_empty) {
            return Err(
                text.error_at(&["network", "home_plmns"], "list one or more, or everyone is a roamer")
            );
        }
        Ok(())
    }

    pub(crate) fn engine_config(&self) -> Config {
        let mut config = Config::default();
        config.network.emergency_dnns = self.emergency.dnns.clone().unwrap_or(config.network.emergency_dnns);
        config.network.home_plmns = self.network.home_plmns.clone().unwrap_or(config.network.home_plmns);
        config.network.missing_serv_urn = self.emergency.missing_serv_urn;
        config.reserved_levels = self.emergency.reserved_levels;
        config.fallback_level = self.emergency.fallback_level.unwrap_or(config.fallback_level);
        config.policy_may_reject = self.emergency.policy_may_reject;
        config.isolation = self.engine.isolation;
        config.limits = self.engine.limits;
        config
    }
}
