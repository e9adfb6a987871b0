use std::{collections::BTreeMap, num::NonZeroU8};

use arpeggio_engine::model::{Media, ValueError};
use arpeggio_sbi::{BitRate, common::Ambr, parse_prefix};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de::IgnoredAny};

use crate::{
    AllowList,
    session::{MAX_FILTERS, is_guaranteed, is_voice},
};

/// What NGAP can carry.
const MAX_BIT_RATE: u64 = 4_000_000_000_000;

/// What a PCF needs besides its policy. Start from the default and set what differs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// What an emergency session may reach. With none, it gets no rule that confines it.
    pub destinations: Destinations,
    /// What goes into rules where a request gives nothing, and how much it may ask for.
    pub rules: RuleDefaults,
    /// PDU sessions beyond which ordinary ones are refused. Emergency sessions have a quarter more,
    /// and at least 1,000. Default: 2,000,000.
    pub max_sessions: usize,
    /// The first id that it gives out. Default: 1.
    pub first_id: u64,
    /// Where callbacks may go. A request that names another host is refused, unless it is about
    /// an emergency: check each callback's URI before sending it. Default: anywhere.
    pub callback_hosts: AllowList,
    /// What each `qosReference` stands for. Any other is ignored. Default: none.
    pub qos_references: BTreeMap<String, QosReference>,
    /// The API root of a BSF.
    #[doc(hidden)]
    pub bsf: Option<String>,
}

/// A 5QI, and rates that stand in for those of the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "WrittenReference")]
pub struct QosReference(pub(crate) WrittenReference);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { 5qi = 1, max_bit_rate = \"64 Kbps\" }")]
pub(crate) struct WrittenReference {
    #[serde(rename = "5qi", alias = "five_qi")]
    pub(crate) five_qi: u8,
    pub(crate) max_bit_rate: Option<BitRate>,
    pub(crate) guaranteed_bit_rate: Option<BitRate>,
}

/// Up to 15 addresses or prefixes, such as those of the P-CSCF and DNS.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Destinations(pub(crate) Vec<IpNet>);

/// What goes into rules where a request gives nothing, and how much it may ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
#[non_exhaustive]
#[expect(clippy::manual_non_exhaustive, reason = "the private field is there for serde")]
pub struct RuleDefaults {
    /// For audio without a bandwidth. Default: 64 Kbps.
    pub audio_bit_rate: BitRate,
    /// For other guaranteed-rate media without one. Default: 1 Mbps.
    pub video_bit_rate: BitRate,
    /// Each way, for a session without a subscribed one. Default: 10 Mbps.
    pub session_ambr: BitRate,
    /// For offline charging of every rule that is not free. Default: 1.
    pub rating_group: u32,
    /// The most that a rule for audio gets. Default: 512 Kbps.
    pub max_audio_bit_rate: BitRate,
    /// The most that a rule for other guaranteed-rate media gets. Default: 25 Mbps.
    pub max_video_bit_rate: BitRate,
    /// What a UE may ask for by itself. Default: 1 to 4 and 6 to 9.
    pub ue_5qis: FiveQis,
    /// The most that a UE may ask for by itself, in one rule. Default: 2 Mbps.
    pub ue_max_bit_rate: BitRate,
    /// How many rules of a session the SMF is sure to take. An emergency's voice is kept among
    /// them. Default: 3, as Open5GS drops any more without a word.
    pub smf_capacity: NonZeroU8,
    /// A patch that repeats the whole service removes the media that it leaves out, as Kamailio
    /// means it. Default: no, as in any merge patch.
    pub drop_omitted_media: bool,
    /// It shares their table in a file, but is [`Config::qos_references`].
    #[serde(deserialize_with = "skip")]
    qos_references: (),
}

fn skip<'de, D: Deserializer<'de>>(deserializer: D) -> Result<(), D::Error> {
    IgnoredAny::deserialize(deserializer).map(drop)
}

/// A set of 5QIs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(from = "Vec<u8>")]
pub struct FiveQis([u128; 2]);

