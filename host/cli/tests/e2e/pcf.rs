//! `arpeggio serve` over real sockets, with a mock SMF, application function and NRF.

mod bad_input;
mod calls;
mod failover;
mod failures;
mod faulty_store;
mod fleet;
mod harness;
mod joining;
mod killing;
mod media;
mod migration;
mod mock;
mod on_call;
mod operating;
mod outages;
mod process;
mod redis;
mod reloading;
mod replicas;
mod restart;
mod security;
mod sessions;
mod tables;
mod under_load;
mod watching;
