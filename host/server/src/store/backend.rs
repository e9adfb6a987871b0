//! What the keeper needs of a store: one operation, which reads and writes in one step.

use std::ops::Range;

/// Of the keys and records in every store. It rises when an earlier release would misread them.
pub(super) const FORMAT: u32 = 2;
/// Its records are read as they are, so opening such a store only raises its version.
pub(super) const EARLIER_FORMAT: u32 = 1;
/// The most records that one exchange reads.
pub(super) const PAGE: usize = 4000;
/// Ids that are reserved at once. A restart skips what is left of them.
pub(super) const ID_BLOCK: u64 = 1 << 16;

pub(super) trait Backend: Send {
    /// Reads what has not been read yet. If that is all, it also makes each of `writes` whose key
    /// nobody else has changed meanwhile. They are durable once it returns.
    fn exchange(&mut self, writes: &[Write], wants_ids: bool) -> Result<News, Failure>;
}

/// A key and its record, or `None` to remove it.
pub(super) type Write<'a> = (String, Option<&'a [u8]>);

#[derive(Default)]
pub(super) struct News {
    /// Every record comes again, from here on. This says what became of those that do not.
    pub(super) starts_over: Option<Missing>,
    pub(super) changes: Vec<Change>,
    /// There are no more changes, and so the writes were made.
    pub(super) is_complete: bool,
    /// It has taken them although it is full, and should get no more than it must.
    pub(super) is_full: bool,
    pub(super) ids: Option<Range<u64>>,
    pub(super) replicas: Replicas,
}

pub(super) struct Change {
    pub(super) key: String,
    pub(super) record: Option<Vec<u8>>,
    /// We wrote it, so memory has it or something newer.
    pub(super) is_own: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Missing {
    /// The store has lost them, or never had them.
    Lost,
    /// They ended while we were away.
    Ended,
}

/// The other replicas that run.
#[derive(Default)]
pub(super) enum Replicas {
    #[default]
    Unknown,
    Only(Vec<u64>),
}

/// Each reads well after the store's name.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("is damaged ({0}) and is left as it is; move it away, and a new one is made")]
    Damaged(String),
    #[error(
        "has format version {0}, and this release reads version {FORMAT}; it is left as it is for a later `arpeggio`"
    )]
    Format(String),
    #[error("is in use by another process")]
    Locked,
    #[error("is full ({0})")]
    Full(String),
    #[error("cannot be used ({0})")]
    Other(String),
}

impl Replicas {
    pub(super) fn contains(&self, replica: u64) -> bool {
        match self {
            Self::Unknown => true,
            Self::Only(replicas) => replicas.contains(&replica),
        }
    }
}

/// For a new store. Peers may still hold ids from one that it replaces.
pub(super) fn first_id() -> u64 {
    1 + crate::random() % (1 << 29)
}