impl Default for Config {
    fn default() -> Self {
        Self {
            destinations: Destinations::default(),
            rules: RuleDefaults::default(),
            max_sessions: 2_000_000,
            first_id: 1,
            callback_hosts: AllowList::default(),
            qos_references: BTreeMap::new(),
            bsf: None,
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
            max_audio_bit_rate: BitRate(512_000),
            max_video_bit_rate: BitRate(25_000_000),
            ue_5qis: vec![1, 2, 3, 4, 6, 7, 8, 9].into(),
            ue_max_bit_rate: BitRate(2_000_000),
            smf_capacity: NonZeroU8::MIN.saturating_add(2),
            drop_omitted_media: false,
            qos_references: (),
        }
    }
}

impl RuleDefaults {
    /// The usual and the highest rate for a flow of this 5QI.
    pub(crate) fn rates_for(&self, five_qi: u8) -> (u64, u64) {
        let pick = |rules: &Self| match is_voice(five_qi) {
            true => (rules.audio_bit_rate, rules.max_audio_bit_rate),
            false => (rules.video_bit_rate, rules.max_video_bit_rate),
        };
        let ((usual, most), shipped) = (pick(self), || pick(&Self::default()));
        let most = usable(most).unwrap_or_else(|| shipped().1.0).min(MAX_BIT_RATE);
        (usable(usual).unwrap_or_else(|| shipped().0.0).min(most), most)
    }

    /// What an emergency has in place of `ambr`, if no call could be set up within that.
    pub(crate) fn spare_ambr(&self, ambr: Ambr) -> Option<Ambr> {
        let spare = usable(self.session_ambr).unwrap_or(Self::default().session_ambr.0);
        let [uplink, downlink] =
            [ambr.uplink, ambr.downlink].map(|rate| BitRate(usable(rate).unwrap_or(spare)));
        Some(Ambr { uplink, downlink }).filter(|&spare| spare != ambr)
    }
}

/// `rate`, unless no speech codec fits it with the headers of its packets.
pub(crate) fn usable(rate: BitRate) -> Option<u64> {
    Some(rate.0).filter(|&rate| rate >= 8_000)
}

impl QosReference {
    /// Rates are the same each way, and need a 5QI that guarantees one.
    pub fn new(
        five_qi: u8,
        maximum: Option<BitRate>,
        guaranteed: Option<BitRate>,
    ) -> Result<Self, ValueError> {
        if !Media::default().may_have_5qi(five_qi, false) {
            return Err(ValueError::new(five_qi, "a standardised 5QI (TS 23.501 5.7.4)"));
        } else if maximum.or(guaranteed).is_some() && !is_guaranteed(five_qi) {
            return Err(ValueError::new(
                five_qi,
                "a 5QI with a guaranteed bit rate, so it can have no rates",
            ));
        } else if let Some(rate) =
            [maximum, guaranteed].into_iter().flatten().find(|&it| usable(it).is_none())
        {
            return Err(ValueError::new(rate, "a bit rate of 8 Kbps or more"));
        } else if let Some(rate) = guaranteed.filter(|rate| maximum.is_some_and(|most| rate.0 > most.0)) {
            return Err(ValueError::new(rate, "a guaranteed bit rate within the maximum"));
        }
        Ok(Self(WrittenReference { five_qi, max_bit_rate: maximum, guaranteed_bit_rate: guaranteed }))
    }
}

impl TryFrom<WrittenReference> for QosReference {
    type Error = ValueError;

    fn try_from(written: WrittenReference) -> Result<Self, ValueError> {
        Self::new(written.five_qi, written.max_bit_rate, written.guaranteed_bit_rate)
    }
}

impl FiveQis {
    /// Whether it has this one.
    pub fn contains(&self, five_qi: u8) -> bool {
        let [low, high] = self.0;
        (if five_qi < 128 { low } else { high }) >> (five_qi % 128) & 1 == 1
    }
}

impl From<Vec<u8>> for FiveQis {
    fn from(five_qis: Vec<u8>) -> Self {
        let half = |half| {
            five_qis.iter().filter(|&&five_qi| five_qi / 128 == half).fold(0, |set, it| set | 1 << (it % 128))
        };
        Self([half(0), half(1)])
    }
}

impl Destinations {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.0.len()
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
