/// Of the keys and records in every store. It rises when an earlier release would misread them.
pub(crate) const FORMAT: u32 = 2;
/// Its records are taken as they are.
pub(crate) const EARLIER_FORMAT: u32 = 1;
/// Ids that are reserved at once. A restart skips what is left of them.
pub const ID_BLOCK: u64 = 1 << 16;

/// For a new store. Peers may still hold ids from one that it replaces.
pub(crate) fn first_id() -> u64 {
    fastrand::u64(1..=1 << 29)
}
