//! What the BSF has of a session's addresses, as far as we know.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::is_default;

/// One address of a session, and its binding at the BSF.
///
/// Each address has a binding of its own. Real BSFs find a binding by one IPv4 address and one IPv6
/// prefix alone, and Open5GS's shares it among all sessions that have either.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BsfBinding {
    /// As the SMF has reported it.
    pub(crate) address: IpNet,
    /// The `ipDomain` of an IPv4 address.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) domain: Option<Box<str>>,
    pub(crate) state: Registration,
    /// The ids of the bindings for this address that were deleted since the last registration left.
    /// The answer to that may name one of them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) deleted_meanwhile: Vec<Box<str>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Registration {
    /// No registration has arrived.
    Absent,
    /// One may have arrived. It is sent again even for an address that is gone, to learn its id.
    InDoubt,
    /// The BSF has refused it because it has a like binding, whose id is being looked up.
    Conflicting,
    /// The BSF has refused it. It is tried again each hour, and when a binding for the address is deleted.
    Refused,
    /// The binding with this id leads here. Other sessions with the address may have the same id.
    Confirmed(Box<str>),
    /// The binding with this id is being deleted.
    Leaving(Box<str>),
}

/// The one binding for all its addresses that a session had in release 2.
#[derive(Debug, Deserialize)]
pub(crate) struct SoleBinding {
    /// `None` while it was being registered, and empty if it was refused.
    pub(crate) id: Option<Box<str>>,
}

impl BsfBinding {
    pub(crate) fn new(address: IpNet, domain: Option<Box<str>>) -> Self {
        Self { address, domain, state: Registration::Absent, deleted_meanwhile: Vec::new() }
    }

    /// Takes note that the binding `id` is gone, which was for `address`. Returns whether that matters.
    pub(crate) fn note_deletion(&mut self, address: IpNet, id: &str) -> bool {
        /// Only a session that never hears from the BSF collects so many.
        const MOST: usize = 16;
        match &self.state {
            Registration::Confirmed(own) if **own == *id => self.state = Registration::Absent,
            Registration::Confirmed(_) | Registration::Leaving(_) => return false,
            _ if self.address != address => return false,
            Registration::Refused => self.state = Registration::Absent,
            Registration::Absent | Registration::InDoubt | Registration::Conflicting => {
                self.deleted_meanwhile.truncate(MOST - 1);
                self.deleted_meanwhile.insert(0, id.into());
            }
        }
        true
    }
}
