#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::{
    io,
    os::unix::net::{SocketAddr, UnixDatagram},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::common::steady_ms;

/// In milliseconds.
const HUNG: u64 = 5_000;

/// Shows that the path of requests works, to `/healthz` and to systemd's watchdog.
pub(crate) struct Watchdog(AtomicU64);

impl Watchdog {
    pub(crate) const INTERVAL: Duration = Duration::from_millis(500);

    pub(crate) fn new() -> Self {
        Self(steady_ms().into())
    }

    /// A request has just gone all the way.
    pub(crate) fn beat(&self) {
        self.0.store(steady_ms(), Relaxed);
        // If systemd cannot be told, it restarts us.
        let _ = notify_systemd("READY=1\nWATCHDOG=1\n");
    }

    /// For how many seconds none has, if that is too long.
    pub(crate) fn silence(&self) -> Option<u64> {
        Some(steady_ms().saturating_sub(self.0.load(Relaxed))).filter(|&ms| ms > HUNG).map(|ms| ms / 1000)
    }
}

/// sd_notify(3), which does nothing without systemd. The crate of that name knows no abstract sockets.
fn notify_systemd(state: &str) -> io::Result<()> {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match socket.as_encoded_bytes().strip_prefix(b"@") {
        #[cfg(target_os = "linux")]
        Some(name) => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(&socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)?;
    Ok(())
}
