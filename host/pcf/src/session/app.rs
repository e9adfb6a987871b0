use std::net::IpAddr;

use arpeggio_engine::model::Arp;
use arpeggio_sbi::{Features, n5::AppSessionContextReqData};
use serde::{Deserialize, Serialize};

use serde_json::Value;

use super::{Class, EventSubscription, is_default};

/// An application session.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct App {
    pub(crate) id: u64,
    /// Its own URI.
    pub(crate) uri: Box<str>,
    /// The `ascReqData`, with its patches. It is read again when needed, which saves memory.
    pub(crate) request: Box<str>,
    /// The UE address that it was bound by.
    pub(crate) address: IpAddr,
    pub(crate) class: Class,
    pub(crate) features: Features,
    pub(crate) discloses_identities: bool,
    /// The message priority of its create.
    pub(crate) priority: Option<u8>,
    /// Part of the fingerprint of its create, and when that came, to know it if it comes again.
    #[serde(default)]
    pub(crate) created: (u64, u64),
    /// How often its application function has changed it.
    #[serde(default)]
    pub(crate) revision: u32,
    #[serde(rename = "interest", default, skip_serializing_if = "is_default")]
    pub(crate) subscription: EventSubscription,
    /// Counts the subscriptions for which the SMF must be sent its rules again, to ask about them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) inquiries: u8,
    /// The session may be another subscriber's, so it is told no facts of that.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_doubtful: bool,
    /// The other PDU sessions that it may be on, the likeliest first. They are kept until the SMF
    /// confirms that it has this one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) alternatives: Vec<u64>,
    /// How the SMF is asked for the UE's location, until it has answered.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) location_request: Option<LocationRequest>,
    /// The last that the SMF has given, for the answer to its delete.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) release_causes: Vec<Value>,
    /// The numbers and components of its last removed rules, on which the SMF may yet report.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) released: Vec<(u32, u32)>,
    /// As at its create, so that a callback does not sink as it goes on.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) since_emergency_call: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) raise: Option<Raise>,
    /// While its call is forked, the `medComponents` from before.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) unforked: Option<Box<str>>,
}

/// Which rule a request for the location names (TS 29.512 4.2.6.5.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum LocationRequest {
    WithItsRules,
    /// A rule that is made for it, since the application session has none that the SMF takes.
    Alone,
}

/// What a priority service without rules asks of the default flow (TS 29.512 4.2.6.2.12).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Raise {
    pub(crate) arp: Arp,
    pub(crate) five_qi: Option<u8>,
}

impl App {
    pub(crate) fn read(&self) -> AppSessionContextReqData {
        // It was read in just this form before it was kept.
        serde_json::from_str(&self.request).unwrap_or_default()
    }
}
