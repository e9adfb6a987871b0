//! The server's configuration. The sections are those of the file; `docs/configuration.md`
//! describes each key.
#![expect(missing_docs, reason = "the manual has them")]

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
    num::NonZeroU32,
    path::PathBuf,
};

use arpeggio_engine::model::ValueError;
use arpeggio_pcf::AllowList;
pub use arpeggio_store::Url;
use hyper::Uri;
use serde::Deserialize;

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub engine: arpeggio_engine::Config,
    /// `engine.require_proof`.
    pub requires_proof: bool,
    pub pcf: arpeggio_pcf::Config,
    /// `emergency.destinations` is there, even if it is empty.
    pub has_chosen_destinations: bool,
    pub sbi: Sbi,
    pub tls: Tls,
    pub store: Store,
    pub admin: Admin,
    pub metrics: Metrics,
    pub nrf: Nrf,
    pub bsf: Bsf,
    pub upstream: Upstream,
    pub rollback: Rollback,
    pub decision_log: DecisionLog,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Sbi {
    pub listen: SocketAddr,
    pub api_root: Option<ApiRoot>,
    pub max_sessions: NonZeroU32,
    pub max_pending: NonZeroU32,
    pub max_connections: NonZeroU32,
    pub callback_hosts: Option<AllowList>,
    pub callback_timeout_ms: NonZeroU32,
    pub notify_gap_ms: u32,
    pub reapply_per_s: NonZeroU32,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Tls {
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
    pub server_ca: Option<PathBuf>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Store {
    pub url: Url,
    pub timeout_ms: NonZeroU32,
    pub cache_sessions: NonZeroU32,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Admin {
    pub socket: PathBuf,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Metrics {
    pub listen: Option<SocketAddr>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Nrf {
    pub uri: Option<ApiRoot>,
    pub instance_id: Option<uuid::Uuid>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Bsf {
    pub uri: Option<ApiRoot>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Upstream {
    pub uri: Option<ApiRoot>,
    pub keep_dnns: Vec<String>,
    pub relay_listen: Option<SocketAddr>,
    pub relay_nrf: bool,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Rollback {
    pub fault_rate: f64,
    pub min_faults: NonZeroU32,
    pub probation_s: u32,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct DecisionLog {
    pub path: Option<PathBuf>,
    pub mask: bool,
    pub max_mib: NonZeroU32,
}

/// A scheme, a host and perhaps a port. It has no path, since Open5GS finds ids by position.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct ApiRoot(pub(crate) Uri);

pub(crate) const fn count<const N: u32>() -> NonZeroU32 {
    NonZeroU32::MIN.saturating_add(N - 1)
}

impl Default for Sbi {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 7777).into(),
            api_root: None,
            max_sessions: count::<2_000_000>(),
            max_pending: count::<1024>(),
            max_connections: count::<512>(),
            callback_hosts: None,
            callback_timeout_ms: count::<2000>(),
            notify_gap_ms: 100,
            reapply_per_s: count::<1000>(),
        }
    }
}

impl Config {
    /// What is allowed, but seldom meant.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = &'static str> {
        let (is_exposed, has_tls) = (!self.sbi.is_on_loopback(), self.tls.certificate.is_some());
        let warnings = [
            (
                !self.has_chosen_destinations,
                "`emergency.destinations` is empty, so no rule confines emergency sessions (TS 29.512 4.2.2.9); set it, to `[]` if that is meant",
            ),
            (
                self.pcf.destinations.len() > 8,
                "`emergency.destinations` has more than 8 entries, which can abort Open5GS's SMF; use prefixes",
            ),
            (
                is_exposed && !has_tls,
                "listening beyond loopback without TLS, so anyone who reaches the port can read and change sessions; set `tls.certificate`, `tls.key` and `tls.client_ca`",
            ),
            (
                is_exposed && has_tls && self.tls.client_ca.is_none(),
                "clients need no certificate, so anyone who reaches the port can read and change sessions; set `tls.client_ca`",
            ),
            (
                is_exposed && self.sbi.callback_hosts.is_none(),
                "a client can have callbacks sent to any host; set `sbi.callback_hosts`",
            ),
            (
                self.upstream.relay_nrf,
                "with `upstream.relay_nrf`, the NRF drops the upstream while this PCF is down, and no UE can register; set `upstream.relay_listen` instead, and run `arpeggio relay`",
            ),
        ];
        warnings.into_iter().filter_map(|(applies, warning)| applies.then_some(warning))
    }
}

impl Sbi {
    pub(crate) fn is_on_loopback(&self) -> bool {
        self.listen.ip().to_canonical().is_loopback()
    }
}

impl Tls {
    pub fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.certificate, &mut self.key, &mut self.client_ca, &mut self.server_ca].into_iter().flatten()
    }

    /// Of the service interface.
    pub fn scheme(&self) -> &'static str {
        if self.certificate.is_some() { "https" } else { "http" }
    }
}

impl Default for Store {
    fn default() -> Self {
        Self {
            url: Url::File("arpeggio.db".into()),
            timeout_ms: count::<1000>(),
            cache_sessions: count::<50_000>(),
            certificate: None,
            key: None,
        }
    }
}

impl Default for Upstream {
    fn default() -> Self {
        Self { uri: None, keep_dnns: vec!["ims".into()], relay_listen: None, relay_nrf: false }
    }
}

impl Default for Rollback {
    fn default() -> Self {
        Self { fault_rate: 0.01, min_faults: count::<10>(), probation_s: 3600 }
    }
}

impl Default for DecisionLog {
    fn default() -> Self {
        Self { path: None, mask: true, max_mib: count::<256>() }
    }
}

impl Default for Admin {
    fn default() -> Self {
        Self { socket: "arpeggio.sock".into() }
    }
}

impl TryFrom<String> for ApiRoot {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, ValueError> {
        let is_root = |uri: &Uri| {
            matches!(uri.scheme_str(), Some("http" | "https")) && uri.path() == "/" && uri.query().is_none()
        };
        let root = text.parse().ok().filter(is_root);
        root.map(Self)
            .ok_or_else(|| ValueError::new(text, "a URI without a path, such as `http://127.0.0.1:7777`"))
    }
}

impl fmt::Display for ApiRoot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.to_string().trim_end_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listening_beyond_loopback_warns_of_what_is_left_open() {
        let mut config = Config::default();
        let warns = |config: &Config, of: &str| config.warnings().any(|warning| warning.contains(of));
        assert!(!warns(&config, "anyone") && !warns(&config, "any host"));

        config.sbi.listen.set_ip(Ipv4Addr::UNSPECIFIED.into());
        assert!(warns(&config, "without TLS") && warns(&config, "any host"));
        config.tls.certificate = Some("pcf.pem".into());
        assert!(!warns(&config, "without TLS") && warns(&config, "anyone"));
        config.tls.client_ca = Some("ca.pem".into());
        config.sbi.callback_hosts = Some(AllowList::loopback());
        assert!(!warns(&config, "anyone") && !warns(&config, "any host"));
    }
}
