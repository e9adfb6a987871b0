//! The sessions, and the ways to find one.
//!
//! Each session has a lock of its own, under which the policy runs. The table's lock is held only
//! to look up or index, and may be taken under a session's, never the other way round.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::{Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use parking_lot::Mutex;

use crate::association::Association;

/// How long an ended PDU session waits for its application functions to delete what they hold.
/// OpenSIPS never does.
const LINGER_SECONDS: u64 = 120;

pub(crate) type Entry = Arc<Mutex<Association>>;

/// Half a SHA-256 of a text. A search compares it in place, where the text would be a cache miss.
pub(crate) type Fingerprint = [u64; 2];

/// Something that a session can be found by. Several may share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    App(u64),
    Ipv4(Ipv4Addr),
    /// A prefix of up to 64 bits, and its length.
    Ipv6(Ipv6Addr, u8),
    /// What two creates collide on.
    Owner(Fingerprint),
}

/// How many sessions a PCF holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// PDU sessions, emergency ones included.
    pub sessions: usize,
    /// Emergency PDU sessions.
    pub emergency_sessions: usize,
    /// Application sessions.
    pub app_sessions: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Table(Mutex<Inner>);

/// Trees, since a hash table of a million sessions would stall every request while it grew.
#[derive(Debug, Default)]
struct Inner {
    entries: BTreeMap<u64, Entry>,
    index: BTreeSet<(Key, u64)>,
    /// When each session that lingers ended, oldest first.
    lingering: VecDeque<(u64, u64)>,
    counts: Counts,
}

impl Table {
    pub(crate) fn counts(&self) -> Counts {
        self.0.lock().counts
    }

    pub(crate) fn get(&self, id: u64) -> Option<Entry> {
        self.0.lock().entries.get(&id).cloned()
    }

    /// The first session with an id above `id`.
    pub(crate) fn after(&self, id: u64) -> Option<(u64, Entry)> {
        self.0.lock().entries.range(id.checked_add(1)?..).next().map(|(&id, entry)| (id, entry.clone()))
    }

    pub(crate) fn find(&self, key: &Key) -> Vec<Entry> {
        self.0.lock().find(key)
    }

    /// Adds a session, and returns those that it collides with.
    pub(crate) fn insert(&self, association: Association) -> Vec<Entry> {
        let (id, keys, owner) = (association.id, association.keys(), association.owner);
        let emergency = association.session.emergency;
        let entry = Arc::new(Mutex::new(association));

        let mut inner = self.0.lock();
        let rivals = owner.map(|owner| inner.find(&Key::Owner(owner))).unwrap_or_default();
        inner.entries.insert(id, entry);
        inner.reindex(id, &[], &keys);
        inner.counts.sessions += 1;
        inner.counts.emergency_sessions += usize::from(emergency);
        rivals
    }

    /// Changes a session, and brings the table into line with it.
    pub(crate) fn change<T>(&self, entry: &Entry, change: impl FnOnce(&mut Association) -> T) -> T {
        let mut association = entry.lock();
        let (before, was_live) = (association.keys(), association.ended.is_none());
        let result = change(&mut association);
        let after = association.keys();
        if before == after && association.ended.is_none() {
            return result;
        }

        let mut inner = self.0.lock();
        inner.reindex(association.id, &before, &after);
        let ended_now = association.ended.filter(|_| was_live);
        if ended_now.is_some() {
            inner.counts.sessions -= 1;
            inner.counts.emergency_sessions -= usize::from(association.session.emergency);
        }
        if association.is_finished() {
            inner.entries.remove(&association.id);
        } else if let Some(time) = ended_now {
            inner.lingering.push_back((time, association.id));
        }
        result
    }

    /// Forgets a few of the sessions that have lingered long enough. Every request calls it, so
    /// they go faster than they come.
    pub(crate) fn expire(&self, now: u64) {
        for _ in 0..2 {
            let mut inner = self.0.lock();
            let is_due = |(ended, _): &mut (u64, u64)| now.abs_diff(*ended) > LINGER_SECONDS;
            let Some((_, id)) = inner.lingering.pop_front_if(is_due) else { return };
            let Some(entry) = inner.entries.get(&id).cloned() else { continue };
            drop(inner);
            self.change(&entry, |association| association.apps.clear());
        }
    }
}

impl Inner {
    fn find(&self, key: &Key) -> Vec<Entry> {
        let found = self.index.range((*key, 0)..).take_while(|(found, _)| found == key);
        found.filter_map(|(_, id)| self.entries.get(id).cloned()).collect()
    }

    fn reindex(&mut self, id: u64, before: &[Key], after: &[Key]) {
        for key in before.iter().filter(|key| !after.contains(key)) {
            self.counts.app_sessions -= usize::from(matches!(key, Key::App(_)));
            self.index.remove(&(*key, id));
        }
        for key in after.iter().filter(|key| !before.contains(key)) {
            self.counts.app_sessions += usize::from(matches!(key, Key::App(_)));
            self.index.insert((*key, id));
        }
    }
}
