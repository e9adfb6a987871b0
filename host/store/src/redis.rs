//! A store in Redis, which replicas share. Every command stays within one slot, so Redis can shard it.
//!
//! | Key | Holds |
//! |---|---|
//! | a record's | a hash: its `version`, and its `json`, which is empty for a while after its end |
//! | an index's | a hash of hints, which the caller keeps |
//! | `meta` | a hash: `format`, `born`, `next_id`, and each replica's lease |
//! | `followed` | the records that every replica keeps, by the time of their last change |

mod commands;
mod key;
mod link;
mod version;
mod way;

pub use self::{
    commands::{Beat, Found, Redis, TOMBSTONE},
    key::Key,
    version::Version,
    way::Certificates,
};
