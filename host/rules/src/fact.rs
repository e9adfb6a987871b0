//! The facts that a condition can name. Each reads as a number or as text.

use arpeggio_model::*;
use serde::{Deserialize, Serialize};

macro_rules! facts {
    ($($(#[$doc:meta])* $fact:ident $name:literal $scope:ident $form:expr,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum Fact {
            $($(#[$doc])* $fact,)+
        }

        impl Fact {
            pub const ALL: &[Self] = &[$(Self::$fact,)+];

            /// As a case has it.
            pub fn name(self) -> &'static str {
                match self { $(Self::$fact => $name,)+ }
            }

            pub fn scope(self) -> Scope {
                match self { $(Self::$fact => Scope::$scope,)+ }
            }

            pub fn form(self) -> Form {
                use Form::*;
                match self { $(Self::$fact => $form,)+ }
            }
        }
    };
}

// The order is part of a compiled table, and the one in which a rule tests them: the cheapest first.
facts! {
    /// Holds if any of the named switches is on.
    Switch "switch" Any Switch,
    /// Either of the next two.
    Emergency "emergency" Any Flag,
    EmergencySession "emergency_session" Any Flag,
    EmergencyCall "emergency_call" Service Flag,
    Established "established" Any Flag,
    Roaming "roaming" Any Names(&["home", "inbound", "outbound"]),
    AccessType "access_type" Any Names(&["3GPP_ACCESS", "NON_3GPP_ACCESS"]),
    RatType "rat_type" Any Names(RatType::NAMES),
    Slice "slice" Any Slice,
    ServingPlmn "serving_plmn" Any Plmn,
    Tai "tai" Any Tai,
    Cell "cell" Any Cell,
    MessagePriority "message_priority" Any Number(0, 31),
    Subscribed5qi "subscribed_5qi" Any Number(0, 255),
    SubscribedLevel "subscribed_arp.level" Any Number(1, 15),
    SubscribedMayPreempt "subscribed_arp.may_preempt" Any Flag,
    SubscribedPreemptable "subscribed_arp.preemptable" Any Flag,
    ResPrio "res_prio" Service Priority,
    IdentitiesRequested "identities_requested" Service Flag,
    SinceEmergencyCall "since_emergency_call" Service Number(0, u32::MAX as u64),
    /// Holds if any component has one of the named types.
    Media "media" Service Names(MediaType::NAMES),
    MediaType "media.type" Component Names(MediaType::NAMES),
    MediaNumber "media.number" Component Number(0, u32::MAX as u64),
    MediaUsage "media.usage" Component Names(FlowUsage::NAMES),
    MediaResPrio "media.res_prio" Component Priority,
    MediaMayPreempt "media.may_preempt" Component Flag,
    MediaPreemptable "media.preemptable" Component Flag,
    MaxUplink "media.max_bit_rates.uplink" Component Rate,
    MaxDownlink "media.max_bit_rates.downlink" Component Rate,
    MinUplink "media.min_bit_rates.uplink" Component Rate,
    MinDownlink "media.min_bit_rates.downlink" Component Rate,
    Operation "operation" UeRequest Names(RuleOperation::NAMES),
    FiveQi "5qi" UeRequest Number(0, 255),
    GuaranteedUplink "guaranteed_bit_rates.uplink" UeRequest Rate,
    GuaranteedDownlink "guaranteed_bit_rates.downlink" UeRequest Rate,
    Time "time" Any Time,
    /// The second of the day in UTC.
    Hours "hours" Any Hours,
    MpsId "mps_id" Service Text,
    McsId "mcs_id" Service Text,
    McpttId "mcptt_id" Service Text,
    McVideoId "mc_video_id" Service Text,
    AfAppId "af_app_id" Service Text,
    Urn "urn" Service Text,
    Dnn "dnn" Any Text,
    Supi "supi" Any Text,
    Gpsi "gpsi" Any Text,
    Pei "pei" Any Text,
}

/// The requests that have a fact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Any,
    Service,
    /// Each media component of a service.
    Component,
    UeRequest,
}

/// How a fact's values are written. All but text are numbers inside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Flag,
    /// From and to.
    Number(u64, u64),
    /// Each stands for its place in the list, and the length for any other.
    Names(&'static [&'static str]),
    Switch,
    Priority,
    Rate,
    Time,
    Hours,
    Slice,
    Plmn,
    Tai,
    Cell,
    Text,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading<'a> {
    Number(u64),
    Text(&'a str),
}

/// One request, of whichever kind.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub session: &'a Session,
    pub service: Option<&'a Service>,
    pub update: Option<&'a UeRequest>,
    pub arrival: &'a Arrival,
    /// Which of the table's switches are on.
    pub switches: &'a [bool],
}

/// Values as numbers that sort as the values do. One that is out of range is in no list.
pub mod key {
    use arpeggio_model::{Cell, Plmn, Slice, Tai};

    pub const TAC_BITS: u32 = 24;
    pub const CELL_BITS: u32 = 36;
    pub const SD_BITS: u32 = 24;
    pub const MNC_BITS: u32 = 10;

    pub fn plmn(plmn: Plmn) -> u64 {
        pair(u64::from(plmn.mcc) << 1 | u64::from(plmn.three_digit_mnc), plmn.mnc.into(), MNC_BITS)
    }

    pub fn tai(tai: Tai) -> u64 {
        pair(plmn(tai.plmn), tai.tac.into(), TAC_BITS)
    }

    pub fn cell(cell: Cell) -> u64 {
        pair(plmn(cell.plmn), cell.id, CELL_BITS)
    }

