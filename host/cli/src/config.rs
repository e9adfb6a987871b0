//! The configuration file. `docs/configuration.md` describes each key.

use std::path::{Path, PathBuf};

use arpeggio_engine::{
    Config, ConfigError, Isolation, Limits, MissingServUrn, TextError,
    model::{Level, Plmn, ReservedLevels},
};
use arpeggio_pcf::{Destinations, RuleDefaults};
use arpeggio_server::config::{Admin, Metrics, Nrf, Sbi};
use arpeggio_text::Text;
use serde::Deserialize;

use crate::source::Source;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ConfigFile {
    pub(crate) engine: Engine,
    emergency: Emergency,
    network: Network,
    rules: RuleDefaults,
    sbi: Sbi,
    nrf: Nrf,
    pub(crate) admin: Admin,
    metrics: Metrics,
    pub(crate) log: Log,
    store: Store,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Engine {
    pub(crate) policy: Source,
    pub(crate) settings: Option<PathBuf>,
    isolation: Isolation,
    limits: Limits,
}

/// A key that is left out keeps the engine's default.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Emergency {
    dnns: Option<Vec<String>>,
    reserved_levels: ReservedLevels,
    fallback_level: Option<Level>,
    missing_serv_urn: MissingServUrn,
    policy_may_reject: bool,
    destinations: Destinations,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Network {
    home_plmns: Option<Vec<Plmn>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Log {
    pub(crate) level: LogLevel,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Default, Deserialize)]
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
        file.admin.socket = folder.join(&file.admin.socket);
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
        if self.nrf.uri.is_some() && self.sbi.listen.ip().is_unspecified() && self.sbi.api_root.is_none() {
            return Err(text.error_at(
                &["sbi", "listen"],
                "the NRF needs an address that SMFs can reach; set `sbi.api_root`",
            ));
        }
        Ok(())
    }

    pub(crate) fn server_config(&self) -> arpeggio_server::Config {
        let mut pcf = arpeggio_pcf::Config::default();
        pcf.destinations = self.emergency.destinations.clone();
        pcf.rules = self.rules;
        pcf.max_sessions = self.sbi.max_sessions.get() as usize;
        let Self { sbi, admin, metrics, nrf, .. } = self.clone();
        arpeggio_server::Config { engine: self.engine_config(), pcf, sbi, admin, metrics, nrf }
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
