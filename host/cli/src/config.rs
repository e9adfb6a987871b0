//! The configuration file. `docs/configuration.md` describes each key.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use arpeggio_engine::{TextError, sections};
use arpeggio_pcf::{QosReference, RuleDefaults};
use arpeggio_server::config::{Admin, Bsf, DecisionLog, Metrics, Nrf, Rollback, Sbi, Store, Tls, Upstream};
use arpeggio_text::Text;
use serde::Deserialize;

/// The configuration, checked, with each path relative to the working folder.
#[derive(Clone)]
pub(crate) struct Config {
    /// The file that it came from.
    pub(crate) path: Option<PathBuf>,
    /// `None` is the built-in one.
    pub(crate) policy: Option<PathBuf>,
    pub(crate) settings: Option<PathBuf>,
    pub(crate) log_level: LogLevel,
    /// As the file has them, by their dotted keys.
    values: BTreeMap<String, toml::Value>,
    pub(crate) server: arpeggio_server::Config,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    engine: sections::Engine,
    emergency: sections::Emergency,
    network: sections::Network,
    trust: sections::Trust,
    rollback: Rollback,
    rules: RuleDefaults,
    sbi: Sbi,
    tls: Tls,
    nrf: Nrf,
    bsf: Bsf,
    upstream: Upstream,
    admin: Admin,
    metrics: Metrics,
    log: Log,
    decision_log: DecisionLog,
    store: Store,
}

/// The file again, for the one table that `RuleDefaults` passes over.
#[derive(Default, Deserialize)]
#[serde(default)]
struct References {
    rules: Option<Box<Self>>,
    qos_references: BTreeMap<String, QosReference>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Log {
    level: LogLevel,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Warn,
    #[default]
    Info,
    Debug,
}

impl Config {
    pub(crate) fn read(path: Option<&Path>) -> Result<Self, TextError> {
        let text = path.map_or_else(|| Ok(Text::new("", "")), Text::read)?;
        let folder = path.and_then(Path::parent).unwrap_or(Path::new(""));
        let mut file: File = text.toml()?;
        let engine = sections::resolve(
            &text,
            folder,
            (&mut file.engine, &file.emergency, &file.network, &file.trust),
        )?;
        let File {
            rollback,
            rules,
            sbi,
            mut tls,
            mut store,
            nrf,
            bsf,
            upstream,
            mut admin,
            metrics,
            mut decision_log,
            ..
        } = file;

        if nrf.uri.is_some() && sbi.listen.ip().is_unspecified() && sbi.api_root.is_none() {
            let message = "the NRF needs an address that SMFs can reach; set `sbi.api_root`";
            return Err(text.error_at(&["sbi", "listen"], message));
        }
        if upstream.uri.is_none() && upstream.keep_dnns != Upstream::default().keep_dnns {
            return Err(text.error_at(&["upstream", "keep_dnns"], "needs `upstream.uri`"));
        }
        if upstream.relay_nrf && (upstream.uri.is_none() || nrf.uri.is_none()) {
            return Err(text.error_at(&["upstream", "relay_nrf"], "needs `upstream.uri` and `nrf.uri`"));
        }
        if upstream.relay_listen.is_some() && (upstream.uri.is_none() || nrf.uri.is_none()) {
            return Err(text.error_at(&["upstream", "relay_listen"], "needs `upstream.uri` and `nrf.uri`"));
        }
        if upstream.relay_listen == Some(sbi.listen) && sbi.listen.port() != 0 {
            let message = "the relay is a process of its own; choose another port than that of `sbi.listen`";
            return Err(text.error_at(&["upstream", "relay_listen"], message));
        }
        if !upstream.keep_dnns.iter().all(|dnn| sections::is_dnn(dnn)) {
            let message = "list DNNs, each of letters, digits, `-` and `.`, such as [\"ims\"]";
            return Err(text.error_at(&["upstream", "keep_dnns"], message));
        }
        if !(0.0..=1.0).contains(&rollback.fault_rate) {
            return Err(text.error_at(&["rollback", "fault_rate"], "choose 0 to 1, such as 0.01 for 1%"));
        }
        // Half a set-up must not quietly serve cleartext.
        let lack = match (&tls.certificate, &tls.key, &tls.client_ca) {
            (Some(_), None, _) => Some(("certificate", "needs `tls.key`")),
            (None, Some(_), _) => Some(("key", "needs `tls.certificate`")),
            (None, _, Some(_)) => Some(("client_ca", "needs `tls.certificate` and `tls.key`")),
            _ => None,
        };
        if let Some((key, message)) = lack {
            return Err(text.error_at(&["tls", key], message));
        }
        if store.certificate.is_some() != store.key.is_some() {
            return Err(text.error_at(&["store"], "set both `store.certificate` and `store.key`, or neither"));
        }
        [&mut store.certificate, &mut store.key]
            .into_iter()
            .flatten()
            .for_each(|file| *file = folder.join(&file));
        tls.files().for_each(|file| *file = folder.join(&file));
        store.url = store.url.within(folder);
        admin.socket = folder.join(admin.socket);
        decision_log.path = decision_log.path.map(|path| folder.join(path));

        let mut pcf = arpeggio_pcf::Config::default();
        let has_chosen_destinations = file.emergency.destinations.is_some();
        let destinations = file.emergency.destinations.unwrap_or_default().try_into();
        pcf.destinations =
            destinations.map_err(|error| text.error_at(&["emergency", "destinations"], error))?;
        pcf.rules = rules;
        pcf.qos_references = text.toml::<References>()?.rules.unwrap_or_default().qos_references;
        pcf.max_sessions = sbi.max_sessions.get() as usize;
        Ok(Self {
            path: path.map(Into::into),
            policy: file.engine.policy,
            settings: file.engine.settings,
            log_level: file.log.level,
            values: flatten("", text.toml()?),
            server: arpeggio_server::Config {
                engine,
                requires_proof: file.engine.require_proof,
                pcf,
                has_chosen_destinations,
                sbi,
                tls,
                store,
                admin,
                metrics,
                nrf,
                bsf,
                upstream,
                rollback,
                decision_log,
            },
        })
    }

