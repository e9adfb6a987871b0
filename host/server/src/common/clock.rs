use std::{
    sync::LazyLock,
    time::{Duration, Instant, UNIX_EPOCH},
};

/// In seconds since 1970.
pub(crate) fn now() -> u64 {
    arpeggio_engine::model::Arrival::now().time
}

/// In milliseconds since 1970. It does not follow when the system's clock is set.
pub(crate) fn steady_ms() -> u64 {
    static START: LazyLock<(Instant, Duration)> =
        LazyLock::new(|| (Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default()));
    (START.1 + START.0.elapsed()).as_millis().try_into().unwrap_or(u64::MAX)
}

pub(crate) fn random() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}
