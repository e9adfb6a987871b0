//! What a replica knows of the sessions that it holds, and of the store.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arpeggio_store::{Failure, Redis, TOMBSTONE, Version};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use super::{
    index_entries::IndexEntries,
    repair_queue::{RepairQueue, Urgency},
};
use crate::{
    common::steady_ms,
    state::parts::{FROM_MEMORY, Parts, SLOW, SLOW_FOR},
};

/// A session is not cached for longer than Redis would remember its end.
pub(super) const MAX_AGE_MS: u64 = TOMBSTONE.as_millis() as u64 * 2 / 3;
/// What the other replicas are given after a break, to renew their leases and to write back.
const RECOVERY: Duration = Duration::from_secs(3);
/// Sessions that one turn of eviction looks at.
const TURN: usize = 8192;
/// An ordinary session that was last checked before this is repaired after those that are in use.
const IDLE_MS: u64 = 60_000;

/// One replica's view of the store.
pub(crate) struct Cache {
    pub(super) parts: Parts,
    pub(super) redis: Redis,
    /// This replica's id, which is new at each start.
    pub(super) replica: u64,
    /// The id of our NRF instance, or empty if none is configured.
    pub(super) label: String,
    pub(super) capacity: usize,
    pub(super) max_sessions: usize,
    pub(super) entries: Mutex<CacheEntries>,
    pub(super) status: Mutex<Status>,
    /// Held while the change feed is read.
    pub(super) global_versions: tokio::sync::Mutex<GlobalVersions>,
    pub(super) repair_queue: RepairQueue,
    /// The time in the version of our last write.
    pub(super) last_write_us: AtomicU64,
}

/// The LRU index. `by_use` has `(time, session)` for exactly the entries of `by_id`.
#[derive(Default)]
pub(super) struct CacheEntries {
    /// Each session's entry, and the time in milliseconds at which it was last used.
    by_id: BTreeMap<u64, (Arc<CacheEntry>, u64)>,
    by_use: BTreeSet<(u64, u64)>,
}

/// A session's place in memory. It is not evicted while somebody holds this.
#[derive(Default)]
pub(super) struct CacheEntry {
    /// This lock is held during each exchange with the store about the session.
    pub(super) sync: tokio::sync::Mutex<SyncState>,
    /// Wakes requests when the session's changes were saved or undone, or could not be saved.
    pub(super) has_news: Notify,
    /// How many saves have failed, so that a request can tell that one has since it began to wait.
    pub(super) failures: AtomicU64,
}

/// How a cached session stands to its record.
///
/// `store_version` equals `base_version` unless the store has lost a write, or has one that memory
/// could not take. `in_doubt_since` is `None` whenever the store has answered the last write.
#[derive(Default)]
pub(super) struct SyncState {
    /// The version that the store had at `checked_ms`, and that the next compare-and-set expects.
    pub(super) store_version: Option<Version>,
    pub(super) checked_ms: u64,
    /// The version that memory has, leaving aside its unsaved changes.
    pub(super) base_version: Version,
    /// The version time of the first write that may have been made without our hearing of it.
    pub(super) in_doubt_since: Option<u64>,
    /// The session's index entries that the store is known to have.
    pub(super) index_entries: IndexEntries,
    /// Adding or removing an index entry has failed. The session is not evicted until that is repaired.
    pub(super) needs_index_repair: bool,
    /// The session has carried an emergency, so each change to it goes into the change feed.
    pub(super) is_pinned: bool,
    /// The session's last change is not in the change feed yet.
    pub(super) needs_publish: bool,
    /// The record cannot be parsed, so it is left as it is.
    pub(super) is_unreadable: bool,
}

/// How far the change feed has been read, and the versions of the policies and switches.
#[derive(Default)]
pub(super) struct GlobalVersions {
    /// The position in the change feed. It holds only within `epoch`.
    pub(super) cursor: f64,
    pub(super) epoch: u64,
    /// For each record, the version in the store and the one in memory.
    pub(super) versions: BTreeMap<String, (Option<Version>, Version)>,
}

