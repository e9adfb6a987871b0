use std::io;

use arpeggio_engine::ConfigError;

use crate::tls::TlsError;

/// Why the server cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The engine cannot run.
    #[error(transparent)]
    Engine(#[from] ConfigError),
    /// Not even the built-in policy is admitted, as under limits that are too tight.
    #[error("{0}")]
    NoPolicy(String),
    /// An address or path cannot be listened on.
    #[error("cannot listen on `{place}` for `{key}`: {cause}")]
    Listen {
        /// The configuration's key.
        key: &'static str,
        /// Its value.
        place: String,
        /// The system's reason.
        cause: io::Error,
    },
    /// Two would take each other's commands, and perhaps write to one store.
    #[error("cannot listen on `{0}` for `admin.socket`: another PCF is running there")]
    SecondPcf(String),
    /// The relay has nowhere to listen, or nothing to relay between.
    #[error("the relay needs `upstream.relay_listen`, `upstream.uri` and `nrf.uri` in the configuration")]
    NoRelay,
    /// A certificate or key cannot be used. Serving without would let anyone in.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// Signals cannot be received, or a thread cannot be started.
    #[error("the system refuses a signal handler or a thread: {0}")]
    System(io::Error),
}

impl StartError {
    pub(crate) fn listen(key: &'static str, place: impl ToString) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Listen { key, place: place.to_string(), cause }
    }
}
