//! Allocation and retention priority (TS 23.501 5.7.2.2).

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::ValueError;

/// An ARP priority level, from 1 (the most important) to 15.
///
/// Levels compare as their numbers do, so the *smaller* of two is the more important.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(into = "u8")]
pub struct Level(u8);

/// The ARP of a QoS flow. In JSON it has the spelling of TS 29.571.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Spelt", into = "Spelt")]
pub struct Arp {
    /// How important the flow is.
    pub level: Level,
    /// The flow may take resources from less important flows.
    pub may_preempt: bool,
    /// The flow may lose its resources to more important flows.
    pub preemptable: bool,
}

/// The levels that only flows of an emergency PDU session may have (TS 23.501 5.16.4.9).
///
/// Level 15 cannot be reserved, so that every other flow has a level to go to. The default is
/// 1 and 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Level>", into = "Vec<Level>")]
pub struct ReservedLevels(u16);

impl Level {
    /// Level 1.
    pub const HIGHEST: Self = Self(1);
    /// Level 9, the best that needs no authorisation by the serving network (TS 23.501 5.7.2.2).
    pub const ORDINARY: Self = Self(9);
    /// Level 15.
    pub const LOWEST: Self = Self(15);

    /// A level that is checked when the program is compiled.
    ///
    /// ```
    /// assert_eq!(arpeggio_model::Level::of::<3>().get(), 3);
    /// ```
    /// ```compile_fail,E0080
    /// arpeggio_model::Level::of::<16>();
    /// ```
    pub const fn of<const LEVEL: u8>() -> Self {
        const { assert!(matches!(LEVEL, 1..=15), "an ARP level is 1 to 15") };
        Self(LEVEL)
    }

    /// The level with this number, if it is 1 to 15.
    pub const fn new(level: u8) -> Option<Self> {
        if matches!(level, 1..=15) { Some(Self(level)) } else { None }
    }

    /// The level's number.
    pub const fn get(self) -> u8 {
        self.0
    }

    /// Whether this level is more important than `other`.
    pub const fn outranks(self, other: Self) -> bool {
        self.0 < other.0
    }

    /// This level, lowered to `limit` if it is more important than that.
    #[must_use]
    pub fn at_best(self, limit: Self) -> Self {
        self.max(limit)
    }

    /// This level, raised to `floor` if it is less important than that.
    #[must_use]
    pub fn at_worst(self, floor: Self) -> Self {
        self.min(floor)
    }

    fn all() -> impl Iterator<Item = Self> {
        (1..=15).map(Self)
    }
}

impl From<Level> for u8 {
    fn from(level: Level) -> Self {
        level.0
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

// By hand, so that a wrong type is reported in the operator's words and not as "expected u8".
impl<'de> Deserialize<'de> for Level {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const EXPECTED: &str = "an ARP level, 1 to 15";
        struct Visitor;

        impl serde::de::Visitor<'_> for Visitor {
            type Value = Level;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(EXPECTED)
            }

            fn visit_i64<E: serde::de::Error>(self, number: i64) -> Result<Level, E> {
                let level = u8::try_from(number).ok().and_then(Level::new);
                level.ok_or_else(|| E::custom(ValueError::new(number, EXPECTED)))
            }

            fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<Level, E> {
                self.visit_i64(number.try_into().unwrap_or(i64::MAX))
            }
        }

        deserializer.deserialize_u8(Visitor)
    }
}

impl Arp {
    /// May pre-empt and cannot be pre-empted, as suits an emergency call.
    pub const fn preempting(level: Level) -> Self {
        Self { level, may_preempt: true, preemptable: false }
    }

    /// Cannot pre-empt and can be pre-empted, as suits ordinary traffic.
    pub const fn yielding(level: Level) -> Self {
        Self { level, may_preempt: false, preemptable: true }
    }

    /// The same flags at another level.
    #[must_use]
    pub const fn with_level(self, level: Level) -> Self {
        Self { level, ..self }
    }
}

impl fmt::Display for Arp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let capability = if self.may_preempt { "may pre-empt" } else { "does not pre-empt" };
        let vulnerability = if self.preemptable { "can be pre-empted" } else { "cannot be pre-empted" };
        write!(f, "ARP {}, {capability}, {vulnerability}", self.level)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an ARP")]
struct Spelt {
    priority_level: Level,
    preempt_cap: Capability,
    preempt_vuln: Vulnerability,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum Capability {
    MayPreempt,
    NotPreempt,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum Vulnerability {
    Preemptable,
    NotPreemptable,
}

impl From<Arp> for Spelt {
    fn from(arp: Arp) -> Self {
        Self {
            priority_level: arp.level,
            preempt_cap: if arp.may_preempt { Capability::MayPreempt } else { Capability::NotPreempt },
            preempt_vuln: if arp.preemptable {
                Vulnerability::Preemptable
            } else {
                Vulnerability::NotPreemptable
            },
        }
    }
}

impl From<Spelt> for Arp {
    fn from(spelt: Spelt) -> Self {
        Self {
            level: spelt.priority_level,
            may_preempt: spelt.preempt_cap == Capability::MayPreempt,
            preemptable: spelt.preempt_vuln == Vulnerability::Preemptable,
        }
    }
}

impl ReservedLevels {
    /// Reserves these levels.
    pub fn new(levels: impl IntoIterator<Item = Level>) -> Result<Self, ValueError> {
        let reserved = Self(levels.into_iter().fold(0, |bits, level| bits | 1 << level.0));
        if reserved.contains(Level::LOWEST) {
            return Err(ValueError::new(Level::LOWEST, "a level that can be reserved, 1 to 14"));
        }
        Ok(reserved)
    }

    /// Whether `level` is reserved.
    pub const fn contains(self, level: Level) -> bool {
        self.0 & 1 << level.0 != 0
    }

    /// The reserved levels, the most important first.
    pub fn iter(self) -> impl Iterator<Item = Level> {
        Level::all().filter(move |&level| self.contains(level))
    }

    /// `level` if it is not reserved, else the next less important level that is not.
    pub fn step_aside(self, level: Level) -> Level {
        Level::all().find(|&next| next >= level && !self.contains(next)).unwrap_or(Level::LOWEST)
    }
}

impl Default for ReservedLevels {
    fn default() -> Self {
        Self(1 << 1 | 1 << 2)
    }
}

impl TryFrom<Vec<Level>> for ReservedLevels {
    type Error = ValueError;

    fn try_from(levels: Vec<Level>) -> Result<Self, ValueError> {
        Self::new(levels)
    }
}

impl From<ReservedLevels> for Vec<Level> {
    fn from(reserved: ReservedLevels) -> Self {
        reserved.iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_is_1_to_15() {
        let valid: Vec<u8> = (0..=u8::MAX).filter_map(Level::new).map(Level::get).collect();
        assert_eq!(valid, (1..=15).collect::<Vec<_>>());
    }

    #[test]
    fn stepping_aside_skips_every_reserved_level_and_no_other() {
        let reserved = ReservedLevels::new([1, 2, 4, 14].map(Level)).unwrap();
        let stepped = [1, 2, 3, 4, 5, 14, 15].map(|level| reserved.step_aside(Level(level)).get());
        assert_eq!(stepped, [3, 3, 3, 5, 5, 15, 15]);
    }

    #[test]
    fn the_lowest_level_cannot_be_reserved() {
        let error = ReservedLevels::new([Level::LOWEST]).unwrap_err();
        assert_eq!(error.to_string(), "`15` is not a level that can be reserved, 1 to 14");
    }
}
