//! Keeps records, in a file for one process or in Redis for several. It knows nothing of what they say.
//!
//! This is the inside of `arpeggio serve`, and no API to build on.

mod failure;
mod file;
mod format;
mod redis;
mod url;

pub use self::{
    failure::Failure,
    file::{Damage, File, News, Write},
    format::{ID_BLOCK, LOWEST_ID},
    redis::{Beat, Certificates, Found, Key, Redis, TOMBSTONE, Version},
    url::Url,
};
