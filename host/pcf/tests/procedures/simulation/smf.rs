//! What an SMF may do (TS 29.512).

mod notifications;
mod requests;

use std::collections::BTreeSet;

use arpeggio_testkit::smf::Session;
use fastrand::Rng;
use serde_json::{Value, json};

use super::world::Link;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Dialect {
    /// It has every feature.
    Conforming {
        /// It answers triggers with a `UeCampingRep` (4.2.3.2), and not with the 204 of that clause's note.
        reports_camping: bool,
        /// Its locations have the optional `ueLocationTimestamp`.
        dates_locations: bool,
    },
    /// It sends no update and refuses nothing. An unknown session gets a 404 without a cause.
    Open5gs,
    /// It gives no GPSI and no location. An unknown session gets a 400 without a body.
    Free5gc,
}

/// What an SMF does with new versions of rules for a while.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    None,
    /// A proxy before it says that it knows no such path.
    Misrouted,
    /// 400 `PENDING_TRANSACTION` (5.7.3).
    Pending,
    /// The RAN has no room for a guaranteed rate (4.2.3.16).
    LacksResources,
    /// It finds each invalid (4.2.3.16).
    RefusesForGood,
}

pub(super) struct Smf {
    pub(super) dialect: Dialect,
    pub(super) link: Link,
    pub(super) fault: Fault,
    /// The `ipDomain` of its IPv4 addresses, if it states one.
    pub(super) domain: Option<&'static str>,
    sst: u8,
    /// Its DNNs share one pool of addresses. Otherwise each has a pool with the same addresses.
    has_one_pool: bool,
}

pub(super) struct Subscriber {
    pub(super) supi: String,
    pub(super) gpsi: String,
    /// Where the UE is. It grows with each move, and its thousands tell whose it is.
    pub(super) cell: u64,
}

pub(super) struct PduSession {
    pub(super) subscriber: usize,
    pub(super) smf: usize,
    pub(super) dnn: &'static str,
    pub(super) sst: u8,
    pub(super) ipv4: String,
    pub(super) ipv6: Option<String>,
    /// Its resource at the PCF.
    pub(super) path: String,
    pub(super) state: State,
    /// The rules and triggers that the SMF has.
    pub(super) policy: Session,
    pub(super) location: Location,
    /// How many updates the SMF has sent about it.
    pub(super) updates: usize,
    /// The SMF has refused one of its rules for good, and so has had the last word.
    pub(super) has_refused: bool,
    pdu_session_id: u8,
    /// Which instance of the SMF has it, and the first that is still there to redirect.
    instance: u16,
    first_instance: u16,
    /// Versions of rules that the SMF has had, and so does not turn down.
    accepted: BTreeSet<String>,
    /// When the SMF last carried a notification out.
    notified_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    Live,
    /// The UE and the address are gone. The SMF's delete may still be to come.
    Released,
    /// The SMF has crashed, and will never delete it.
    Forgotten,
}

/// What is known of where a session's UE is.
pub(super) struct Location {
    /// The last cell that the SMF has heard of.
    stored: u64,
    /// The UE is on WLAN, which can report no location.
    is_on_wlan: bool,
    /// The newest cell that the PCF was given, in a way that shows it to be the newest.
    pub(super) given: u64,
    /// The PCF has been told since that the UE is not known to be there.
    pub(super) is_outdated: bool,
}

impl Smf {
    pub(super) fn draw(random: &mut Rng, number: usize) -> Self {
        let dialect = match random.u8(..6) {
            0 | 1 => Dialect::Open5gs,
            2 => Dialect::Free5gc,
            _ => Dialect::Conforming { reports_camping: random.u8(..4) > 0, dates_locations: random.bool() },
        };
        let has_domain = matches!(dialect, Dialect::Conforming { .. }) && random.bool();
        Self {
            dialect,
            link: Link::Up,
            fault: Fault::None,
            domain: has_domain.then_some(["north", "south"][number]),
            sst: random.u8(1..=2),
            has_one_pool: random.bool(),
        }
    }

    pub(super) fn conforms(&self) -> bool {
        matches!(self.dialect, Dialect::Conforming { .. })
    }

    pub(super) fn change_faults(&mut self, random: &mut Rng) {
        use Fault::*;
        self.end_faults();
        if random.bool() {
            self.link = Link::draw(random);
        } else if self.conforms() {
            let faults = [None, Misrouted, Pending, LacksResources, LacksResources, RefusesForGood];
            self.fault = random.choice(faults).unwrap();
        }
    }

    pub(super) fn end_faults(&mut self) {
        self.link = Link::Up;
        self.fault = Fault::None;
    }

    /// A cell as a `UserLocation`.
    fn location(&self, cell: u64) -> Value {
        let mut location = json!({
            "tai": {"plmnId": plmn(), "tac": format!("{:06x}", cell / CELLS_IN_AREA)},
            "ncgi": {"plmnId": plmn(), "nrCellId": format!("{cell:09}")},
        });
        if matches!(self.dialect, Dialect::Conforming { dates_locations: true, .. }) {
            let time = format!("2026-03-04T05:{:02}:{:02}Z", cell % 1000 / 60, cell % 1000 % 60);
            location["ueLocationTimestamp"] = time.into();
        }
        json!({"nrLocation": location})
    }
}

const CELLS_IN_AREA: u64 = 4;

fn plmn() -> Value {
    json!({"mcc": "001", "mnc": "01"})
}

/// The cell of a `UserLocation`.
pub(super) fn cell_in(location: &Value) -> Option<u64> {
    location["nrLocation"]["ncgi"]["nrCellId"].as_str().map(|id| id.parse().unwrap())
}

impl Subscriber {
    pub(super) fn new(number: u64) -> Self {
        let supi = format!("imsi-00101000000000{number}");
        Self { supi, gpsi: format!("msisdn-1202555010{number}"), cell: number * 1000 }
    }

    pub(super) fn has_been_in(&self, cell: u64) -> bool {
        cell / 1000 == self.cell / 1000
    }
}

impl PduSession {
    pub(super) fn is_live(&self) -> bool {
        self.state == State::Live
    }

    pub(super) fn is_forgotten(&self) -> bool {
        self.state == State::Forgotten
    }

    pub(super) fn is_emergency(&self) -> bool {
        self.dnn == "sos"
    }

    pub(super) fn is_armed(&self, trigger: &str) -> bool {
        self.policy.triggers.as_array().unwrap().iter().any(|armed| armed == trigger)
    }
}
