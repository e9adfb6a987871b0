//! `arpeggio serve` over real sockets, with a mock SMF, application function and NRF.

mod bad_input;
mod calls;
mod failures;
mod harness;
mod media;
mod mock;
mod operating;
mod schema;
mod sessions;
mod under_load;
mod watching;
