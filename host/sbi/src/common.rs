//! Data types that N7 and N5 share (TS 29.571).
#![expect(missing_docs, reason = "members have the names and meanings of TS 29.571")]

use std::net::Ipv6Addr;

use arpeggio_model::{Arp, Cell, Level, Plmn, Slice, Tai, ValueError};
use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use crate::{BitRate, BodyError, Flaw};

/// The body of an error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ProblemDetails {
    pub status: u16,
    /// Empty for the few statuses that have none.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub cause: String,
    pub detail: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub invalid_params: Vec<Flaw>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(expecting = "an object")]
pub struct Ambr {
    pub uplink: BitRate,
    pub downlink: BitRate,
}

/// `Ipv6Prefix`. A bare address has one reading, so it is taken too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Ipv6Prefix(pub Ipv6Net);

/// `PlmnId` and `PlmnIdNid`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "spelt::PlmnId")]
pub struct PlmnId(pub Plmn);

/// `Snssai`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "spelt::Snssai")]
pub struct Snssai(pub Slice);

/// The tracking area and cell in a `UserLocation`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "spelt::UserLocation")]
#[non_exhaustive]
pub struct UserLocation {
    pub tai: Option<Tai>,
    pub cell: Option<Cell>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(expecting = "an object")]
#[non_exhaustive]
pub struct SubscribedDefaultQos {
    #[serde(rename = "5qi")]
    pub five_qi: Option<u8>,
    arp: Option<spelt::Arp>,
}

impl ProblemDetails {
    pub fn new(status: u16, cause: impl Into<String>, detail: impl Into<String>) -> Self {
        Self { status, cause: cause.into(), detail: detail.into(), invalid_params: Vec::new() }
    }

    /// A 400 that names the member or header at fault.
    pub fn invalid(cause: &str, flaw: Flaw) -> Self {
        Self { invalid_params: vec![flaw.clone()], ..Self::new(400, cause, flaw.to_string()) }
    }
}

/// TS 29.500 5.2.7.2
impl From<BodyError> for ProblemDetails {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::InvalidFormat(detail) => {
                Self::new(400, "INVALID_MSG_FORMAT", Flaw::new("", detail).reason)
            }
            BodyError::MandatoryMissing { pointer, .. } => {
                Self::invalid("MANDATORY_IE_MISSING", Flaw::new(pointer, "is missing"))
            }
            BodyError::MandatoryIncorrect(flaw) => Self::invalid("MANDATORY_IE_INCORRECT", flaw),
            BodyError::OptionalIncorrect(flaw) => Self::invalid("OPTIONAL_IE_INCORRECT", flaw),
        }
    }
}

impl TryFrom<String> for Ipv6Prefix {
    type Error = ValueError;

    fn try_from(text: String) -> Result<Self, ValueError> {
        let prefix = text.parse().ok().or_else(|| text.parse::<Ipv6Addr>().ok().map(Ipv6Net::from));
        prefix.map(Self).ok_or_else(|| ValueError::new(text, "an IPv6 prefix such as `2001:db8::/64`"))
    }
}

impl SubscribedDefaultQos {
    /// The ARP, if it has a valid level. free5GC's SMF passes on blank flags and a level of 0
    /// from incomplete subscriptions; a blank flag is read as the modest one.
    pub fn arp(&self) -> Option<Arp> {
        let arp = self.arp.as_ref()?;
        Some(Arp {
            level: Level::new(arp.priority_level?.try_into().ok()?)?,
            may_preempt: may_preempt(arp.preempt_cap.as_deref()).unwrap_or(false),
            preemptable: preemptable(arp.preempt_vuln.as_deref()).unwrap_or(true),
        })
    }
}

/// `PreemptionCapability`. An unknown value counts as none (TS 29.500 5.2.7.2).
pub(crate) fn may_preempt(capability: Option<&str>) -> Option<bool> {
    match capability? {
        "MAY_PREEMPT" => Some(true),
        "NOT_PREEMPT" => Some(false),
        _ => None,
    }
}

