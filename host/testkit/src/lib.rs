//! What the tests of the procedures share with those of the server.
#![expect(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, reason = "a test fails by panicking")]

pub mod bodies;
pub mod bsf;
pub mod schema;
pub mod smf;
