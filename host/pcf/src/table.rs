//! The sessions, and the ways to find one.
//!
//! Each session has a lock of its own, under which the policy runs. The table's lock is held only
//! to look up or index, and may be taken under a session's, never the other way round.

use std::{
    collections::{BTreeMap, BTreeSet},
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
    /// It has a callback to deliver.
    Sending,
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
    lingering: BTreeSet<(u64, u64)>,
    counts: Counts,
    /// The highest [`Association::order`] so far.
    newest: u64,
}

/// What the table knows of a session. The default is that of one that it does not have.
#[derive(Default, PartialEq)]
struct Standing {
    keys: Vec<Key>,
    is_live: bool,
    is_live_emergency: bool,
    /// When it ended, while it has application sessions left.
    lingers_since: Option<u64>,
    is_kept: bool,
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

    pub(crate) fn ids(&self) -> Vec<u64> {
        self.0.lock().entries.keys().copied().collect()
    }

    pub(crate) fn next_order(&self) -> u64 {
        self.0.lock().newest.saturating_add(1)
    }

    /// Adds a session, and returns it with those that it collides with.
    pub(crate) fn insert(&self, association: Association) -> (Entry, Vec<Entry>) {
        let Association { id, order, owner, .. } = association;
        let (standing, entry) = (Standing::of(&association), Arc::new(Mutex::new(association)));

        let mut inner = self.0.lock();
        let rivals = owner.map(|owner| inner.find(&Key::Owner(owner))).unwrap_or_default();
        inner.newest = inner.newest.max(order);
        inner.entries.insert(id, entry.clone());
        inner.update(id, &Standing::default(), &standing);
        (entry, rivals)
    }

    /// Changes a session, and brings the table into line with it.
    pub(crate) fn change<T>(&self, entry: &Entry, change: impl FnOnce(&mut Association) -> T) -> T {
        let mut association = entry.lock();
        let before = Standing::of(&association);
        let result = change(&mut association);
        let after = Standing::of(&association);
        if before != after {
            self.0.lock().update(association.id, &before, &after);
        }
        result
    }

    /// A session that has lingered long enough.
    pub(crate) fn next_expired(&self, now: u64) -> Option<Entry> {
        let inner = self.0.lock();
        let &(_, id) = inner.lingering.first().filter(|(ended, _)| now.abs_diff(*ended) > LINGER_SECONDS)?;
        inner.entries.get(&id).cloned()
    }
}

impl Standing {
    fn of(association: &Association) -> Self {
        let is_live = association.ended.is_none();
        Self {
            keys: association.keys(),
            is_live,
            is_live_emergency: is_live && association.session.emergency,
            lingers_since: association.ended.filter(|_| !association.apps.is_empty()),
            // Until its end is saved, so that another replica's version can still take its place.
            is_kept: !association.is_finished() || association.progress.is_some(),
        }
    }
}

impl Inner {
    fn find(&self, key: &Key) -> Vec<Entry> {
        let found = self.index.range((*key, 0)..).take_while(|(found, _)| found == key);
        found.filter_map(|(_, id)| self.entries.get(id).cloned()).collect()
    }

    fn update(&mut self, id: u64, before: &Standing, after: &Standing) {
        for &key in before.keys.iter().filter(|key| !after.keys.contains(key)) {
            self.counts.app_sessions -= usize::from(matches!(key, Key::App(_)));
            self.index.remove(&(key, id));
        }
        for &key in after.keys.iter().filter(|key| !before.keys.contains(key)) {
            self.counts.app_sessions += usize::from(matches!(key, Key::App(_)));
            self.index.insert((key, id));
        }
        let recount = |count: usize, was: bool, is: bool| count + usize::from(is) - usize::from(was);
        let Counts { sessions, emergency_sessions, .. } = &mut self.counts;
        *sessions = recount(*sessions, before.is_live, after.is_live);
        *emergency_sessions = recount(*emergency_sessions, before.is_live_emergency, after.is_live_emergency);

        before.lingers_since.map(|time| self.lingering.remove(&(time, id)));
        self.lingering.extend(after.lingers_since.map(|time| (time, id)));
        if !after.is_kept {
            self.entries.remove(&id);
        }
    }
}