/// What the lease's renewals have shown of the store and of the other replicas.
#[derive(Default)]
pub(super) struct Status {
    /// Why the last renewal, or the last reading of the change feed, has failed.
    pub(super) failure: Option<Failure>,
    pub(super) is_full: bool,
    pub(super) is_migrating: bool,
    /// This replica has given up its lease, and renews it no more.
    pub(super) has_left: bool,
    /// The id and the NRF instance of each other replica that has a lease.
    pub(super) others: Vec<(u64, String)>,
    /// Since when our lease has been renewed without a break, and when last.
    pub(super) leased: Option<(Instant, Instant)>,
    /// When Redis last may have fallen back to an older state.
    pub(super) rollback_suspected_at: Option<Instant>,
    pub(super) was_slow: Option<Instant>,
    pub(super) unreadable: BTreeSet<String>,
    /// Each partition's sessions and services, as last counted.
    pub(super) counts: BTreeMap<u8, (usize, usize)>,
}

impl Cache {
    /// Returns the session's cache entry, which is made if need be, and marks it as just used.
    pub(super) fn entry(&self, session: u64) -> Arc<CacheEntry> {
        let (CacheEntries { by_id, by_use }, now) = (&mut *self.entries.lock(), steady_ms());
        let (entry, used) = by_id.entry(session).or_default();
        by_use.remove(&(std::mem::replace(used, now), session));
        by_use.insert((now, session));
        entry.clone()
    }

    /// Returns the session's cache entry without refreshing its LRU position.
    pub(super) fn peek(&self, session: u64) -> Option<Arc<CacheEntry>> {
        self.entries.lock().by_id.get(&session).map(|(entry, _)| entry.clone())
    }

    /// Queues every cached session for repair, since Redis may have lost any of them.
    pub(super) fn check_all(&self) {
        self.status.lock().rollback_suspected_at = Some(Instant::now());
        let entries: Vec<_> =
            self.entries.lock().by_id.iter().map(|(&id, (entry, _))| (id, entry.clone())).collect();
        for (session, entry) in entries {
            let is_idle = |sync: &SyncState| !sync.is_pinned && sync.checked_ms + IDLE_MS < steady_ms();
            let can_wait = entry.sync.try_lock().is_ok_and(|sync| is_idle(&sync));
            self.repair_queue.push(session, if can_wait { Urgency::Background } else { Urgency::Urgent });
        }
    }

    /// Lets go of what is too much or too old. Returns the ended emergencies among them.
    pub(super) fn evict(&self) -> Vec<u64> {
        // What cannot be checked is still better than nothing, for an emergency.
        let oldest = if self.redis.degraded_reason(self.parts.timeout).is_some() {
            0
        } else {
            steady_ms().saturating_sub(MAX_AGE_MS)
        };
        let mut ended = Vec::new();
        let turn = self.entries.lock().by_id.len().min(TURN);
        for _ in 0..turn {
            let mut entries = self.entries.lock();
            let Some(&(used, session)) = entries.by_use.first() else { break };
            let is_too_old = used < oldest;
            if !is_too_old && entries.by_id.len() <= self.capacity {
                break;
            }

            let entry = entries.by_id.get(&session).map(|(entry, _)| entry);
            if let Some(was_pinned) = entry.and_then(pinning_if_idle)
                && !self.repair_queue.has_urgent(session)
                && self.parts.pcf.evict(session)
            {
                entries.by_id.remove(&session);
                entries.by_use.remove(&(used, session));
                if was_pinned {
                    ended.push(session);
                }
                continue;
            }
            // The session has to stay, so it goes to the back, and is checked if it is old.
            drop(entries);
            self.entry(session);
            if is_too_old {
                self.repair_queue.push(session, Urgency::Background);
            }
        }
        ended
    }

