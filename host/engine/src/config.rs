use arpeggio_model::{Level, ReservedLevels};
use arpeggio_sbi::Network;
use serde::Deserialize;

use crate::{Limits, PublicKey};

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
    /// Nothing: each starts from the configured policy, so a recorded decision replays exactly.
    #[default]
    Fresh,
    /// Whatever the policy keeps in memory, until a fault. For a component of the usual shape it
    /// is slower too.
    Reuse,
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
