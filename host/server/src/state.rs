//! Keeps sessions, switches and policies beyond the life of the process.
//!
//! A request has its sessions fetched, is carried out on memory, and is answered once the store has
//! the change. With a file, memory holds everything. With Redis it is a cache.

mod file;
mod global_records;
mod ids;
mod parts;
mod sessions;
mod shared;

pub(crate) use self::{
    global_records::GlobalRecords,
    parts::Deadline,
    sessions::{CommitOutcome, Durability, State},
    shared::{Fetched, Walk},
};
