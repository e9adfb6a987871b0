use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// Half a SHA-256 of a text. A search compares it in place, where the text would be a cache miss.
pub(crate) type Fingerprint = [u64; 2];

/// Something that a session can be found by. Several may share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    App(u64),
    Prefix(IpNet),
    /// What two creates collide on.
    Owner(Fingerprint),
    SmfRun(SmfRun),
    /// A `notificationUri` that its SMF gives to one session at a time.
    Slot(Fingerprint),
    /// Another replica has a callback of it to send, or this one has one on its way.
    InHand {
        replica: u64,
        is_ordinary: bool,
    },
}

/// An SMF between two of its restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SmfRun {
    /// Part of the fingerprint of its `smfId`.
    pub(crate) smf: u64,
    /// Its `recoveryTime`, in milliseconds since 1970.
    pub(crate) started: u64,
}

pub(crate) fn fingerprint(text: &str) -> Fingerprint {
    let digest = Sha256::digest(text);
    let mut words = digest.as_chunks().0.iter().copied().map(u64::from_be_bytes);
    std::array::from_fn(|_| words.next().unwrap_or_default())
}

pub(crate) fn owner_of(pdu_session_id: u8, supi: &str) -> Fingerprint {
    fingerprint(&format!("{pdu_session_id} {supi}"))
}

/// The keys of each session that a subscriber can have (TS 24.007 11.2.3.1b).
pub(crate) fn owners_of(supi: &str) -> impl Iterator<Item = Key> + Clone {
    (1..=15).map(move |pdu_session_id| Key::Owner(owner_of(pdu_session_id, supi)))
}

impl Key {
    /// The name under which a store has the sessions with this key, and its partition.
    ///
    /// A prefix goes under the next shorter one of whole bytes, so an address has few names to try.
    pub(crate) fn index(self) -> Option<(String, u8)> {
        let name = match self {
            Self::Prefix(it) => {
                format!("address:{}", IpNet::new(it.addr(), it.prefix_len() / 8 * 8).ok()?.trunc())
            }
            Self::Owner([high, low]) => format!("owner:{high:016x}{low:016x}"),
            Self::Slot([high, low]) => format!("uri:{high:016x}{low:016x}"),
            _ => return None,
        };
        let [partition, _] = fingerprint(&name);
        Some((name, partition as u8))
    }
}
