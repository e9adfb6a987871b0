use std::ops::RangeInclusive;

use serde::Deserialize;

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

/// Why there is no [`Loader`](crate::Loader).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// One of the [`Limits`] is out of range.
    #[error("`{found}` is out of range for `{key}`; choose {} to {}", range.start(), range.end())]
    Limit {
        /// The field's name.
        key: &'static str,
        /// Its value.
        found: u64,
        /// What it may be.
        range: RangeInclusive<u64>,
    },
    /// WebAssembly cannot run on this machine.
    #[error("the WebAssembly runtime cannot start: {0}")]
    Runtime(String),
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
