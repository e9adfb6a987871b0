/// Of the keys and records in every store. It rises when an earlier release would misread them.
pub(crate) const FORMAT: u32 = 2;
/// Its records are taken as they are.
pub(crate) const EARLIER_FORMAT: u32 = 1;
/// Ids that are reserved at once. A restart skips what is left of them.
pub const ID_BLOCK: u64 = 1 << 16;

/// Lower ones are left to a PCF that requests are passed on to.
pub const LOWEST_ID: u64 = 1 << 24;

/// For a new store. Peers may still hold ids from one that it replaces.
pub(crate) fn first_id() -> u64 {
    fastrand::u64(LOWEST_ID..=1 << 29)
}
