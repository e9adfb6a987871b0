//! A PCC rule.

use arpeggio_engine::model::Arp;
use arpeggio_sbi::{
    BitRate, Direction, Filter,
    n7_decision::{Gate, Rates},
};
use serde::{Deserialize, Serialize};

use super::is_default;

/// Open5GS takes no more in one rule.
pub(crate) const MAX_FILTERS: usize = 15;
/// Nor does its UPF get more for one direction, and soon after that its SMF aborts.
const MAX_FILTERS_ONE_WAY: usize = 8;
/// In one session. Each needs a precedence of its own.
pub(crate) const MAX_RULES: usize = 128;
/// TS 23.501 5.7.4
pub(crate) const IMS_SIGNALLING_5QI: u8 = 5;
pub(crate) const MISSION_CRITICAL_SIGNALLING_5QI: u8 = 69;
pub(crate) const BEST_EFFORT_5QI: u8 = 9;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rule {
    /// Never used again within the session.
    pub(crate) number: u32,
    pub(crate) precedence: u8,
    pub(crate) spec: Spec,
    /// The SMF has fallen back to an older version, so the next patch sends this one again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) in_doubt: bool,
    /// Its maximum downlink rate is written this many Kbps higher, for an SMF that overlooks other changes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) nudge: u8,
}

/// What a rule is for and what it says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Spec {
    pub(crate) owner: Owner,
    pub(crate) filters: Vec<Filter>,
    pub(crate) gate: Gate,
    pub(crate) five_qi: u8,
    pub(crate) arp: Arp,
    pub(crate) rates: Option<Rates>,
    pub(crate) free_of_charge: bool,
    /// It belongs to a priority service, or to an emergency call off an emergency session.
    pub(crate) raises_default_flow: bool,
    /// Its service's [`inquiries`](super::App::inquiries).
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) inquiry: u8,
    /// Whether the RAN tells when it cannot keep the guaranteed rate. `None` if it was never asked to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) qnc: Option<bool>,
    /// Its `afSigProtocol` is SIP.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_sip: bool,
    /// It is for signalling, so it ranks no lower than the default flow, and is not sent where that flow
    /// does as well. A rule lacks this if release 2 has stored it, or the SMF has refused a change to it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) follows_default_flow: bool,
    /// It carries an emergency call's voice or text.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_vital: bool,
    /// A bit for each filter that the UE has no room for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) unsignalled: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredOwner", into = "StoredOwner")]
pub(crate) enum Owner {
    /// The one that confines an emergency session.
    Session,
    /// The UE asked for it. The number tells such rules apart.
    Ue(u32),
    /// A media component. Flows whose gate differs from the main flow's need a rule of their own.
    Media { app: u64, component: u32, side_gate: Option<Gate> },
    /// The one that only asks for the UE's location.
    LocationRequest,
}

/// An [`Owner`] in a record. It has no variant that a replica of release 2 could not read.
#[derive(Serialize, Deserialize)]
enum StoredOwner {
    Session,
    Ue(u32),
    Media { app: u64, component: u32, side_gate: Option<Gate> },
}

/// No UE's rule has this number, so it stands for [`Owner::LocationRequest`] in a record.
const LOCATION_REQUEST: u32 = u32::MAX;

impl From<Owner> for StoredOwner {
    fn from(owner: Owner) -> Self {
        match owner {
            Owner::Session => Self::Session,
            Owner::Ue(number) => Self::Ue(number),
            Owner::Media { app, component, side_gate } => Self::Media { app, component, side_gate },
            Owner::LocationRequest => Self::Ue(LOCATION_REQUEST),
        }
    }
}

impl From<StoredOwner> for Owner {
    fn from(owner: StoredOwner) -> Self {
        match owner {
            StoredOwner::Session => Self::Session,
            StoredOwner::Ue(LOCATION_REQUEST) => Self::LocationRequest,
            StoredOwner::Ue(number) => Self::Ue(number),
            StoredOwner::Media { app, component, side_gate } => Self::Media { app, component, side_gate },
        }
    }
}

impl Owner {
    pub(crate) fn app(self) -> Option<u64> {
        if let Self::Media { app, .. } = self { Some(app) } else { None }
    }

    pub(crate) fn component(self) -> Option<u32> {
        if let Self::Media { component, .. } = self { Some(component) } else { None }
    }

    pub(crate) fn is_app(self, id: u64) -> bool {
        self.app() == Some(id)
    }
}

impl Rule {
    /// As the SMF is told them.
    pub(crate) fn rates(&self) -> Option<Rates> {
        let nudge = u64::from(self.nudge) * 1_000;
        self.spec
            .rates
            .map(|rates| Rates { maxbr_dl: BitRate(rates.maxbr_dl.0.saturating_add(nudge)), ..rates })
    }
}

impl Spec {
    /// An open, charged rule without bit rates.
    pub(crate) fn new(owner: Owner, mut filters: Vec<Filter>, five_qi: u8, arp: Arp) -> Self {
        // free5GC gives its UPF the first filter alone, and reads it as a downlink one.
        filters.sort_by_key(|filter| filter.direction);
        filters.shrink_to_fit();
        Self {
            owner,
            filters,
            gate: Gate::Enabled,
            five_qi,
            arp,
            rates: None,
            free_of_charge: false,
            raises_default_flow: false,
            inquiry: 0,
            qnc: None,
            is_sip: false,
            follows_default_flow: false,
            is_vital: false,
            unsignalled: 0,
        }
    }
}

/// Whether one rule takes all of these.
pub(crate) fn is_within_limits(filters: &[Filter]) -> bool {
    let all_but = |direction| filters.iter().filter(|filter| filter.direction != direction).count();
    filters.len() <= MAX_FILTERS
        && all_but(Direction::Uplink).max(all_but(Direction::Downlink)) <= MAX_FILTERS_ONE_WAY
}

/// The standardised 5QIs whose flows have a guaranteed bit rate (TS 23.501 5.7.4).
pub(crate) fn is_guaranteed(five_qi: u8) -> bool {
    matches!(five_qi, 1..=4 | 65..=67 | 71..=76 | 82..=90)
}

/// Conversational and push-to-talk voice.
pub(crate) fn is_voice(five_qi: u8) -> bool {
    matches!(five_qi, 1 | 65 | 66)
}

/// IMS and mission-critical signalling.
pub(crate) fn is_signalling(five_qi: u8) -> bool {
    matches!(five_qi, IMS_SIGNALLING_5QI | MISSION_CRITICAL_SIGNALLING_5QI)
}
