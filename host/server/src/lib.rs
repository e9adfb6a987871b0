//! Arpeggio's PCF on HTTP/2, with what it takes to run one: hot-swap over an admin socket,
//! registration with an NRF, metrics and health.
//!
//! This is the inside of `arpeggio serve`, and no API to build on. A PCF of your own embeds
//! `arpeggio-engine` or `arpeggio-pcf`.

pub mod admin;
pub mod config;

mod callbacks;
mod client;
mod coalesce;
mod commit;
mod decision_log;
mod deployment;
mod error;
mod listener;
mod metrics;
mod nrf;
mod observed;
mod operations;
mod overload;
mod probation;
mod reapply;
mod reload;
mod requests;
mod sbi;
mod server;
mod shadow;
mod shared;
mod store;
mod throttle;
mod tls;
mod watch;

use std::{
    sync::LazyLock,
    time::{Duration, Instant, UNIX_EPOCH},
};

pub use arpeggio_assure::{differences, record};

use self::shared::Core;
pub use self::{
    coalesce::Coalescing, config::Config, error::StartError, reload::Configured, server::Server,
    tls::TlsError,
};

fn random() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}

/// In seconds since 1970.
fn now() -> u64 {
    arpeggio_engine::model::Arrival::now().time
}

/// In milliseconds since 1970. It does not follow when the system's clock is set.
fn steady_ms() -> u64 {
    static START: LazyLock<(Instant, Duration)> =
        LazyLock::new(|| (Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default()));
    (START.1 + START.0.elapsed()).as_millis().try_into().unwrap_or(u64::MAX)
}
