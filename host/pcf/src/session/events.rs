//! What an application function can subscribe to, and what each event needs of the SMF.
//!
//! [`EVENTS`] is all there is to an event: it arms the triggers, asks about the rules, and turns the
//! SMF's members into the application function's.

use arpeggio_sbi::{Features, n5::EventsSubscReqData};
use serde::{Deserialize, Serialize};

use super::rule::{Spec, is_voice};

/// The optional features of N7 that an event needs (TS 29.512 5.8).
pub(crate) const NET_LOC: u8 = 6;
const RAN_NAS_CAUSE: u8 = 7;
const EPS_FALLBACK_REPORT: u8 = 35;
const SAT_BACKHAUL_CATEGORY_CHG: u8 = 53;
const MPS_FOR_DTS: u8 = 56;

/// The values of `PolicyControlRequestTrigger` that are always armed. Without the first two, Open5GS
/// keeps the subscribed QoS whatever the session rule says.
const TRIGGERS: &[&str] = &[
    "DEF_QOS_CH",
    "SE_AMBR_CH",
    "RES_MO_RE",
    "UE_IP_CH",
    "PLMN_CH",
    "AC_TY_CH",
    "RAT_TY_CH",
    "SAREA_CH",
    "SUCC_RES_ALLO",
];

/// A record keeps sets of these by their place, so a new one goes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Allocated,
    NotAllocated,
    Location,
    TimeZone,
    Access,
    Network,
    Backhaul,
    EpsFallback,
    QosNotice,
    Charging,
    Release,
    DefaultFlowUpdated,
    DefaultFlowNotUpdated,
    /// No application function can subscribe to this one, so it has no row. The policy needs it.
    CellChange,
}

type Picks = fn(&Spec) -> bool;

pub(crate) struct Row {
    pub(crate) event: Event,
    /// Its `AfEvent`.
    pub(crate) name: &'static str,
    /// What the SMF must have agreed to, to be asked.
    pub(crate) feature: Option<u8>,
    /// Armed while it is wanted.
    pub(crate) trigger: Option<&'static str>,
    /// Its `RequestedRuleDataType`, and the rules that it is asked of.
    pub(crate) asks: Option<(&'static str, Picks)>,
    pub(crate) sign: Sign,
    /// The facts of the session that go with it, each by its name on N7 and on N5.
    pub(crate) facts: &'static [(&'static str, &'static str)],
}

/// How the SMF's message shows an event.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sign {
    /// One of its facts has changed.
    Change,
    /// This member is there.
    Member(&'static str),
    /// The access network information that was asked for has come (TS 29.512 4.2.4.9).
    Report,
    /// Its trigger is reported.
    Trigger,
    /// A report on one of the service's rules.
    Rule,
}

const LOCATION: [(&str, &str); 2] = [("userLocationInfo", "ueLoc"), ("userLocationInfoTime", "ueLocTime")];
const TIME_ZONE: (&str, &str) = ("ueTimeZone", "ueTimeZone");
const NETWORK: (&str, &str) = ("servingNetwork", "plmnId");

const fn row(event: Event, name: &'static str, sign: Sign) -> Row {
    Row { event, name, feature: None, trigger: None, asks: None, sign, facts: &[] }
}

pub(crate) const EVENTS: &[Row] = &[
    // TS 29.512 4.2.6.5.5
    Row {
        asks: Some(("SUCC_RES_ALLO", |_| true)),
        ..row(Event::Allocated, "SUCCESSFUL_RESOURCES_ALLOCATION", Sign::Rule)
    },
    row(Event::NotAllocated, "FAILED_RESOURCES_ALLOCATION", Sign::Rule),
    // TS 29.512 4.2.6.5.4 and 4.2.4.9
    Row {
        feature: Some(NET_LOC),
        trigger: Some("AN_INFO"),
        asks: Some(("USER_LOC_INFO", |_| true)),
        facts: &[LOCATION[0], LOCATION[1], NETWORK],
        ..row(Event::Location, "ANI_REPORT", Sign::Report)
    },
    Row {
        feature: Some(NET_LOC),
        trigger: Some("AN_INFO"),
        asks: Some(("MS_TIME_ZONE", |_| true)),
        facts: &[TIME_ZONE],
        ..row(Event::TimeZone, "ANI_REPORT", Sign::Report)
    },
    Row {
        facts: &[("accessType", "accessType"), ("ratType", "ratType")],
        ..row(Event::Access, "ACCESS_TYPE_CHANGE", Sign::Change)
    },
    Row { facts: &[NETWORK], ..row(Event::Network, "PLMN_CHG", Sign::Change) },
    Row {
        feature: Some(SAT_BACKHAUL_CATEGORY_CHG),
        trigger: Some("SAT_CATEGORY_CHG"),
        facts: &[("satBackhaulCategory", "satBackhaulCategory")],
        ..row(Event::Backhaul, "SAT_CATEGORY_CHG", Sign::Change)
    },
    // TS 29.512 B.3.3.2 and B.3.4.6
    Row {
        feature: Some(EPS_FALLBACK_REPORT),
        trigger: Some("EPS_FALLBACK"),
        asks: Some(("EPS_FALLBACK", |rule| is_voice(rule.five_qi))),
        ..row(Event::EpsFallback, "EPS_FALLBACK", Sign::Rule)
    },
    // TS 29.512 4.2.4.20
    Row { trigger: Some("QOS_NOTIF"), ..row(Event::QosNotice, "QOS_NOTIF", Sign::Rule) },
    // TS 29.512 4.2.6.5.1 and 4.2.4.13
    Row {
        trigger: Some("AN_CH_COR"),
        asks: Some(("CH_ID", |_| true)),
        facts: &[("chargEntityAddr", "anChargAddr")],
        ..row(Event::Charging, "CHARGING_CORRELATION", Sign::Rule)
    },
    // TS 29.512 4.2.6.5.2, 4.2.4.7 and 4.2.4.12
    Row {
        feature: Some(RAN_NAS_CAUSE),
        trigger: Some("RES_RELEASE"),
        asks: Some(("RES_RELEASE", |_| true)),
        facts: &[LOCATION[0], LOCATION[1], TIME_ZONE],
        ..row(Event::Release, "RAN_NAS_CAUSE", Sign::Rule)
    },
    // TS 29.512 4.2.6.2.12.4
    Row {
        feature: Some(MPS_FOR_DTS),
        trigger: Some("SUCC_QOS_UPDATE"),
        ..row(Event::DefaultFlowUpdated, "SUCCESSFUL_QOS_UPDATE", Sign::Trigger)
    },
    row(Event::DefaultFlowNotUpdated, "FAILED_QOS_UPDATE", Sign::Member("sessRuleReports")),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Events(u32);

/// What an application function has subscribed to, and has not had its one report of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EventSubscription {
    pub(crate) wanted: Events,
    /// Those that are wanted `ONE_TIME`.
    pub(crate) once: Events,
}

impl Row {
    pub(crate) fn is_about_rules(&self) -> bool {
        self.sign == Sign::Rule && self.event != Event::Release
    }
}

impl Events {
    /// For an SMF whose triggers are not known. It equals no set that is wanted.
    pub(crate) const UNKNOWN: Self = Self(u32::MAX);

