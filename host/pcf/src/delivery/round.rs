use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Schedule;
use crate::{
    Config,
    session::{SendQueue, Turn},
};

/// What all sessions of a PCF send by.
#[derive(Debug, Default)]
pub(crate) struct Post {
    pub(crate) pace: Option<Pace>,
    turns: AtomicU64,
}

/// For a server that has a timer, and asks for [what is due](crate::Pcf::next_due).
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Between an SMF's answer and that session's next notification.
    pub gap_ms: u64,
    /// Milliseconds since 1970. It must not run backwards.
    pub clock: fn() -> u64,
}

/// The circumstances of one look into a session's outbox.
pub(crate) struct Round<'a> {
    pub(crate) post: &'a Post,
    pub(crate) replica: u64,
    pub(crate) schedule: &'a Schedule,
    pub(crate) config: &'a Config,
    /// In milliseconds.
    pub(crate) now: u64,
    /// Without a timer, a request is the only chance to try again.
    pub(crate) is_last_chance: bool,
}

impl Round<'_> {
    pub(crate) fn seconds(&self) -> u64 {
        self.now / 1000
    }

    pub(super) fn gap(&self) -> u64 {
        self.post.pace.map_or(0, |pace| pace.gap_ms)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.config.rules.smf_capacity.get().into()
    }

    /// A turn for a send queue that waits, if its time has come and its peer can take it.
    pub(super) fn start(&self, queue: &mut SendQueue, uri: &str, emergency: bool) -> Option<Turn> {
        if queue.turn.is_some() {
            return None;
        }
        queue.keep(self.replica, self.now, self.gap());
        let may_go = self.is_last_chance
            || queue.due(emergency) <= self.now
                && (self.schedule.admit(uri, emergency, self.now) || self.post.pace.is_none());
        may_go.then(|| *queue.turn.insert(Turn(self.replica, self.post.turns.fetch_add(1, Relaxed))))
    }
}
