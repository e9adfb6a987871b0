use arpeggio_engine::model::{Arrival, Service, Session};
use serde::{Deserialize, Serialize};

/// The worst that callbacks about an emergency carry. TS 29.500 6.8.4 gives no numbers, but puts MPS
/// and mission-critical traffic above it.
const EMERGENCY_PRIORITY: u8 = 4;
const PRIORITY_SERVICE_PRIORITY: u8 = 3;

/// Within this, a create that is the same as an earlier one is that one, sent again.
pub(crate) const REPEAT_SECONDS: u64 = 30;

/// What a procedure needs to know about a request, besides its body.
#[derive(Debug, Default)]
pub(crate) struct RequestContext {
    pub(crate) arrival: Arrival,
    pub(crate) emergency: bool,
    pub(crate) is_priority_service: bool,
    /// As the request stated it.
    pub(crate) priority: Option<u8>,
    /// In milliseconds since 1970.
    pub(crate) originated: Option<u64>,
    pub(crate) api_root: String,
    /// Its sender says that it is an SMF (TS 29.500 5.2.2.2).
    pub(crate) is_from_smf: bool,
}

/// What kind of traffic a request is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Class {
    Ordinary,
    Priority,
    Emergency,
}

impl RequestContext {
    /// For what no request has caused.
    pub(crate) fn at(time: u64) -> Self {
        Self { arrival: Arrival::at(time), ..Self::default() }
    }

    /// For the callbacks that the request causes. `earlier` is that of the resource's create.
    pub(crate) fn callback_priority(&self, earlier: Option<u8>) -> Option<u8> {
        let unless_emergency = if self.is_priority_service { Class::Priority } else { Class::Ordinary };
        if self.emergency { Class::Emergency } else { unless_emergency }.priority(self.priority.or(earlier))
    }
}

impl Class {
    /// The message priority of a callback about it, given that of its cause (TS 29.500 6.8.5).
    pub(crate) fn priority(self, cause: Option<u8>) -> Option<u8> {
        match self {
            Self::Ordinary => cause,
            Self::Priority => cause.or(Some(PRIORITY_SERVICE_PRIORITY)),
            Self::Emergency => Some(cause.unwrap_or(u8::MAX).min(EMERGENCY_PRIORITY)),
        }
    }

    pub(crate) fn of(session: &Session, service: &Service) -> Self {
        if session.emergency || service.is_emergency() {
            Self::Emergency
        } else if service.mps_id.is_some() || service.mission_critical_ids().next().is_some() {
            Self::Priority
        } else {
            Self::Ordinary
        }
    }
}
