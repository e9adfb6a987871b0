use std::ffi::c_int;

/// For `message_priority`, when the request has no 3gpp-Sbi-Message-Priority header.
pub const ARPEGGIO_NO_PRIORITY: c_int = -1;

/// How a call went. Later releases may add values.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ArpeggioStatus {
    /// It is done. A 403 is a decision too.
    Ok = 0,
    /// The policy was refused, or there is none to roll back to. The active one stays.
    Refused = 1,
    /// A file or a body cannot be used.
    BadInput = 2,
    /// A pointer is null, a string is not UTF-8, or a number is out of range.
    BadArgument = 3,
    /// A bug in Arpeggio. The engine can still be used.
    Internal = 4,
}
