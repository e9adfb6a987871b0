//! What knows nothing of a PCF.

mod clock;
mod coalesce;
mod listener;
mod problems;
mod throttle;
mod watch;

pub use self::coalesce::Coalescing;
pub(crate) use self::{
    clock::{now, random, steady_ms},
    listener::{Listener, Seat},
    problems::Problems,
    throttle::OncePerSecond,
    watch::{POLL, Watch},
};
