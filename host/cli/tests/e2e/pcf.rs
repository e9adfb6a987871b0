//! `arpeggio serve` over real sockets, with a mock SMF, application function and NRF.

mod bad_input;
mod calls;
mod failures;
mod faulty_store;
pub(crate) mod harness;
mod killing;
mod media;
mod mock;
mod operating;
mod outages;
mod process;
mod redis;
mod reloading;
mod replicas;
mod restart;
mod schema;
mod security;
mod sessions;
mod under_load;
mod watching;
