//! The engine's sections of the configuration file, for the binary and the C API.

use std::path::{Path, PathBuf};

use arpeggio_model::{Level, Plmn, ReservedLevels};
use arpeggio_text::{Text, TextError};
use serde::Deserialize;

use crate::{Config, ConfigError, Isolation, Limits, MissingServUrn, PublicKey};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Engine {
    pub policy: Option<PathBuf>,
    pub settings: Option<PathBuf>,
    pub require_proof: bool,
    isolation: Isolation,
    limits: Limits,
}

/// A key that is left out keeps the default of [`Config`].
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Emergency {
    dnns: Option<Vec<String>>,
    reserved_levels: ReservedLevels,
    floor_level: Option<Level>,
    allow_preemptable: bool,
    fallback_level: Option<Level>,
    missing_serv_urn: MissingServUrn,
    policy_may_reject: bool,
    pub destinations: Option<Vec<String>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Network {
    home_plmns: Option<Vec<Plmn>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Trust {
    keys: Vec<String>,
}

/// Checks the sections of `text`, and makes their paths relative to its `folder`.
pub fn resolve(
    text: &Text,
    folder: &Path,
    (engine, emergency, network, trust): (&mut Engine, &Emergency, &Network, &Trust),
) -> Result<Config, TextError> {
    if let Err(error @ ConfigError::Limit { key, .. }) = engine.limits.check() {
        return Err(text.error_at(&["engine", "limits", key], error));
    }
    // A typo here would quietly make every emergency session an ordinary one.
    if emergency.dnns.as_ref().is_some_and(|dnns| dnns.is_empty() || !dnns.iter().all(|dnn| is_dnn(dnn))) {
        let message = "list one DNN or more, each of letters, digits, `-` and `.`, such as [\"sos\"]";
        return Err(text.error_at(&["emergency", "dnns"], message));
    }
    if network.home_plmns.as_ref().is_some_and(Vec::is_empty) {
        return Err(text.error_at(&["network", "home_plmns"], "list one or more, or everyone is a roamer"));
    }
    let key = |(index, key): (usize, &String)| {
        public_key(key, folder).map_err(|error| text.error_at(&["trust", "keys", &index.to_string()], error))
    };
    let trusted_keys = trust.keys.iter().enumerate().map(key).collect::<Result<_, _>>()?;

    engine.policy =
        engine.policy.take().filter(|policy| policy != "builtin").map(|policy| folder.join(policy));
    engine.settings = engine.settings.take().map(|settings| folder.join(settings));
    let Config { network: mut facts, fallback_level, .. } = Config::default();
    facts.emergency_dnns = emergency.dnns.clone().unwrap_or(facts.emergency_dnns);
    facts.home_plmns = network.home_plmns.clone().unwrap_or(facts.home_plmns);
    facts.missing_serv_urn = emergency.missing_serv_urn;
    Ok(Config {
        network: facts,
        reserved_levels: emergency.reserved_levels,
        floor_level: emergency.floor_level,
        allow_preemptable: emergency.allow_preemptable,
        fallback_level: emergency.fallback_level.unwrap_or(fallback_level),
        policy_may_reject: emergency.policy_may_reject,
        isolation: engine.isolation,
        limits: engine.limits,
        trusted_keys,
    })
}

pub fn is_dnn(dnn: &str) -> bool {
    !dnn.is_empty() && dnn.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

/// A key itself, or the path of its file.
pub fn public_key(key: &str, folder: &Path) -> Result<PublicKey, TextError> {
    key.parse().or_else(|_| {
        let file = Text::read(&folder.join(key))?;
        file.as_str().parse().map_err(|error| file.error(error))
    })
}
