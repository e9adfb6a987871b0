use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicIsize, AtomicU64, Ordering::Relaxed},
    },
};

use ipnet::IpNet;
use parking_lot::Mutex;

use super::{Entry, Kept, callers::Callers};
use crate::{
    delivery::{Duty, Schedule},
    session::{Association, Key, SmfRun},
};

/// How long an ended PDU session waits for its application functions to delete what they hold.
/// OpenSIPS never does.
const LINGER_SECONDS: u64 = 120;
const MAX_SMFS: usize = 4096;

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
pub(crate) struct Table {
    inner: Mutex<Inner>,
    /// Has the duties of this replica.
    pub(crate) schedule: Schedule,
    pub(crate) callers: Callers,
    pub(crate) replica: u64,
    pub(crate) elsewhere: AtomicIsize,
    /// How often an SMF has been seen to restart.
    pub(crate) restarts: AtomicU64,
}

/// Trees, since a hash table of a million sessions would stall every request while it grew.
#[derive(Debug, Default)]
struct Inner {
    entries: BTreeMap<u64, Entry>,
    index: BTreeSet<(Key, u64)>,
    /// When each session that lingers ended, oldest first.
    lingering: BTreeSet<(u64, u64)>,
    /// How many prefixes there are of each family (IPv4 or not) and length.
    prefix_lengths: BTreeMap<(bool, u8), usize>,
    /// When each SMF started that may have sessions from before.
    restarts: BTreeMap<u64, u64>,
    /// When each SMF last started.
    runs: BTreeMap<u64, u64>,
    counts: Counts,
    /// The highest [`Association::order`] so far.
    newest: u64,
}

/// What the table knows of a session. The default is that of one that it does not have.
#[derive(Default, PartialEq)]
struct Standing {
    keys: Vec<Key>,
    duties: Vec<Duty>,
    is_live: bool,
    is_live_emergency: bool,
    /// When it ended, while it has application sessions left.
    lingers_since: Option<u64>,
    is_kept: bool,
}

impl Table {
    pub(crate) fn counts(&self) -> Counts {
        self.inner.lock().counts
    }

    pub(crate) fn get(&self, id: u64) -> Option<Entry> {
        self.inner.lock().entries.get(&id).cloned()
    }

    /// The first session with an id above `id`.
    pub(crate) fn after(&self, id: u64) -> Option<(u64, Entry)> {
        self.inner.lock().entries.range(id.checked_add(1)?..).next().map(|(&id, entry)| (id, entry.clone()))
    }

    pub(crate) fn find(&self, key: &Key) -> Vec<Entry> {
        self.inner.lock().find(key)
    }

    /// The last few that have `key`, other than `id`.
    pub(crate) fn find_last(&self, key: &Key, id: u64) -> Vec<Entry> {
        let inner = self.inner.lock();
        let found = inner.index.range((*key, 0)..=(*key, u64::MAX)).rev().filter(|(_, other)| *other != id);
        found.take(4).filter_map(|(_, id)| inner.entries.get(id).cloned()).collect()
    }

    /// The sessions with a prefix that has `address`.
    pub(crate) fn holders(&self, address: IpAddr) -> Vec<Entry> {
        let inner = self.inner.lock();
        let lengths = inner.prefix_lengths.keys().filter(|(is_ipv4, _)| *is_ipv4 == address.is_ipv4());
        let prefixes = lengths.filter_map(|&(_, length)| IpNet::new(address, length).ok());
        prefixes.flat_map(|prefix| inner.find(&Key::Prefix(prefix.trunc()))).collect()
    }

    /// The sessions that are in the hands of the replicas that `picks`, emergencies first.
    pub(crate) fn in_hand(&self, picks: impl Fn(u64) -> bool) -> Vec<u64> {
        let (mut keys, mut from) = (Vec::new(), (Key::InHand { replica: 0, is_ordinary: false }, 0));
        let next = |from| self.inner.lock().index.range(from..).next().copied();
        while let Some((key @ Key::InHand { replica, is_ordinary }, _)) = next(from) {
            keys.extend(picks(replica).then_some((is_ordinary, key)));
            from = (key, u64::MAX);
        }
        keys.sort();
        let inner = self.inner.lock();
        keys.into_iter()
            .flat_map(|(_, key)| inner.index.range((key, 0)..(key, u64::MAX)))
            .map(|&(_, id)| id)
            .collect()
    }

    /// An SMF has created a session in this run.
    pub(crate) fn note_run(&self, run: SmfRun) {
        let mut inner = self.inner.lock();
        if inner.runs.len() >= MAX_SMFS {
            inner.runs.pop_first();
        }
        let latest = inner.runs.entry(run.smf).or_insert(run.started);
        if run.started > *latest {
            *latest = run.started;
            self.restarts.fetch_add(1, Relaxed);
        }
        if inner.outlived_by(run).is_some() {
            let started = inner.restarts.entry(run.smf).or_default();
            *started = run.started.max(*started);
        }
    }

