//! Sessions in Redis, which is the authority. Memory has those that were used lately, and every
//! emergency.
//!
//! A session is one record, written only if nobody else has meanwhile. It is found by hints, which
//! are written first and believed only if the record agrees. Whoever holds a version that Redis has
//! lost writes it back.

mod cache;
mod common;
mod fetch;
mod hints;
mod patrol;
mod start;
mod sync;

pub(super) use self::{cache::Cache, start::start};
pub(crate) use self::{fetch::Fetched, patrol::Walk};
