//! What an application function asks for.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{MediaGrant, ServiceGrant, ServiceUrn, ValueError, place::number};

/// A call or other service, from `AppSessionContextReqData`. After a patch it is the whole
/// service with the patch applied.
///
/// ```
/// # use arpeggio_model::*;
/// let call = Service::call([MediaType::Audio, MediaType::Video]).with_urn("sos.fire");
/// assert!(call.is_emergency());
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Service {
    /// `servUrn`. Its presence alone does not mean emergency (TS 29.514 B.5).
    pub urn: Option<ServiceUrn>,
    /// `afAppId`.
    pub af_app_id: Option<String>,
    /// `mpsId`: a multimedia priority service.
    pub mps_id: Option<String>,
    /// `mcsId`: a mission-critical service.
    pub mcs_id: Option<String>,
    /// `mcpttId`: mission-critical push-to-talk.
    pub mcptt_id: Option<String>,
    /// `mcVideoId`: mission-critical video.
    pub mc_video_id: Option<String>,
    /// `resPrio`. Some clients send it on ordinary calls.
    pub res_prio: Option<ResPrio>,
    /// `afReqData` is `UE_IDENTITY`.
    pub identities_requested: bool,
    /// In order of their numbers. An emergency registration may have none.
    pub media: Vec<Media>,
}

/// One media component of a service.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a media component such as { type = \"AUDIO\" }")]
#[non_exhaustive]
pub struct Media {
    /// `medCompN`.
    pub number: u32,
    /// `medType`.
    #[serde(rename = "type")]
    pub media_type: MediaType,
    /// The `flowUsage` of its sub-components if they all have the same, else `NO_INFO`.
    pub usage: FlowUsage,
    /// `marBwUl` and `marBwDl`, or else the sum of its sub-components'.
    pub max_bit_rates: BitRates,
    /// `mirBwUl` and `mirBwDl`.
    pub min_bit_rates: BitRates,
    /// The component's own `resPrio`.
    pub res_prio: Option<ResPrio>,
    /// The `preemptCap` that the application function asks for.
    pub may_preempt: Option<bool>,
    /// The `preemptVuln` that the application function asks for.
    pub preemptable: Option<bool>,
}

/// A bit rate for each direction, in bits per second. Absent where the request gives none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BitRates {
    /// From the UE.
    pub uplink: Option<u64>,
    /// To the UE.
    pub downlink: Option<u64>,
}

/// A reservation priority, `PRIO_1` to `PRIO_16`. Unlike ARP levels, larger is more important.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResPrio(u8);

open_enum! {
    /// `MediaType` of TS 29.514. A component that gives none is `Other("OTHER")`.
    MediaType {
        Audio = "AUDIO",
        Video = "VIDEO",
        Data = "DATA",
        Application = "APPLICATION",
        Control = "CONTROL",
        Text = "TEXT",
        Message = "MESSAGE",
    }
    also "OTHER"
}

open_enum! {
    /// `FlowUsage` of TS 29.514.
    FlowUsage {
        NoInfo = "NO_INFO",
        Rtcp = "RTCP",
        AfSignalling = "AF_SIGNALLING",
    }
}

impl Service {
    /// An ordinary call with these media, numbered from 1.
    pub fn call(media: impl IntoIterator<Item = impl Into<Media>>) -> Self {
        let media = (1..).zip(media).map(|(number, media)| Media { number, ..media.into() }).collect();
        Self { media, ..Self::default() }
    }

    setters! {
        with_urn: urn = ServiceUrn,
        with_af_app_id: af_app_id = String,
        with_mps_id: mps_id = String,
        with_mcs_id: mcs_id = String,
        with_mcptt_id: mcptt_id = String,
        with_mc_video_id: mc_video_id = String,
        with_res_prio: res_prio = ResPrio,
        with_identities_requested: identities_requested = bool,
    }

    /// Whether the URN is `sos` or one of its sub-services (TS 29.514 4.2.2.18).
    pub fn is_emergency(&self) -> bool {
        self.urn.as_ref().is_some_and(ServiceUrn::is_emergency)
    }

    /// Those of `mcsId`, `mcpttId` and `mcVideoId` that it has.
    pub fn mission_critical_ids(&self) -> impl Iterator<Item = &str> {
        [&self.mcs_id, &self.mcptt_id, &self.mc_video_id].into_iter().filter_map(Option::as_deref)
    }

    /// Whether any component is of this type.
    pub fn has(&self, media_type: MediaType) -> bool {
        self.media.iter().any(|media| media.media_type == media_type)
    }

    /// Grants each component what `decide` says, which may be a bare [`Arp`](crate::Arp).
    pub fn grant<G: Into<MediaGrant>>(&self, decide: impl FnMut(&Media) -> G) -> ServiceGrant {
        ServiceGrant::new(self.media.iter().map(decide).map(G::into).collect())
    }
}

impl Media {
    setters! {
        with_usage: usage = FlowUsage,
        with_max_bit_rates: max_bit_rates = BitRates,
        with_min_bit_rates: min_bit_rates = BitRates,
        with_res_prio: res_prio = ResPrio,
        with_may_preempt: may_preempt = bool,
        with_preemptable: preemptable = bool,
    }

    /// Whether it carries a call's signalling.
    pub fn is_signalling(&self) -> bool {
        self.usage == FlowUsage::AfSignalling || self.media_type == MediaType::Control
    }

    /// Whether it may have this 5QI: a standardised one (TS 23.501 5.7.4), and for what an
    /// emergency call cannot do without, one that is made for it.
    #[doc(hidden)]
    pub fn may_have_5qi(&self, five_qi: u8, emergency: bool) -> bool {
        match self.media_type {
            _ if emergency && self.is_signalling() => matches!(five_qi, 5 | 69),
            MediaType::Audio if emergency => matches!(five_qi, 1 | 65),
            // TS 29.512 4.2.3.9.2: the SMF would take the call for over.
            _ if emergency && matches!(five_qi, 5 | 69) => false,
            _ => matches!(five_qi, 1..=10 | 65..=67 | 69..=74 | 76 | 79 | 80 | 82..=90),
        }
    }
}

impl From<MediaType> for Media {
    fn from(media_type: MediaType) -> Self {
        Self {
            number: 1,
            media_type,
            usage: FlowUsage::NoInfo,
            max_bit_rates: BitRates::default(),
            min_bit_rates: BitRates::default(),
            res_prio: None,
            may_preempt: None,
            preemptable: None,
        }
    }
}

impl Default for Media {
    fn default() -> Self {
        MediaType::Other("OTHER".into()).into()
    }
}

impl ResPrio {
    /// `PRIO_1`, which a request without a priority counts as (TS 29.514 4.2.2.2).
    pub const LOWEST: Self = Self(1);
    /// `PRIO_16`.
    pub const HIGHEST: Self = Self(16);

    /// The priority with this number, if it is 1 to 16.
    pub const fn new(priority: u8) -> Option<Self> {
        if matches!(priority, 1..=16) { Some(Self(priority)) } else { None }
    }

    /// The priority's number.
    pub const fn get(self) -> u8 {
        self.0
    }
}

impl FromStr for ResPrio {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let priority = text.strip_prefix("PRIO_").and_then(|digits| Self::new(number(digits, 10, 1..=2)?));
        priority.ok_or_else(|| ValueError::new(text, "a priority from `PRIO_1` to `PRIO_16`"))
    }
}

impl fmt::Display for ResPrio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PRIO_{}", self.0)
    }
}

serde_as_text!(ResPrio);