    /// A session from before its SMF's restart, and that SMF's present run.
    pub(crate) fn next_outlived(&self) -> Option<(Entry, SmfRun)> {
        let mut inner = self.inner.lock();
        loop {
            let run = inner.restarts.first_key_value().map(|(&smf, &started)| SmfRun { smf, started })?;
            match inner.outlived_by(run) {
                Some(entry) => return Some((entry, run)),
                None => inner.restarts.pop_first(),
            };
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.inner.lock().entries.len()
    }

    pub(crate) fn ids(&self) -> Vec<u64> {
        self.inner.lock().entries.keys().copied().collect()
    }

    /// The time counts too, since the table need not have every session.
    pub(crate) fn next_order(&self, now: u64) -> u64 {
        let mut inner = self.inner.lock();
        inner.newest = inner.newest.saturating_add(1).max(now);
        inner.newest
    }

    /// How many live sessions there are, those that only a store has included.
    pub(crate) fn population(&self) -> usize {
        self.counts().sessions.saturating_add_signed(self.elsewhere.load(Relaxed))
    }

    /// When this SMF last started, as far as creates have shown.
    pub(crate) fn latest_run(&self, smf: u64) -> Option<SmfRun> {
        self.inner.lock().runs.get(&smf).map(|&started| SmfRun { smf, started })
    }

    /// Adds a session, and returns it with those that it collides with.
    pub(crate) fn insert(&self, association: Association) -> (Entry, Vec<Entry>) {
        let Association { id, order, owner, .. } = association;
        let entry = Arc::new(Mutex::new(Kept { association, progress: None }));
        let association = entry.lock();
        let standing = self.standing(&association);
        self.callers.note(&association);

        let mut inner = self.inner.lock();
        let rivals = owner.map(|owner| inner.find(&Key::Owner(owner))).unwrap_or_default();
        inner.newest = inner.newest.max(order);
        inner.entries.insert(id, entry.clone());
        inner.update(id, &Standing::default(), &standing);
        drop(inner);
        self.schedule.update(id, &[], &standing.duties);
        (entry.clone(), rivals)
    }

    /// Changes a session, and brings the table into line with it.
    pub(crate) fn change<T>(&self, entry: &Entry, change: impl FnOnce(&mut Kept) -> T) -> T {
        let mut association = entry.lock();
        let before = self.standing(&association);
        let result = change(&mut association);
        let after = self.standing(&association);
        self.callers.note(&association);
        if before != after {
            let mut inner = self.inner.lock();
            inner.newest = inner.newest.max(association.order);
            inner.update(association.id, &before, &after);
        }
        self.schedule.update(association.id, &before.duties, &after.duties);
        result
    }

    /// A session that has lingered long enough.
    pub(crate) fn next_expired(&self, now: u64) -> Option<Entry> {
        let inner = self.inner.lock();
        let &(_, id) = inner.lingering.first().filter(|(ended, _)| now.abs_diff(*ended) > LINGER_SECONDS)?;
        inner.entries.get(&id).cloned()
    }

    fn standing(&self, association: &Kept) -> Standing {
        let (is_live, mut keys, mut duties) =
            (association.ended.is_none(), association.keys(), association.duties());
        for duty in duties.iter().filter(|duty| duty.keeper != self.replica || duty.due.is_none()) {
            let key = Key::InHand { replica: duty.keeper, is_ordinary: !duty.emergency };
            keys.extend(Some(key).filter(|key| !keys.contains(key)));
        }
        duties.retain(|duty| duty.keeper == self.replica);
        Standing {
            keys,
            duties,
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

    fn outlived_by(&self, run: SmfRun) -> Option<Entry> {
        let earlier = (Key::SmfRun(SmfRun { started: 0, ..run }), 0)..(Key::SmfRun(run), 0);
        self.index.range(earlier).find_map(|(_, id)| self.entries.get(id).cloned())
    }

    fn update(&mut self, id: u64, before: &Standing, after: &Standing) {
        for &key in before.keys.iter().filter(|key| !after.keys.contains(key)) {
            if self.index.remove(&(key, id)) {
                self.count(key, -1);
            }
        }
        for &key in after.keys.iter().filter(|key| !before.keys.contains(key)) {
            if self.index.insert((key, id)) {
                self.count(key, 1);
            }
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

    fn count(&mut self, key: Key, by: isize) {
        match key {
            Key::App(_) => self.counts.app_sessions = self.counts.app_sessions.saturating_add_signed(by),
            Key::Prefix(prefix) => {
                let count =
                    self.prefix_lengths.entry((prefix.addr().is_ipv4(), prefix.prefix_len())).or_default();
                *count = count.saturating_add_signed(by);
                self.prefix_lengths.retain(|_, count| *count > 0);
            }
            _ => {}
        }
    }
}