    /// For the way back, which a mistake elsewhere in the file must not bar.
    pub(crate) fn socket_only(path: &Path) -> Result<Self, TextError> {
        let (text, mut config, mut table) = (Text::read(path)?, Self::read(None)?, "");
        // Line by line, since the file need not even be TOML.
        let socket = text.as_str().lines().find_map(|line| {
            let is_header = line.trim_start().starts_with('[');
            table = if is_header { line } else { table };
            let alone = if is_header { "" } else { line };
            flatten("", format!("{table}\n{alone}").parse().ok()?)
                .remove("admin.socket")?
                .as_str()
                .map(PathBuf::from)
        });
        let socket = socket.unwrap_or(config.server.admin.socket);
        config.server.admin.socket = path.parent().unwrap_or(Path::new("")).join(socket);
        Ok(config)
    }

    /// The keys whose values differ.
    pub(crate) fn changed_from<'a>(&'a self, other: &'a Self) -> BTreeSet<&'a String> {
        let keys = self.values.keys().chain(other.values.keys());
        keys.filter(|&key| self.values.get(key) != other.values.get(key)).collect()
    }

    pub(crate) fn engine(&self) -> arpeggio_engine::Config {
        self.server.engine.clone()
    }

    /// For the commands that compile a policy, which cannot have been signed yet.
    pub(crate) fn engine_for_author(&self) -> arpeggio_engine::Config {
        let mut config = self.engine();
        config.trusted_keys.clear();
        config
    }
}

fn flatten(prefix: &str, table: toml::Table) -> BTreeMap<String, toml::Value> {
    let each = |(key, value)| match value {
        toml::Value::Table(table) => flatten(&format!("{prefix}{key}."), table),
        value => [(format!("{prefix}{key}"), value)].into(),
    };
    table.into_iter().flat_map(each).collect()
}
