//! A whole request: the facts, and the circumstances in which they arrived.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Roaming, Service, Session, UeRequest, ValueError};

/// Everything that a decision depends on, besides the policy and its settings.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The PDU session that it is about.
    pub session: Session,
    /// What is to be decided.
    pub question: Question,
    /// When and how it arrived.
    pub arrival: Arrival,
    /// The switches that are on.
    pub switches: Switches,
}

/// A decision point, with its facts.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Question {
    /// The ARP of the session's default QoS flow.
    Session,
    /// A service on the session.
    Service(Service),
    /// Resources that the UE asks for.
    UeRequest(UeRequest),
}

/// When and how a request arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Arrival {
    /// Seconds since 1970-01-01 00:00 UTC.
    pub time: u64,
    /// `3gpp-Sbi-Message-Priority`, from 0 (highest) to 31.
    pub message_priority: u8,
    /// The session or service was granted before and is being changed or decided again.
    pub established: bool,
    /// For a service: the seconds since this subscriber was last in an emergency call, if that was
    /// within a day. An emergency centre's callback looks like any other call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since_emergency_call: Option<u32>,
}

/// A set of switch names, such as `disaster`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Switches(Vec<String>);

impl Request {
    /// A request with the default arrival and no switch on.
    pub fn new(session: Session, question: Question) -> Self {
        Self { session, question, arrival: Arrival::default(), switches: Switches::default() }
    }

    setters! {
        with_arrival: arrival = Arrival,
        with_switches: switches = Switches,
    }
}

/// Describes the kind of request in a few words, without identities.
impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.question {
            Question::Session => {}
            Question::UeRequest(_) => f.write_str("a UE request on ")?,
            Question::Service(service) => {
                match &service.urn {
                    Some(urn) => write!(f, "service `{}`", urn.as_str().escape_debug())?,
                    None if service.mps_id.is_some() => f.write_str("an MPS service")?,
                    None if service.mission_critical_ids().next().is_some() => {
                        f.write_str("a mission-critical service")?;
                    }
                    None => f.write_str("an ordinary service")?,
                }
                let media: Vec<_> = service.media.iter().map(|media| media.media_type.to_string()).collect();
                let media = if media.is_empty() { "no media".into() } else { media.join(", ") };
                write!(f, " ({}) on ", media.escape_debug())?;
            }
        }
        f.write_str(if self.session.emergency { "an emergency session" } else { "an ordinary session" })?;
        f.write_str(match self.session.roaming {
            Roaming::Home if self.session.supi.is_none() => " without a SUPI",
            Roaming::Home => "",
            Roaming::Inbound => " of an inbound roamer",
            Roaming::Outbound => " of an outbound roamer",
        })?;
        if let (Question::Session, Some(arp)) = (&self.question, self.session.subscribed_arp) {
            write!(f, ", subscribed ARP {}", arp.level)?;
        }
        self.switches.iter().try_for_each(|switch| write!(f, ", `{switch}` on"))
    }
}

impl Arrival {
    /// The priority of a request that states none (TS 29.500 6.8.4).
    pub const DEFAULT_MESSAGE_PRIORITY: u8 = 24;

    /// A new request with no message priority, at this time in seconds since 1970.
    pub const fn at(time: u64) -> Self {
        let message_priority = Self::DEFAULT_MESSAGE_PRIORITY;
        Self { time, message_priority, established: false, since_emergency_call: None }
    }

    /// A new request with no message priority, at the system's time.
    #[cfg(not(target_arch = "wasm32"))]
    pub fn now() -> Self {
        Self::at(std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs()))
    }

    setters! {
        with_message_priority: message_priority = u8,
        with_established: established = bool,
        with_since_emergency_call: since_emergency_call = u32,
    }
}

/// At 2026-01-01 12:00 UTC, so that tests do not depend on when they run.
impl Default for Arrival {
    fn default() -> Self {
        Self::at(1_767_268_800)
    }
}

impl Switches {
    /// The set of these names.
    pub fn new(names: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ValueError> {
        let mut switches = Self::default();
        names.into_iter().try_for_each(|name| switches.set(name.as_ref(), true))?;
        Ok(switches)
    }

    /// Adds or removes a name.
    pub fn set(&mut self, name: &str, on: bool) -> Result<(), ValueError> {
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-');
        if !(1..=32).contains(&name.len()) || !name.bytes().all(allowed) {
            return Err(ValueError::new(
                name,
                "a switch name of 1 to 32 lower-case letters, digits, `_` and `-`",
            ));
        }
        match (self.find(name), on) {
            (Err(place), true) => self.0.insert(place, name.to_owned()),
            (Ok(place), false) => drop(self.0.remove(place)),
            _ => {}
        }
        Ok(())
    }

    /// Whether the set has this name.
    pub fn contains(&self, name: &str) -> bool {
        self.find(name).is_ok()
    }

    /// The names, in alphabetical order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    fn find(&self, name: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|known| known.as_str().cmp(name))
    }
}

impl TryFrom<Vec<String>> for Switches {
    type Error = ValueError;

    fn try_from(names: Vec<String>) -> Result<Self, ValueError> {
        Self::new(names)
    }
}
