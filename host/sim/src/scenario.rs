//! A scenario's file. `docs/simulation.md` describes each key.

use std::{
    fmt,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use arpeggio_engine::{TextError, model::*};
use arpeggio_text::Text;
use serde::{Deserialize, Serialize};

const YEAR: f64 = 366.0 * 86_400.0;
/// What a run may need at once, at some 2 kB each.
const MAX_SESSIONS: f64 = 1e6;

/// What to simulate.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    /// The same seed gives the same calls.
    #[serde(default)]
    pub seed: u64,
    pub(crate) duration_s: f64,
    #[serde(default)]
    pub(crate) switches: Switches,
    pub(crate) cell: CellSize,
    pub(crate) traffic: Vec<Traffic>,
    #[serde(default)]
    pub(crate) ue: UeSettings,
    #[serde(default)]
    pub(crate) smf: SmfSettings,
    #[serde(default)]
    pub(crate) delays: Delays,
    #[serde(default, rename = "pcscf")]
    pub(crate) pcscfs: Vec<Pcscf>,
    /// What the operator does meanwhile.
    #[serde(default, rename = "change")]
    pub changes: Vec<Change>,
    #[serde(default, rename = "expect")]
    pub(crate) expectations: Vec<Expectation>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(crate) struct CellSize {
    pub(crate) voice_flows: u32,
    pub(crate) video_size: Option<u32>,
    pub(crate) tai: Option<Tai>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Emergency,
    PsapCallback,
    MissionCritical,
    Mps,
    Ordinary,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[traffic]] table")]
pub(crate) struct Traffic {
    pub(crate) kind: Kind,
    pub(crate) calls_per_s: Option<f64>,
    pub(crate) calls: Option<u64>,
    pub(crate) mean_hold_s: f64,
    #[serde(default)]
    pub(crate) from_s: f64,
    pub(crate) until_s: Option<f64>,
    #[serde(default)]
    pub(crate) video: f64,
    #[serde(default)]
    pub(crate) roamers: f64,
    #[serde(default)]
    pub(crate) without_sim: f64,
    #[serde(default)]
    pub(crate) callbacks: f64,
    pub(crate) callback_after_s: Option<f64>,
    #[serde(default)]
    pub(crate) ue_requests: f64,
    pub(crate) urn: Option<ServiceUrn>,
    pub(crate) res_prio: Option<ResPrio>,
    pub(crate) supi_prefix: Option<String>,
    pub(crate) roamer_plmn: Option<Plmn>,
    pub(crate) redial: Option<Redial>,
}

/// What a caller does who does not get through.
#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table such as { times = 3 }")]
pub(crate) struct Redial {
    pub(crate) times: u32,
    /// The mean pause.
    pub(crate) after_s: f64,
    /// The shares of handsets that wait out a `Retry-After`, and of callers who leave out their
    /// video after a rejection.
    pub(crate) honour_retry_after: f64,
    pub(crate) drop_video: f64,
}

impl Default for Redial {
    fn default() -> Self {
        Self { times: 3, after_s: 10.0, honour_retry_after: 1.0, drop_video: 0.0 }
    }
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct UeSettings {
    pub(crate) emerg_reg_s: u32,
    pub(crate) uicc_emerg_reg_s: Option<u32>,
    pub(crate) emerg_request_s: u32,
    pub(crate) transaction_timeout_s: f64,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct SmfSettings {
    pub(crate) inactivity_s: f64,
}

/// Each is one way.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Delays {
    pub(crate) radio_ms: f64,
    pub(crate) core_ms: f64,
    pub(crate) ims_ms: f64,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[pcscf]] table")]
pub(crate) struct Pcscf {
    pub(crate) fails: Option<Failure>,
    pub(crate) status: Option<u16>,
    pub(crate) from_s: f64,
    pub(crate) until_s: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Failure {
    Silent,
    TransportError,
    Status,
}

/// A swap or a switch.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[change]] table")]
pub struct Change {
    pub(crate) at_s: f64,
    /// A policy to swap in.
    pub policy: Option<PathBuf>,
    /// Its settings, or new ones for the policy that the run began with.
    pub settings: Option<PathBuf>,
    pub(crate) switches: Option<Switches>,
    #[serde(default)]
    pub(crate) reapply: bool,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[expect]] table")]
pub(crate) struct Expectation {
    pub(crate) kind: Kind,
    pub(crate) max_blocked: Option<u64>,
    pub(crate) max_preempted: Option<u64>,
    pub(crate) max_rejected: Option<u64>,
    pub(crate) max_failed: Option<u64>,
    pub(crate) min_connected_share: Option<f64>,
    pub(crate) max_setup_s: Option<f64>,
}

impl Default for UeSettings {
    fn default() -> Self {
        // The last is SIP's timer F.
        Self { emerg_reg_s: 10, uicc_emerg_reg_s: None, emerg_request_s: 10, transaction_timeout_s: 32.0 }
    }
}

impl Default for SmfSettings {
    fn default() -> Self {
        Self { inactivity_s: 120.0 }
    }
}

impl Default for Delays {
    fn default() -> Self {
        Self { radio_ms: 20.0, core_ms: 5.0, ims_ms: 50.0 }
    }
}

impl Scenario {
    /// Reads and checks a file. The paths in it are relative to its folder.
    pub fn read(path: &Path) -> Result<Self, TextError> {
        let text = Text::read(path)?;
        let mut scenario: Self = text.toml()?;
        scenario.check(&Checker(&text, Vec::new()))?;
        if scenario.pcscfs.is_empty() {
            scenario.pcscfs.push(Pcscf::default());
        }
        let named = scenario
            .changes
            .iter_mut()
            .flat_map(|change| [&mut change.policy, &mut change.settings])
            .flatten();
        named
            .filter(|named| named.as_os_str() != "builtin")
            .for_each(|named| *named = path.with_file_name("").join(&named));
        Ok(scenario)
    }

    /// Every switch that it turns on.
    pub fn switches(&self) -> impl Iterator<Item = &str> {
        self.changes
            .iter()
            .flat_map(|change| &change.switches)
            .chain([&self.switches])
            .flat_map(Switches::iter)
    }

    /// The emerg-reg timer's value.
    pub(crate) fn emerg_reg(&self) -> crate::ue::EmergReg {
        crate::ue::EmergReg {
            usim: self.ue.uicc_emerg_reg_s,
            management_object: Some(self.ue.emerg_reg_s),
            ..Default::default()
        }
    }

    fn check(&self, top: &Checker) -> Result<(), TextError> {
        let (cell, ue, delays, run) =
            (top.table("cell"), top.table("ue"), top.table("delays"), 0.0..=self.duration_s);
        top.within("duration_s", self.duration_s, 0.001..=YEAR)?;
        cell.within("voice_flows", self.cell.voice_flows, 1..=1_000_000)?;
        cell.within("video_size", self.cell.video_size, 1..=1000)?;
        // TS 24.229 table 7.8.1, whose upper bound for emerg-reg is 20 or 50 by version.
        ue.within("emerg_reg_s", self.ue.emerg_reg_s, 8..=50)?;
        ue.within("uicc_emerg_reg_s", self.ue.uicc_emerg_reg_s, 8..=50)?;
        ue.within("emerg_request_s", self.ue.emerg_request_s, 5..=15)?;
        ue.within("transaction_timeout_s", self.ue.transaction_timeout_s, 0.001..=128.0)?;
        top.table("smf").within("inactivity_s", self.smf.inactivity_s, 1.0..=86_400.0)?;
        for (key, delay) in [
            ("radio_ms", self.delays.radio_ms),
            ("core_ms", self.delays.core_ms),
            ("ims_ms", self.delays.ims_ms),
        ] {
            delays.within(key, delay, 0.0..=60_000.0)?;
        }
        top.require("traffic", !self.traffic.is_empty(), "there is none; add a [[traffic]] table")?;
        top.each("traffic", &self.traffic, |traffic, at| self.check_traffic(traffic, at))?;

        top.each("pcscf", &self.pcscfs, |pcscf, at| {
            at.within("status", pcscf.status, 300..=699)?;
            at.require(
                "status",
                pcscf.status.is_none() || pcscf.fails == Some(Failure::Status),
                "it needs `fails = \"status\"`",
            )?;
            at.within("from_s", pcscf.from_s, run.clone())?;
            at.within("until_s", pcscf.until_s, pcscf.from_s..=YEAR)
        })?;
        top.each("change", &self.changes, |change, at| {
            let changes = change.policy.is_some() || change.settings.is_some() || change.switches.is_some();
            at.require("at_s", changes, "nothing changes; give `policy`, `settings` or `switches`")?;
            at.within("at_s", change.at_s, run.clone())
        })?;
        top.each("expect", &self.expectations, |expect, at| {
            let has = |traffic: &Traffic| {
                traffic.kind == expect.kind || (expect.kind == Kind::PsapCallback && traffic.callbacks > 0.0)
            };
            at.require(
                "kind",
                self.traffic.iter().any(has),
                "the scenario has no such traffic, so this could not fail",
            )?;
            at.require(
                "kind",
                expect.bounds().next().is_some(),
                "nothing is expected; add a key such as `max_blocked = 0`",
            )?;
            at.within("min_connected_share", expect.min_connected_share, 0.0..=1.0)?;
            at.within("max_setup_s", expect.max_setup_s, 0.0..=YEAR)
        })
    }

    fn check_traffic(&self, traffic: &Traffic, at: &Checker) -> Result<(), TextError> {
        let is_emergency = traffic.kind == Kind::Emergency;
        at.require(
            "kind",
            traffic.kind != Kind::PsapCallback,
            "these follow emergency calls; set their `callbacks`",
        )?;
        at.require(
            "kind",
            traffic.calls_per_s.is_some() || traffic.calls.is_some(),
            "give `calls_per_s`, `calls` or both",
        )?;
        at.within("calls_per_s", traffic.calls_per_s, 0.0..=100_000.0)?;
        at.within("mean_hold_s", traffic.mean_hold_s, 0.001..=86_400.0)?;
        at.within("from_s", traffic.from_s, 0.0..=self.duration_s)?;
        at.within("until_s", traffic.until_s, traffic.from_s..=YEAR)?;
        at.within("callback_after_s", traffic.callback_after_s, 0.0..=86_400.0)?;
        let Traffic { video, roamers, without_sim, callbacks, ue_requests, .. } = *traffic;
        for (key, share) in [
            ("video", video),
            ("roamers", roamers),
            ("without_sim", without_sim),
            ("callbacks", callbacks),
            ("ue_requests", ue_requests),
        ] {
            at.within(key, share, 0.0..=1.0)?;
        }
        for (key, is_set) in [("without_sim", without_sim > 0.0), ("callbacks", callbacks > 0.0)] {
            at.require(key, is_emergency || !is_set, "only emergency traffic can have this")?;
        }
        if let Some(redial) = traffic.redial {
            let at = at.table("redial");
            at.within("times", redial.times, 0..=100)?;
            at.within("after_s", redial.after_s, 0.001..=86_400.0)?;
            at.within("honour_retry_after", redial.honour_retry_after, 0.0..=1.0)?;
            at.within("drop_video", redial.drop_video, 0.0..=1.0)?;
        }
        let urn_fits = traffic.urn.as_ref().is_none_or(|urn| urn.is_emergency() == is_emergency);
        at.require("urn", urn_fits, "emergency traffic has an sos URN, and no other has")?;
        at.require(
            "res_prio",
            traffic.res_prio.is_none() || matches!(traffic.kind, Kind::Mps | Kind::MissionCritical),
            "only a priority service has this",
        )?;
        let is_imsi = |digits: &str| {
            (5..=12).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit())
        };
        let prefix_fits = traffic
            .supi_prefix
            .as_ref()
            .is_none_or(|prefix| prefix.strip_prefix("imsi-").is_some_and(is_imsi));
        at.require("supi_prefix", prefix_fits, "write `imsi-` and 5 to 12 digits")?;

        let lifetime = (traffic.mean_hold_s + if is_emergency { self.smf.inactivity_s } else { 1.0 })
            .min(self.duration_s);
        let at_once = traffic
            .calls_per_s
            .map_or(f64::MAX, |rate| rate * lifetime)
            .min(traffic.calls.map_or(f64::MAX, |calls| calls as f64));
        at.require(
            "calls_per_s",
            at_once <= MAX_SESSIONS,
            "this offers over a million sessions at once; lower it",
        )
    }
}

impl Expectation {
    /// Each key that is set, with its bound.
    pub(crate) fn bounds(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let counts = [
            ("max_blocked", self.max_blocked),
            ("max_preempted", self.max_preempted),
            ("max_rejected", self.max_rejected),
            ("max_failed", self.max_failed),
        ];
        let others = [("min_connected_share", self.min_connected_share), ("max_setup_s", self.max_setup_s)];
        let all = counts.map(|(key, bound)| (key, bound.map(|bound| bound as f64))).into_iter().chain(others);
        all.filter_map(|(key, bound)| Some((key, bound?)))
    }
}

/// A place in the file, at which to check values.
struct Checker<'a>(&'a Text, Vec<String>);

impl Checker<'_> {
    fn table(&self, key: impl ToString) -> Self {
        Self(self.0, [&self.1[..], &[key.to_string()]].concat())
    }

    fn each<T>(
        &self,
        key: &str,
        items: &[T],
        check: impl Fn(&T, &Self) -> Result<(), TextError>,
    ) -> Result<(), TextError> {
        items.iter().enumerate().try_for_each(|(index, item)| check(item, &self.table(key).table(index)))
    }

    fn require(&self, key: &str, holds: bool, message: impl fmt::Display) -> Result<(), TextError> {
        if holds { Ok(()) } else { Err(self.0.error_at(&self.table(key).1, message)) }
    }

    fn within<N: PartialOrd + fmt::Display>(
        &self,
        key: &str,
        value: impl Into<Option<N>>,
        range: RangeInclusive<N>,
    ) -> Result<(), TextError> {
        let Some(value) = value.into() else { return Ok(()) };
        self.require(
            key,
            range.contains(&value),
            format_args!("`{value}` is out of range; choose {} to {}", range.start(), range.end()),
        )
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Emergency => "emergency",
            Self::PsapCallback => "psap-callback",
            Self::MissionCritical => "mission-critical",
            Self::Mps => "mps",
            Self::Ordinary => "ordinary",
        })
    }
}
