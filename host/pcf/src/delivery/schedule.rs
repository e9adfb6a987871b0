//! Which session sends next. A peer has one line for emergencies and one for the rest, so that a
//! peer that is down costs a few probes, and holds up nobody else.
//!
//! It is an index: the table keeps it in step with the sessions. Times are in milliseconds.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use parking_lot::Mutex;

use super::{Callback, Delivery};
use crate::session::{SendQueue, honoured};

/// Tries that may be on their way in one line.
const WINDOW: usize = 256;
/// Failures in a row, each on another session than the last, after which a peer counts as down.
const DOWN: u32 = 3;
/// Between probes of a peer that is down.
const EMERGENCY_PROBES: u64 = 250;
const ORDINARY_PROBES: u64 = 1_000;
/// While emergencies probe, other traffic does so only in case it is they that are refused.
const SPARE_PROBES: u64 = 10_000;
/// What emergencies have to themselves when a peer returns. It covers their longest pause.
const HEAD_START: u64 = 500;

/// A callback that waits or is on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Duty {
    pub(crate) keeper: u64,
    /// `None` while it is on its way.
    pub(crate) due: Option<u64>,
    pub(crate) emergency: bool,
    peer: u64,
    /// Tells a session's duties apart.
    tag: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Schedule {
    peers: Mutex<BTreeMap<u64, Peer>>,
    has_news: AtomicBool,
}

#[derive(Debug, Default)]
struct Peer {
    emergency: Line,
    ordinary: Line,
    failures: u32,
    last_failed: u64,
}

#[derive(Debug, Default)]
struct Line {
    /// By when each is due, then by session and tag.
    waiting: BTreeSet<(u64, u64, u64)>,
    on_their_way: usize,
    closed_until: u64,
}

impl Duty {
    pub(super) fn new(queue: &SendQueue, uri: &str, emergency: bool, tag: u64) -> Self {
        let due = queue.turn.is_none().then(|| queue.due(emergency));
        Self { keeper: queue.keeper, due, peer: peer_of(uri), emergency, tag }
    }
}

impl Schedule {
    /// Replaces the duties that a session had with those that it has.
    pub(crate) fn update(&self, session: u64, before: &[Duty], after: &[Duty]) {
        if before == after {
            return;
        }
        let (mut peers, mut has_news) = (self.peers.lock(), false);
        for duty in before {
            let line = peers.entry(duty.peer).or_default().line(duty.emergency);
            match duty.due {
                Some(due) => drop(line.waiting.remove(&(due, session, duty.tag))),
                None => line.on_their_way = line.on_their_way.saturating_sub(1),
            }
            has_news |= duty.due.is_none() && !line.waiting.is_empty();
        }
        for duty in after {
            let line = peers.entry(duty.peer).or_default().line(duty.emergency);
            match duty.due {
                Some(due) => {
                    line.waiting.insert((due, session, duty.tag));
                    has_news |= line.waiting.first() == Some(&(due, session, duty.tag));
                }
                None => line.on_their_way += 1,
            }
        }
        for duty in before {
            if peers.get(&duty.peer).is_some_and(|peer| peer.emergency.len() + peer.ordinary.len() == 0) {
                peers.remove(&duty.peer);
            }
        }
        self.has_news.fetch_or(has_news, SeqCst);
    }

    /// Whether a callback may go now. To a peer that is down, it is then the probe.
    pub(super) fn admit(&self, uri: &str, emergency: bool, now: u64) -> bool {
        let mut peers = self.peers.lock();
        let Some(peer) = peers.get_mut(&peer_of(uri)) else { return true };
        let is_open = peer.line(emergency).opens().is_some_and(|time| time <= now);
        if is_open && peer.failures >= DOWN {
            peer.wait_for_probe(emergency, now);
        }
        is_open
    }

    /// Learns from a try how its peer is.
    pub(crate) fn note(&self, callback: &Callback, delivery: Delivery, now: u64) {
        let mut peers = self.peers.lock();
        let Some(peer) = peers.get_mut(&peer_of(&callback.uri)) else { return };
        if !delivery.is_trouble() {
            if std::mem::take(&mut peer.failures) >= DOWN {
                peer.emergency.closed_until = 0;
                peer.ordinary.closed_until = now + if peer.emergency.len() > 0 { HEAD_START } else { 0 };
                self.has_news.store(true, SeqCst);
            }
            return;
        }
        if std::mem::replace(&mut peer.last_failed, callback.session) != callback.session {
            peer.failures = peer.failures.saturating_add(1);
            if peer.failures == DOWN {
                [true, false].into_iter().for_each(|emergency| peer.wait_for_probe(emergency, now));
            }
        }
        // TS 29.500 6.4.2: an overloaded peer asks this of all its traffic, and emergencies go on.
        if matches!(delivery, Delivery::Postponed(429 | 503, _)) {
            let until = now.saturating_add(honoured(delivery.retry_after(), false));
            peer.ordinary.closed_until = peer.ordinary.closed_until.max(until);
        }
    }

    /// A session that has something to send at `now`: an emergency if there is one.
    pub(crate) fn next(&self, now: u64, only_emergencies: bool) -> Option<u64> {
        let peers = self.peers.lock();
        let first = |line: fn(&Peer) -> &Line| {
            peers.values().filter_map(|peer| line(peer).next()).filter(|&(time, _)| time <= now).min()
        };
        let ordinary = || first(|peer| &peer.ordinary).filter(|_| !only_emergencies);
        first(|peer| &peer.emergency).or_else(ordinary).map(|(_, session)| session)
    }

    pub(crate) fn next_time(&self, only_emergencies: bool) -> Option<u64> {
        let peers = self.peers.lock();
        let of_peer =
            |peer: &Peer| [peer.emergency.next(), peer.ordinary.next().filter(|_| !only_emergencies)];
        peers.values().flat_map(of_peer).flatten().map(|(time, _)| time).min()
    }

    pub(crate) fn take_news(&self) -> bool {
        self.has_news.load(SeqCst) && self.has_news.swap(false, SeqCst)
    }

    pub(crate) fn len(&self) -> (usize, usize) {
        let add = |(urgent, other), peer: &Peer| (urgent + peer.emergency.len(), other + peer.ordinary.len());
        self.peers.lock().values().fold((0, 0), add)
    }
}

impl Peer {
    fn line(&mut self, emergency: bool) -> &mut Line {
        if emergency { &mut self.emergency } else { &mut self.ordinary }
    }

    fn wait_for_probe(&mut self, emergency: bool, now: u64) {
        if emergency {
            self.emergency.closed_until = now.saturating_add(EMERGENCY_PROBES);
        } else {
            let wait = if self.emergency.len() > 0 { SPARE_PROBES } else { ORDINARY_PROBES };
            self.ordinary.closed_until = self.ordinary.closed_until.max(now.saturating_add(wait));
        }
    }
}

impl Line {
    fn len(&self) -> usize {
        self.waiting.len() + self.on_their_way
    }

    /// From when it takes a callback, unless that depends on an answer.
    fn opens(&self) -> Option<u64> {
        (self.on_their_way < WINDOW).then_some(self.closed_until)
    }

    /// When its first session may send, and which that is.
    fn next(&self) -> Option<(u64, u64)> {
        let &(due, session, _) = self.waiting.first()?;
        Some((due.max(self.opens()?), session))
    }
}

/// The same for all URIs with one scheme, host and port.
fn peer_of(uri: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    uri.split(['/', '?']).take(3).for_each(|part| part.hash(&mut hasher));
    hasher.finish()
}