    pub fn slice(slice: Slice) -> u64 {
        pair(u64::from(slice.sst) << 1 | u64::from(slice.sd.is_some()), slice.sd.unwrap_or(0).into(), SD_BITS)
    }

    pub fn to_plmn(key: u64) -> Plmn {
        let (high, mnc) = split(key, MNC_BITS);
        Plmn { mcc: (high >> 1) as u16, mnc: mnc as u16, three_digit_mnc: high & 1 == 1 }
    }

    pub fn to_tai(key: u64) -> Tai {
        let (plmn, tac) = split(key, TAC_BITS);
        Tai { plmn: to_plmn(plmn), tac: tac as u32 }
    }

    pub fn to_cell(key: u64) -> Cell {
        let (plmn, id) = split(key, CELL_BITS);
        Cell { plmn: to_plmn(plmn), id }
    }

    pub fn to_slice(key: u64) -> Slice {
        let (high, sd) = split(key, SD_BITS);
        Slice { sst: (high >> 1) as u8, sd: (high & 1 == 1).then_some(sd as u32) }
    }

    fn pair(high: u64, low: u64, bits: u32) -> u64 {
        if low >> bits == 0 && high >> (63 - bits) == 0 { high << bits | low } else { u64::MAX }
    }

    fn split(key: u64, bits: u32) -> (u64, u64) {
        (key >> bits, key & ((1 << bits) - 1))
    }
}

impl<'a> Facts<'a> {
    pub fn of(request: &'a Request, switches: &'a [bool]) -> Self {
        let (service, update) = match &request.question {
            Question::Service(service) => (Some(service), None),
            Question::UeRequest(update) => (None, Some(update)),
            _ => (None, None),
        };
        Self { session: &request.session, service, update, arrival: &request.arrival, switches }
    }

    /// `None` if the request does not have it. Switches and `media` have many values, and so no reading.
    #[inline]
    pub fn read(&self, fact: Fact, media: Option<&Media>) -> Option<Reading<'a>> {
        let Self { session, service, update, arrival, .. } = *self;
        let text = |text: &'a Option<String>| text.as_deref().map(Reading::Text);
        let named = |position: Option<usize>, names: &[&str]| position.unwrap_or(names.len()) as u64;
        Some(Reading::Number(match fact {
            Fact::Switch | Fact::Media => return None,
            Fact::Emergency => (session.emergency || service.is_some_and(Service::is_emergency)).into(),
            Fact::EmergencySession => session.emergency.into(),
            Fact::EmergencyCall => service?.is_emergency().into(),
            Fact::Established => arrival.established.into(),
            Fact::Roaming => session.roaming as u64,
            Fact::AccessType => session.access_type? as u64,
            Fact::RatType => named(session.rat_type.as_ref()?.position(), RatType::NAMES),
            Fact::Slice => key::slice(session.slice),
            Fact::ServingPlmn => key::plmn(session.serving_plmn?),
            Fact::Tai => key::tai(session.tai?),
            Fact::Cell => key::cell(session.cell?),
            Fact::MessagePriority => arrival.message_priority.into(),
            Fact::Subscribed5qi => session.subscribed_5qi?.into(),
            Fact::SubscribedLevel => session.subscribed_arp?.level.get().into(),
            Fact::SubscribedMayPreempt => session.subscribed_arp?.may_preempt.into(),
            Fact::SubscribedPreemptable => session.subscribed_arp?.preemptable.into(),
            Fact::ResPrio => service?.res_prio?.get().into(),
            Fact::IdentitiesRequested => service?.identities_requested.into(),
            Fact::SinceEmergencyCall => service.and(arrival.since_emergency_call)?.into(),
            Fact::MediaType => named(media?.media_type.position(), MediaType::NAMES),
            Fact::MediaNumber => media?.number.into(),
            Fact::MediaUsage => named(media?.usage.position(), FlowUsage::NAMES),
            Fact::MediaResPrio => media?.res_prio?.get().into(),
            Fact::MediaMayPreempt => media?.may_preempt?.into(),
            Fact::MediaPreemptable => media?.preemptable?.into(),
            Fact::MaxUplink => media?.max_bit_rates.uplink?,
            Fact::MaxDownlink => media?.max_bit_rates.downlink?,
            Fact::MinUplink => media?.min_bit_rates.uplink?,
            Fact::MinDownlink => media?.min_bit_rates.downlink?,
            Fact::Operation => named(update?.operation.position(), RuleOperation::NAMES),
            Fact::FiveQi => update?.five_qi?.into(),
            Fact::GuaranteedUplink => update?.guaranteed_bit_rates.uplink?,
            Fact::GuaranteedDownlink => update?.guaranteed_bit_rates.downlink?,
            Fact::Time => arrival.time,
            Fact::Hours => arrival.time % Fact::DAY,
            Fact::MpsId => return text(&service?.mps_id),
            Fact::McsId => return text(&service?.mcs_id),
            Fact::McpttId => return text(&service?.mcptt_id),
            Fact::McVideoId => return text(&service?.mc_video_id),
            Fact::AfAppId => return text(&service?.af_app_id),
            Fact::Urn => return Some(Reading::Text(service?.urn.as_ref()?.as_str())),
            Fact::Dnn => return Some(Reading::Text(&session.dnn)),
            Fact::Supi => return text(&session.supi),
            Fact::Gpsi => return text(&session.gpsi),
            Fact::Pei => return text(&session.pei),
        }))
    }
}

impl Fact {
    /// In seconds.
    pub const DAY: u64 = 86_400;
}
