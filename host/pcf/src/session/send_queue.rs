//! Who sends a run of callbacks that must stay in order, and when the next may go.
//!
//! Times are in milliseconds since 1970.

use serde::{Deserialize, Serialize};

use super::is_default;

/// A longer `Retry-After` would outlast the caller, so an emergency does not wait it out.
const MAX_EMERGENCY_PAUSE: u64 = 5_000;
const MAX_PAUSE: u64 = 600_000;

/// One try: the replica that makes it, and a number that this replica uses once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Turn(pub(crate) u64, pub(crate) u64);

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SendQueue {
    /// The replica that sends next, or is sending.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) keeper: u64,
    /// The try that is on its way.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) turn: Option<Turn>,
    /// Nothing goes before this.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) quiet_until: u64,
    /// There is nothing to send before this.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) idle_until: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) retry: Option<Retry>,
}

/// After tries that failed in a row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Retry {
    pub(crate) tries: u32,
    at: u64,
    /// The same for an emergency, which a session may come to carry while it waits.
    emergency_at: u64,
}

impl SendQueue {
    pub(crate) fn due(&self, emergency: bool) -> u64 {
        let retry = self.retry.map_or(0, |retry| if emergency { retry.emergency_at } else { retry.at });
        retry.max(self.quiet_until).max(self.idle_until)
    }

    /// Makes it this replica's. Another's clock may have been ahead of ours.
    pub(crate) fn keep(&mut self, replica: u64, now: u64, gap: u64) {
        self.quiet_until = self.quiet_until.min(now.saturating_add(gap));
        if let Some(retry) = &mut self.retry {
            retry.at = retry.at.min(now.saturating_add(MAX_PAUSE));
            retry.emergency_at = retry.emergency_at.min(now.saturating_add(MAX_EMERGENCY_PAUSE));
        }
        self.keeper = replica;
    }

    /// Puts off the next try, for at least the seconds that the peer has `asked` for.
    pub(crate) fn back_off(&mut self, turn: Turn, now: u64, asked: u32) {
        let tries = self.retry.map_or(0, |retry| retry.tries);
        let [at, emergency_at] = [false, true].map(|emergency| {
            now.saturating_add(pause(turn, tries, emergency).max(honoured(asked, emergency)))
        });
        self.retry = Some(Retry { tries: tries.saturating_add(1), at, emergency_at });
    }
}

/// How long to wait after `tries` earlier failures. The jitter keeps sessions from going in step.
pub(crate) fn pause(Turn(replica, number): Turn, tries: u32, emergency: bool) -> u64 {
    let (first, longest) = if emergency { (100u64, 400) } else { (200, 4_000) };
    let pause = (first << tries.min(8)).min(longest);
    let scattered = (replica ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    pause - scattered % (pause / 2)
}

/// How much of a `Retry-After` is waited out (TS 29.500 6.4.2).
pub(crate) fn honoured(seconds: u32, emergency: bool) -> u64 {
    match u64::from(seconds) * 1000 {
        asked if !emergency => asked.min(MAX_PAUSE),
        asked if asked <= MAX_EMERGENCY_PAUSE => asked,
        _ => 1_000,
    }
}