    pub(crate) fn has(self, event: Event) -> bool {
        self.0 >> event as u32 & 1 == 1
    }

    pub(crate) fn with(self, event: Event) -> Self {
        Self(self.0 | 1 << event as u32)
    }

    /// Whether it has the location or the time zone, which the SMF reports once for each request.
    pub(crate) fn has_access_network_info(self) -> bool {
        self.has(Event::Location) || self.has(Event::TimeZone)
    }

    pub(crate) fn rows(self) -> impl Iterator<Item = &'static Row> {
        EVENTS.iter().filter(move |row| self.has(row.event))
    }

    pub(crate) fn only(self, keeps: impl Fn(&Row) -> bool) -> Self {
        if self.0 == 0 { self } else { self.rows().filter(|row| keeps(row)).collect() }
    }

    /// Those that an SMF with these features can be asked for.
    pub(crate) fn within(self, features: Features) -> Self {
        self.only(|row| row.feature.is_none_or(|feature| features.has(feature)))
    }

    /// The whole `policyCtrlReqTriggers`, since an array is replaced whole (TS 29.512 4.2.6.1).
    pub(crate) fn triggers(self) -> Vec<&'static str> {
        let mut triggers = TRIGGERS.to_vec();
        triggers.extend(self.rows().filter_map(|row| row.trigger));
        triggers.dedup();
        // TS 29.512 5.6.3.6
        if self.has(Event::CellChange) {
            triggers.push("SCELL_CH");
        }
        triggers
    }
}

impl<'a> FromIterator<&'a Row> for Events {
    fn from_iter<I: IntoIterator<Item = &'a Row>>(rows: I) -> Self {
        Self(rows.into_iter().fold(0, |set, row| set | 1 << row.event as u32))
    }
}

impl EventSubscription {
    pub(crate) fn of(subscription: Option<&EventsSubscReqData>) -> Self {
        let Some(EventsSubscReqData { events, req_anis, .. }) = subscription else { return Self::default() };
        // Kamailio names none, and gets both.
        let requires = |info: &str| {
            req_anis.as_ref().is_none_or(|named| named.iter().any(|it| it.eq_ignore_ascii_case(info)))
        };
        let entry = |row: &Row| events.iter().find(|it| it.event.eq_ignore_ascii_case(row.name));
        let is_wanted = |row: &&Row| match row.event {
            _ if entry(row).is_none() => false,
            Event::Location => requires("USER_LOCATION") || !requires("UE_TIME_ZONE"),
            Event::TimeZone => requires("UE_TIME_ZONE"),
            _ => true,
        };
        let wanted: Events = EVENTS.iter().filter(is_wanted).collect();
        let method = |row: &Row| entry(row)?.notif_method.as_deref();
        Self {
            wanted,
            once: wanted.only(|row| method(row).is_some_and(|it| it.eq_ignore_ascii_case("ONE_TIME"))),
        }
    }

    /// These have been reported. A report of the location is the last word on the time zone too.
    pub(crate) fn satisfy(&mut self, reported: Events) {
        let reported = if reported.has(Event::Location) { reported.with(Event::TimeZone) } else { reported };
        let is_over = |row: &Row| self.once.has(row.event) && reported.has(row.event);
        self.wanted = self.wanted.only(|row| !is_over(row));
    }
}
