use arpeggio_engine::model::ValueError;
use arpeggio_sbi::{BitRate, parse_prefix};
use ipnet::IpNet;
use serde::Deserialize;

use crate::{AllowList, rules::MAX_FILTERS};

/// What a PCF needs besides its policy. Start from the default and set what differs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// What an emergency session may reach. With none, it gets no rule that confines it.
    pub destinations: Destinations,
    /// What goes into rules where a request gives nothing.
    pub rules: RuleDefaults,
    /// PDU sessions beyond which ordinary ones are refused. Emergency sessions have a quarter more,
    /// and at least 1,000. Default: 2,000,000.
    pub max_sessions: usize,
    /// The first id that it gives out. Default: 1.
    pub first_id: u64,
    /// Where callbacks may go. A request that names another host is refused, unless it is about
    /// an emergency: check each callback's URI before sending it. Default: anywhere.
    pub callback_hosts: AllowList,
}

/// Up to 15 addresses or prefixes, such as those of the P-CSCF and DNS.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Destinations(pub(crate) Vec<IpNet>);

/// What goes into rules where a request gives nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
#[non_exhaustive]
pub struct RuleDefaults {
    /// For audio without a bandwidth. Default: 64 Kbps.
    pub audio_bit_rate: BitRate,
    /// For other guaranteed-rate media without one. Default: 1 Mbps.
    pub video_bit_rate: BitRate,
    /// Each way, for a session without a subscribed one. Default: 10 Mbps.
    pub session_ambr: BitRate,
    /// For offline charging of every rule that is not free. Default: 1.
    pub rating_group: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            destinations: Destinations::default(),
            rules: RuleDefaults::default(),
            max_sessions: 2_000_000,
            first_id: 1,
            callback_hosts: AllowList::default(),
        }
    }
}

impl Default for RuleDefaults {
    fn default() -> Self {
        Self {
            audio_bit_rate: BitRate(64_000),
            video_bit_rate: BitRate(1_000_000),
            session_ambr: BitRate(10_000_000),
            rating_group: 1,
        }
    }
}

impl Destinations {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl TryFrom<Vec<String>> for Destinations {
    type Error = ValueError;

    fn try_from(texts: Vec<String>) -> Result<Self, ValueError> {
        if texts.len() > MAX_FILTERS {
            return Err(ValueError::new(
                texts.len(),
                "a number of destinations that fits one rule, up to 15",
            ));
        }
        let prefix = |text: String| {
            parse_prefix(&text)
                .ok_or_else(|| ValueError::new(text, "an address or a prefix such as `192.0.2.0/24`"))
        };
        texts.into_iter().map(prefix).collect::<Result<_, _>>().map(Self)
    }
}