    /// Counts an exchange that has ended, and notes whether it was slow.
    pub(super) fn note<T>(&self, began: Instant, outcome: &Result<T, Failure>) {
        self.parts.metrics.exchanged(began.elapsed(), outcome.is_ok());
        if began.elapsed() >= self.parts.slow() {
            self.status.lock().was_slow = Some(Instant::now());
        }
    }

    /// Returns a version that follows `after`, and is later than any that this replica has written.
    pub(super) fn next_version(&self, after: &Version) -> Version {
        let time = (steady_ms() * 1000).max(after.time().saturating_add(1));
        let last =
            self.last_write_us.fetch_update(Relaxed, Relaxed, |last| Some(time.max(last.saturating_add(1))));
        after.next(self.replica, time.max(last.unwrap_or_default().saturating_add(1)))
    }

    pub(in crate::state) fn has_failed(&self) -> bool {
        self.status.lock().failure.as_ref().is_some_and(|failure| *failure != Failure::Unread)
    }

    pub(in crate::state) fn takes_ordinary_changes(&self) -> bool {
        let is_open = {
            let status = self.status.lock();
            !status.is_full && !status.is_migrating
        };
        let is_up = |partition| self.redis.check(partition, self.parts.timeout).is_ok();
        is_open && (is_up(None) || (0..=u8::MAX).map(Some).any(is_up))
    }

    pub(in crate::state) fn is_unsure(&self) -> bool {
        let status = self.status.lock();
        !status.others.is_empty()
            && status.rollback_suspected_at.is_some_and(|since| since.elapsed() < RECOVERY)
    }

    pub(in crate::state) fn has_others(&self) -> bool {
        !self.status.lock().others.is_empty()
    }

    pub(in crate::state) fn others(&self) -> Option<Vec<(u64, String)>> {
        let status = self.status.lock();
        let is_current =
            |(since, last): (Instant, Instant)| since.elapsed() >= RECOVERY && last.elapsed() < RECOVERY / 2;
        status.leased.is_some_and(is_current).then(|| status.others.clone())
    }

    pub(in crate::state) fn degraded_reason(&self) -> Option<String> {
        let (degraded_reason, is_slow) = (
            self.redis.degraded_reason(self.parts.timeout),
            self.redis.degraded_reason(self.parts.slow()).is_some(),
        );
        let status = self.status.lock();
        Some(match (degraded_reason, &status.failure) {
            (Some((failure, false)), _) => format!("has a shard that {failure}; on that shard {FROM_MEMORY}"),
            (Some((Failure::Unread, _)), Some(failure)) => format!("{failure}; {FROM_MEMORY}"),
            (Some((failure, _)), _) => format!("{failure}; {FROM_MEMORY}"),
            (_, Some(failure)) => format!("{failure}; {FROM_MEMORY}"),
            _ if status.is_migrating => {
                "is being migrated from format 1; only emergency requests are served".into()
            }
            _ if status.is_full => {
                "is full (Redis has reached `maxmemory`); only emergency requests are served".into()
            }
            _ if is_slow || status.was_slow.is_some_and(|since| since.elapsed() < SLOW_FOR) => SLOW.into(),
            _ => return None,
        })
    }

    pub(in crate::state) fn losses(&self) -> Vec<String> {
        let unreadable = &self.status.lock().unreadable;
        let global_records = |first| {
            format!(
                "has {} records that cannot be read, such as `{first}`; the log names them",
                unreadable.len()
            )
        };
        unreadable.first().map(global_records).into_iter().collect()
    }
}

/// Returns whether an entry is pinned, unless somebody is using it or its index entries need repair.
fn pinning_if_idle(entry: &Arc<CacheEntry>) -> Option<bool> {
    if Arc::strong_count(entry) > 1 {
        return None;
    }
    let sync = entry.sync.try_lock().ok()?;
    if sync.needs_index_repair { None } else { Some(sync.is_pinned) }
}
