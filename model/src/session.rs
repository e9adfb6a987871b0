//! What is known about a PDU session.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Arp, Cell, Plmn, Tai, ValueError, place::number};

/// A PDU session, from the SMF's `SmPolicyContextData` and later updates.
///
/// To make one in a test, start from [`Session::ims`] or [`Session::sos`]:
///
/// ```
/// # use arpeggio_model::*;
/// let visitor = Session::ims().with_supi("imsi-262010000000001").with_roaming(Roaming::Inbound);
/// assert!(!visitor.emergency);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default = "Session::ims", deny_unknown_fields)]
#[non_exhaustive]
pub struct Session {
    /// The DNN is one of the operator's emergency DNNs (TS 29.512 4.2.2.9).
    pub emergency: bool,
    /// In lower case and without the operator identifier.
    pub dnn: String,
    /// The session's slice.
    pub slice: Slice,
    /// Absent if the caller has no SIM or was not authenticated (`invalidSupi`).
    pub supi: Option<String>,
    /// The subscriber's public identity, usually a phone number.
    pub gpsi: Option<String>,
    /// The handset's identity.
    pub pei: Option<String>,
    /// The network that serves the UE.
    pub serving_plmn: Option<Plmn>,
    /// Whether the UE is roaming.
    pub roaming: Roaming,
    /// How the UE is attached.
    pub access_type: Option<AccessType>,
    /// The radio technology.
    pub rat_type: Option<RatType>,
    /// The tracking area that the SMF reported last. Not every SMF reports one.
    pub tai: Option<Tai>,
    /// The cell that the SMF reported last.
    pub cell: Option<Cell>,
    /// The 5QI of the subscribed default QoS.
    pub subscribed_5qi: Option<u8>,
    /// The ARP of the subscribed default QoS. Its level may be a reserved one.
    pub subscribed_arp: Option<Arp>,
}

/// A network slice (S-NSSAI), written `1` or `1-0a0b0c`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slice {
    /// Slice/service type.
    pub sst: u8,
    /// Slice differentiator.
    pub sd: Option<u32>,
}

/// Whose subscriber this is and where, seen from the operator's home networks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Roaming {
    /// Nothing shows roaming. A caller without a SIM counts as at home.
    #[default]
    Home,
    /// Another operator's subscriber.
    Inbound,
    /// The operator's own subscriber, served by another network.
    Outbound,
}

/// `AccessType` of TS 29.571.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum AccessType {
    /// `3GPP_ACCESS`
    #[serde(rename = "3GPP_ACCESS")]
    ThreeGpp,
    /// `NON_3GPP_ACCESS`
    #[serde(rename = "NON_3GPP_ACCESS")]
    NonThreeGpp,
}

open_enum! {
    /// `RatType` of TS 29.571.
    RatType {
        Nr = "NR",
        Eutra = "EUTRA",
        Wlan = "WLAN",
    }
    also "VIRTUAL" "NBIOT" "WIRELINE" "WIRELINE_CABLE" "WIRELINE_BBF" "LTE-M" "NR_U" "EUTRA_U" "TRUSTED_N3GA"
        "TRUSTED_WLAN" "UTRA" "GERA" "NR_LEO" "NR_MEO" "NR_GEO" "NR_OTHER_SAT" "NR_REDCAP" "NR_EREDCAP"
        "WB_E_UTRAN_LEO" "WB_E_UTRAN_MEO" "WB_E_UTRAN_GEO" "WB_E_UTRAN_OTHERSAT" "NB_IOT_LEO" "NB_IOT_MEO"
        "NB_IOT_GEO" "NB_IOT_OTHERSAT" "LTE_M_LEO" "LTE_M_MEO" "LTE_M_GEO" "LTE_M_OTHERSAT"
}

impl Session {
    /// An ordinary session on the DNN `ims` and slice 1, of which nothing else is known.
    pub fn ims() -> Self {
        Self { dnn: "ims".into(), slice: Slice { sst: 1, sd: None }, ..Self::default() }
    }

    /// An emergency session on the DNN `sos` and slice 1, of which nothing else is known.
    pub fn sos() -> Self {
        Self { emergency: true, dnn: "sos".into(), ..Self::ims() }
    }

    setters! {
        with_dnn: dnn = String,
        with_slice: slice = Slice,
        with_supi: supi = String,
        with_gpsi: gpsi = String,
        with_pei: pei = String,
        with_serving_plmn: serving_plmn = Plmn,
        with_roaming: roaming = Roaming,
        with_access_type: access_type = AccessType,
        with_rat_type: rat_type = RatType,
        with_tai: tai = Tai,
        with_cell: cell = Cell,
        with_subscribed_5qi: subscribed_5qi = u8,
        with_subscribed_arp: subscribed_arp = Arp,
    }
}

impl Slice {
    /// The slice with this type, and a differentiator of six hexadecimal digits if it has one.
    pub fn new(sst: u8, sd: Option<&str>) -> Result<Self, ValueError> {
        let read = |sd| number(sd, 16, 6..=6).ok_or_else(|| ValueError::new(sd, "6 hexadecimal digits"));
        Ok(Self { sst, sd: sd.map(read).transpose()? })
    }
}

impl FromStr for Slice {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let (sst, sd) = text.split_once('-').map_or((text, None), |(sst, sd)| (sst, Some(sd)));
        let slice = number(sst, 10, 1..=3).and_then(|sst| Self::new(sst, sd).ok());
        slice.ok_or_else(|| ValueError::new(text, "a slice such as `1` or `1-0a0b0c`"))
    }
}

impl fmt::Display for Slice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.sst)?;
        self.sd.map_or(Ok(()), |sd| write!(f, "-{sd:06x}"))
    }
}

serde_as_text!(Slice);
