//! What the operator can set. `settings.toml` explains each key.

use std::collections::{BTreeMap, BTreeSet};

use arpeggio_policy::*;
use serde::{Deserialize, Deserializer};

/// The built-in policy with its settings.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Emergency {
    pub(crate) emergency_level: Level,
    pub(crate) emergency_video_level: Level,
    pub(crate) ordinary_level: Level,
    pub(crate) ordinary_video_level: Level,
    pub(crate) callback_window_s: u32,
    pub(crate) callback_level: Level,
    pub(crate) partner_plmns: Vec<Plmn>,
    pub(crate) sub_services: BTreeMap<ServiceUrn, SubService>,
    /// Of the keys of `sub_services`, the longest first.
    #[serde(skip)]
    pub(crate) urn_lengths: Vec<usize>,
    #[serde(deserialize_with = "mission_critical")]
    pub(crate) mission_critical: Priority,
    #[serde(deserialize_with = "mps")]
    pub(crate) mps: Priority,
}

/// Levels for one kind of emergency call. One that is left out is the parent's.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { level = 1 }")]
pub(crate) struct SubService {
    pub(crate) level: Option<Level>,
    pub(crate) video_level: Option<Level>,
}

/// A priority service.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(crate) struct Priority {
    /// `None` honours any id.
    pub(crate) ids: Option<BTreeSet<String>>,
    /// The level from each `resPrio` upwards.
    pub(crate) levels: BTreeMap<ResPrio, Level>,
    pub(crate) preemptable: bool,
}

const MISSION_CRITICAL_LEVELS: &[(u8, u8)] = &[(1, 4), (13, 3)];
const MPS_LEVELS: &[(u8, u8)] = &[(1, 8), (5, 7), (9, 6), (13, 5)];

impl Default for Emergency {
    fn default() -> Self {
        Self {
            emergency_level: Level::of::<1>(),
            emergency_video_level: Level::of::<2>(),
            ordinary_level: Level::of::<9>(),
            ordinary_video_level: Level::of::<11>(),
            callback_window_s: 0,
            callback_level: Level::of::<3>(),
            partner_plmns: Vec::new(),
            sub_services: BTreeMap::new(),
            urn_lengths: Vec::new(),
            mission_critical: Priority::default().or_levels(MISSION_CRITICAL_LEVELS),
            mps: Priority::default().or_levels(MPS_LEVELS),
        }
    }
}

impl Default for Priority {
    fn default() -> Self {
        Self { ids: None, levels: BTreeMap::new(), preemptable: true }
    }
}

fn mission_critical<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Priority, D::Error> {
    Ok(Priority::deserialize(deserializer)?.or_levels(MISSION_CRITICAL_LEVELS))
}

fn mps<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Priority, D::Error> {
    Ok(Priority::deserialize(deserializer)?.or_levels(MPS_LEVELS))
}

impl Emergency {
    pub(crate) fn check(&self, reserved: ReservedLevels) -> Result<(), SettingsError> {
        let defaults = Self::default();
        for (key, level, default) in [
            ("ordinary_level", self.ordinary_level, defaults.ordinary_level),
            ("ordinary_video_level", self.ordinary_video_level, defaults.ordinary_video_level),
        ] {
            if level.outranks(Level::ORDINARY) {
                return Err(SettingsError::new(key, format!("{level} is a priority level; choose 9 to 15")));
            }
            unreserved(key, level, Some(default), reserved)?;
        }
        unreserved("callback_level", self.callback_level, Some(defaults.callback_level), reserved)?;
        if let Some(urn) = self.sub_services.keys().find(|urn| !urn.is_emergency()) {
            let message = "this is no emergency URN; write it like \"sos.fire\", with the quotes";
            return Err(SettingsError::new(urn, message).within("sub_services"));
        }
        self.mps.check(&defaults.mps, reserved).map_err(|error| error.within("mps"))?;
        let checked = self.mission_critical.check(&defaults.mission_critical, reserved);
        checked.map_err(|error| error.within("mission_critical"))
    }
}

impl Priority {
    fn or_levels(mut self, defaults: &[(u8, u8)]) -> Self {
        if self.levels.is_empty() {
            self.levels.extend(
                defaults.iter().filter_map(|&(from, level)| ResPrio::new(from).zip(Level::new(level))),
            );
        }
        self
    }

    fn check(&self, defaults: &Self, reserved: ReservedLevels) -> Result<(), SettingsError> {
        if !self.levels.contains_key(&ResPrio::LOWEST) {
            return Err(SettingsError::new(
                "levels",
                "give a level for PRIO_1, which calls without resPrio get",
            ));
        }
        self.levels.iter().try_for_each(|(from, &level)| {
            unreserved(from, level, defaults.levels.get(from).copied(), reserved)
                .map_err(|error| error.within("levels"))
        })
    }
}

/// A default steps aside from reserved levels, so that the policy loads under any configuration.
/// A reserved level that the operator chose is a mistake worth telling.
fn unreserved(
    key: impl ToString,
    level: Level,
    default: Option<Level>,
    reserved: ReservedLevels,
) -> Result<(), SettingsError> {
    if reserved.contains(level) && Some(level) != default {
        let next = reserved.step_aside(level);
        let message =
            format!("level {level} is reserved for emergency sessions; the next free one is {next}");
        return Err(SettingsError::new(key, message));
    }
    Ok(())
}
