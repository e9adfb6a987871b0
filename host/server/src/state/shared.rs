//! Replication: several PCFs share their sessions through Redis.
//!
//! Redis is the authority. A replica's memory is an LRU cache of it, in which every session that has
//! carried an emergency is pinned, so that an emergency can be served while Redis is away.
//!
//! # The protocol
//!
//! - **Records.** A session is one record, written by compare-and-set on its version. A version is a
//!   version vector, since after a failover two replicas can make different states from one.
//! - **Conflicts.** A replica that loses the compare-and-set takes the store's record, and carries its
//!   request out again. If it has acknowledged its change already, it merges the two instead.
//! - **Indexes.** A request finds its session by secondary indexes, which may be on other shards. An
//!   index entry is written no later than its record, and is believed only if the record agrees.
//! - **Read repair.** A new connection may lead to older data. The replica then reads each cached
//!   session again, and writes back whatever version the store has lost.
//! - **The change feed** names each changed emergency session, policy and switch. Every replica reads
//!   it, and so holds those before it needs them.
//! - **Leases.** Each replica renews a lease. When one lapses, the others take over its callbacks.
//!
//! # Where to read
//!
//! | File | Holds |
//! |---|---|
//! | `cache` | the state; start here |
//! | `sync` | saving one session, and reconciling it with its record |
//! | `fetch`, `index_entries` | finding a request's sessions |
//! | `global` | leases, the change feed, policies and switches |
//! | `repair_queue`, `scan`, `start` | the work in the background |

mod cache;
mod fetch;
mod global;
mod index_entries;
mod repair_queue;
mod scan;
mod start;
mod sync;

pub(super) use self::{cache::Cache, start::start};
pub(crate) use self::{fetch::Fetched, scan::Walk};
