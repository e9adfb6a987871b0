use std::ops::RangeInclusive;

use arpeggio_model::{Level, ReservedLevels};
use arpeggio_sbi::Network;
use serde::Deserialize;

use crate::{ConfigError, PublicKey};

/// How policies are run and guarded. Start from the default and set what differs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The operator's emergency DNNs and home networks.
    pub network: Network,
    /// The levels that only flows of an emergency session may have. Default: 1 and 2.
    pub reserved_levels: ReservedLevels,
    /// The worst level of an emergency session's default flow, and of an emergency call's voice,
    /// text and signalling. Default: the least important reserved level.
    pub floor_level: Option<Level>,
    /// Lets a policy make those flows pre-emptable. Default: no.
    pub allow_preemptable: bool,
    /// The level of an emergency flow when the policy fails or rejects it, if that is no worse
    /// than the floor. Default: 1.
    pub fallback_level: Level,
    /// Lets a policy reject emergency sessions and calls. Default: no.
    pub policy_may_reject: bool,
    /// What one decision can leave behind for the next.
    pub isolation: Isolation,
    /// What one decision may use.
    pub limits: Limits,
    /// If there are any, every component but the built-in one, and every settings file, must be
    /// signed by one of them. Default: none.
    pub trusted_keys: Vec<PublicKey>,
}

/// What one decision can leave behind for the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Isolation {
    /// Nothing: each has a new instance, so a recorded decision replays exactly.
    #[default]
    Fresh,
    /// Whatever the policy keeps in memory. Faster. An instance is replaced after a fault.
    Reuse,
}

/// What one decision may use. None is a time, so a stalled machine causes no faults.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
#[non_exhaustive]
pub struct Limits {
    /// Roughly the number of Wasm instructions. Default: 1,000,000, well under a millisecond.
    pub fuel: u64,
    /// The policy's whole memory, settings included. Default: 16,384.
    pub memory_kib: u32,
    /// Call stack, which is taken from the deciding thread's own. Default: 128.
    pub stack_kib: u32,
    /// The size of an answer. Default: 64.
    pub answer_kib: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            network: Network::default(),
            reserved_levels: ReservedLevels::default(),
            floor_level: None,
            allow_preemptable: false,
            fallback_level: Level::HIGHEST,
            policy_may_reject: false,
            isolation: Isolation::default(),
            limits: Limits::default(),
            trusted_keys: Vec::new(),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { fuel: 1_000_000, memory_kib: 16 * 1024, stack_kib: 128, answer_kib: 64 }
    }
}

impl Limits {
    /// The most bytes that a component may have. Fuel does not bound compiling, so this must.
    pub const COMPONENT_BYTES: usize = 8 << 20;

    /// For `describe` and `configure` together: enough to parse the largest settings file.
    pub(crate) const LOAD_FUEL: u64 = 2_000_000_000;

    /// Checks that each limit is in its range.
    pub fn check(&self) -> Result<(), ConfigError> {
        let within = |key, found: u64, range: RangeInclusive<u64>| {
            if range.contains(&found) { Ok(()) } else { Err(ConfigError::Limit { key, found, range }) }
        };
        within("fuel", self.fuel, 1_000..=1_000_000_000)?;
        within("memory_kib", self.memory_kib.into(), 64..=1 << 20)?;
        // Rust's threads have 2 MiB, and a policy that could use it all would abort the process.
        within("stack_kib", self.stack_kib.into(), 16..=1024)?;
        within("answer_kib", self.answer_kib.into(), 1..=16 * 1024)
    }
}

pub(crate) fn bytes(kib: u32) -> usize {
    (kib as usize).saturating_mul(1024)
}