/// `PreemptionVulnerability`, likewise.
pub(crate) fn preemptable(vulnerability: Option<&str>) -> Option<bool> {
    match vulnerability? {
        "PREEMPTABLE" => Some(true),
        "NOT_PREEMPTABLE" => Some(false),
        _ => None,
    }
}

/// The shapes on the wire, before their strings are checked.
mod spelt {
    use super::*;

    #[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
    #[serde(rename_all = "camelCase", expecting = "an object")]
    pub(super) struct Arp {
        pub(super) priority_level: Option<i64>,
        pub(super) preempt_cap: Option<String>,
        pub(super) preempt_vuln: Option<String>,
    }

    #[derive(Deserialize)]
    #[serde(expecting = "an object")]
    pub(super) struct PlmnId {
        mcc: String,
        mnc: String,
    }

    impl TryFrom<PlmnId> for super::PlmnId {
        type Error = ValueError;

        fn try_from(plmn: PlmnId) -> Result<Self, ValueError> {
            Plmn::new(&plmn.mcc, &plmn.mnc).map(Self)
        }
    }

    #[derive(Deserialize)]
    #[serde(expecting = "an object")]
    pub(super) struct Snssai {
        sst: u8,
        sd: Option<Sd>,
    }

    /// A type of its own, so that a wrong `sd` does not take the mandatory slice with it.
    #[derive(Deserialize)]
    #[serde(try_from = "String")]
    struct Sd(Option<u32>);

    impl TryFrom<String> for Sd {
        type Error = ValueError;

        fn try_from(sd: String) -> Result<Self, ValueError> {
            Slice::new(0, Some(sd.as_str()).filter(|sd| !sd.is_empty())).map(|slice| Self(slice.sd))
        }
    }

    impl From<Snssai> for super::Snssai {
        fn from(slice: Snssai) -> Self {
            Self(Slice { sst: slice.sst, sd: slice.sd.and_then(|sd| sd.0) })
        }
    }

    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", expecting = "an object")]
    pub(super) struct UserLocation {
        nr_location: Option<Location>,
        eutra_location: Option<Location>,
        n3ga_location: Option<Location>,
    }

    #[derive(Deserialize)]
    #[serde(expecting = "an object")]
    struct Location {
        #[serde(alias = "n3gppTai")]
        tai: Option<CheckedTai>,
        #[serde(alias = "ecgi")]
        ncgi: Option<CheckedCell>,
    }

    impl From<UserLocation> for super::UserLocation {
        fn from(user: UserLocation) -> Self {
            let location = user.nr_location.or(user.eutra_location).or(user.n3ga_location);
            let (tai, cell) = location.map_or((None, None), |location| (location.tai, location.ncgi));
            Self { tai: tai.map(|tai| tai.0), cell: cell.map(|cell| cell.0) }
        }
    }

    /// `Tai`, `Ncgi` or `Ecgi`: a network and a code within it.
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", expecting = "an object")]
    struct Place {
        plmn_id: super::PlmnId,
        #[serde(default, rename = "tac", alias = "nrCellId", alias = "eutraCellId")]
        code: String,
    }

    #[derive(Deserialize)]
    #[serde(try_from = "Place")]
    struct CheckedTai(Tai);

    impl TryFrom<Place> for CheckedTai {
        type Error = ValueError;

        fn try_from(place: Place) -> Result<Self, ValueError> {
            Tai::new(place.plmn_id.0, &place.code).map(Self)
        }
    }

    #[derive(Deserialize)]
    #[serde(try_from = "Place")]
    struct CheckedCell(Cell);

    impl TryFrom<Place> for CheckedCell {
        type Error = ValueError;

        fn try_from(place: Place) -> Result<Self, ValueError> {
            Cell::new(place.plmn_id.0, &place.code).map(Self)
        }
    }
}
