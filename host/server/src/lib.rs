//! Arpeggio's PCF on HTTP/2, with what it takes to run one: hot-swap over an admin socket,
//! registration with an NRF, metrics and health.
//!
//! This is the inside of `arpeggio serve` and `arpeggio relay`, and no API to build on. A PCF of
//! your own embeds `arpeggio-engine` or `arpeggio-pcf`.

pub mod config;

mod common;
mod control;
mod deciding;
mod error;
mod health_server;
mod outbound;
mod relay_server;
mod sbi;
mod server;
mod state;
mod telemetry;
mod tls;

pub use arpeggio_assure::{differences, record};

pub use self::{
    common::Coalescing,
    config::Config,
    control::{Configured, Edits, admin},
    error::StartError,
    relay_server::RelayServer,
    server::Server,
    tls::TlsError,
};
