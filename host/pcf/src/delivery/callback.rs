use std::sync::Arc;

use serde::Serialize;

use crate::session::{Step, Turn};

/// A POST with a JSON body. Nothing more goes to that peer about that session, or that service,
/// until it is [answered](crate::Pcf::answered).
#[derive(Debug)]
#[non_exhaustive]
pub struct Callback {
    /// Whom it is for.
    pub peer: Peer,
    /// Where to send it.
    pub uri: String,
    /// JSON.
    pub body: Vec<u8>,
    /// For the `3gpp-Sbi-Message-Priority` header.
    pub priority: Option<u8>,
    /// The id of the PDU session that it is about.
    pub session: u64,
    /// Whether it is about an emergency, and so should wait behind no other.
    pub emergency: bool,
    pub(crate) method: &'static str,
    pub(crate) turn: Turn,
    /// How many updates the session had had when it left.
    pub(crate) revision: u32,
    /// Where a 308 has sent it.
    pub(crate) moved_to: Option<String>,
    /// The id of the binding that the BSF's answer names.
    pub(crate) binding_id: Option<Box<str>>,
    /// What it tells an SMF.
    pub(crate) step: Option<Box<Step>>,
    /// Shows that somebody still has it in hand.
    pub(crate) _handle: Arc<()>,
}

/// Whom a callback is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Peer {
    /// The session's SMF.
    Smf,
    /// An application function.
    Af,
    /// The binding support function. A callback to it has [a method](Callback::method) of its own,
    /// and its answer may [name a binding](Callback::names_binding).
    #[doc(hidden)]
    Bsf,
}

/// How one try of a callback went.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Delivery<'a> {
    /// The peer answered with this status and body.
    Answered(u16, &'a [u8]),
    /// It did not, but may have acted on it.
    Failed,
    /// It never left, as when there is no connection.
    Unsent,
    /// The peer answered with this error status, and a `Retry-After` of this many seconds.
    Postponed(u16, u32),
}

impl Callback {
    /// Notes that the peer has answered 308 with this `Location`, before the outcome is given to
    /// [`Pcf::answered`](crate::Pcf::answered). Later callbacks then go to the peer's new place.
    pub fn redirected(&mut self, location: &str) {
        self.moved_to = Some(location.into());
    }

    /// Notes the URI or the id of the binding that a header of the BSF's answer names.
    #[doc(hidden)]
    pub fn names_binding(&mut self, location: &str) {
        self.binding_id = location.rsplit('/').next().filter(|id| !id.is_empty()).map(Box::from);
    }

    /// It is `POST` for any peer but the BSF.
    #[doc(hidden)]
    pub fn method(&self) -> &'static str {
        self.method
    }
}

impl Delivery<'_> {
    /// Whether it got no answer from its peer, which may have acted on it all the same.
    pub(crate) fn may_have_arrived(self) -> bool {
        match self {
            Self::Failed => true,
            Self::Unsent => false,
            Self::Answered(status, _) | Self::Postponed(status, _) => matches!(status, 408 | 500 | 502 | 504),
        }
    }

    pub(crate) fn retry_after(self) -> u32 {
        if let Self::Postponed(_, seconds) = self { seconds } else { 0 }
    }

    /// Whether the peer as a whole may be down or busy.
    pub(crate) fn is_trouble(self) -> bool {
        !matches!(self, Self::Answered(status, _) if !matches!(status, 408 | 429 | 500 | 502..))
    }
}

pub(crate) fn to_json(body: &impl Serialize) -> Vec<u8> {
    let mut json = Vec::with_capacity(512);
    // Only a map key that is no string could fail, and our types have none.
    let _ = serde_json::to_writer(&mut json, body);
    json
}
