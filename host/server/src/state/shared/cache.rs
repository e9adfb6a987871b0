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

use super::hints::Hints;
use crate::{
    common::steady_ms,
    state::parts::{FROM_MEMORY, Parts, SLOW, SLOW_FOR},
};

/// In milliseconds. A session is not held for longer than Redis would remember its end.
pub(super) const KEPT: u64 = TOMBSTONE.as_millis() as u64 * 2 / 3;
/// What the other replicas are given after a break, to renew their leases and to write back.
const RECOVERY: Duration = Duration::from_secs(3);
/// Sessions that one turn of eviction looks at.
const TURN: usize = 8192;

pub(crate) struct Cache {
    pub(super) parts: Parts,
    pub(super) redis: Redis,
    /// Tells this run from every other.
    pub(super) replica: u64,
    /// Our NRF instance, if it is configured.
    pub(super) label: String,
    pub(super) capacity: usize,
    pub(super) max_sessions: usize,
    pub(super) slots: Mutex<Slots>,
    pub(super) status: Mutex<Status>,
    /// Held while the announcements are followed.
    pub(super) common: tokio::sync::Mutex<Common>,
    /// Sessions to bring into line with the store, each after whether it can wait.
    pub(super) todo: Mutex<BTreeSet<(bool, u64)>>,
    /// The time of our last write.
    pub(super) written: AtomicU64,
}

#[derive(Default)]
pub(super) struct Slots {
    /// Each with when it was last used.
    by_id: BTreeMap<u64, (Arc<Slot>, u64)>,
    by_use: BTreeSet<(u64, u64)>,
}

/// A session's place in memory. It is not evicted while somebody holds this.
#[derive(Default)]
pub(super) struct Slot {
    /// Held for each exchange about the session.
    pub(super) known: tokio::sync::Mutex<Known>,
    /// Its changes were saved or undone, or could not be saved.
    pub(super) has_news: Notify,
    pub(super) failures: AtomicU64,
}

#[derive(Default)]
pub(super) struct Known {
    /// What the store had when we last looked, and when that was.
    pub(super) stored: Option<Version>,
    pub(super) checked: u64,
    /// What memory has, leaving aside its unsaved changes.
    pub(super) held: Version,
    /// The time of the first write that may have been made without our hearing of it.
    pub(super) tried: Option<u64>,
    /// Those that the store has, and whether they differ from those that it should have.
    pub(super) hints: Hints,
    pub(super) has_wrong_hints: bool,
    /// It has carried an emergency, and the other replicas hear of its changes.
    pub(super) is_followed: bool,
    pub(super) is_unannounced: bool,
    pub(super) is_unreadable: bool,
}

/// Of the policies and switches.
#[derive(Default)]
pub(super) struct Common {
    pub(super) cursor: f64,
    pub(super) epoch: u64,
    /// What the store has, and what memory has.
    pub(super) versions: BTreeMap<String, (Option<Version>, Version)>,
}

#[derive(Default)]
pub(super) struct Status {
    /// Of the last exchange about what concerns everyone.
    pub(super) failure: Option<Failure>,
    pub(super) is_full: bool,
    pub(super) is_migrating: bool,
    pub(super) has_left: bool,
    pub(super) others: Vec<(u64, String)>,
    /// Since when our lease has been renewed without a break, and when last.
    pub(super) leased: Option<(Instant, Instant)>,
    pub(super) doubted: Option<Instant>,
    pub(super) was_slow: Option<Instant>,
    pub(super) unreadable: BTreeSet<String>,
    /// Each group's sessions and services, as last counted.
    pub(super) counts: BTreeMap<u8, (usize, usize)>,
}

impl Cache {
    /// Counts as a use.
    pub(super) fn slot(&self, session: u64) -> Arc<Slot> {
        let (Slots { by_id, by_use }, now) = (&mut *self.slots.lock(), steady_ms());
        let (slot, used) = by_id.entry(session).or_default();
        by_use.remove(&(std::mem::replace(used, now), session));
        by_use.insert((now, session));
        slot.clone()
    }

    /// Does not.
    pub(super) fn held_slot(&self, session: u64) -> Option<Arc<Slot>> {
        self.slots.lock().by_id.get(&session).map(|(slot, _)| slot.clone())
    }

    /// For when Redis may have lost anything.
    pub(super) fn check_all(&self) {
        self.status.lock().doubted = Some(Instant::now());
        let slots: Vec<_> =
            self.slots.lock().by_id.iter().map(|(&id, (slot, _))| (id, slot.clone())).collect();
        let can_wait = |slot: &Slot| {
            slot.known.try_lock().is_ok_and(|it| !it.is_followed && it.checked + 60_000 < steady_ms())
        };
        self.todo.lock().extend(slots.iter().map(|(id, slot)| (can_wait(slot), *id)));
    }

    /// Lets go of what is too much or too old. Returns the ended emergencies among them.
    pub(super) fn evict(&self) -> Vec<u64> {
        // What cannot be checked is still better than nothing, for an emergency.
        let oldest = if self.redis.trouble(self.parts.timeout).is_some() {
            0
        } else {
            steady_ms().saturating_sub(KEPT)
        };
        let (mut ended, turn) = (Vec::new(), self.slots.lock().by_id.len().min(TURN));
        for _ in 0..turn {
            let mut slots = self.slots.lock();
            let is_over = slots.by_id.len() > self.capacity;
            let Some(&(used, session)) = slots.by_use.first().filter(|&&(used, _)| is_over || used < oldest)
            else {
                break;
            };
            let slot =
                slots.by_id.get(&session).map(|(slot, _)| slot).filter(|slot| Arc::strong_count(slot) == 1);
            let known =
                slot.and_then(|slot| slot.known.try_lock().ok()).filter(|known| !known.has_wrong_hints);
            let was_followed = known.map(|known| known.is_followed).filter(|_| !self.is_todo(session));
            if let Some(was_followed) = was_followed.filter(|_| self.parts.pcf.evict(session)) {
                slots.by_id.remove(&session);
                slots.by_use.remove(&(used, session));
                ended.extend(was_followed.then_some(session));
            } else {
                drop(slots);
                self.slot(session);
                self.todo.lock().extend((used < oldest).then_some((true, session)));
            }
        }
        ended
    }

    fn is_todo(&self, session: u64) -> bool {
        self.todo.lock().contains(&(false, session))
    }

    /// For an exchange that has ended.
    pub(super) fn note<T>(&self, began: Instant, outcome: &Result<T, Failure>) {
        self.parts.metrics.exchanged(began.elapsed(), outcome.is_ok());
        if began.elapsed() >= self.parts.slow() {
            self.status.lock().was_slow = Some(Instant::now());
        }
    }

    /// Later than all our others.
    pub(super) fn next_version(&self, after: &Version) -> Version {
        let time = (steady_ms() * 1000).max(after.time().saturating_add(1));
        let last = self.written.fetch_update(Relaxed, Relaxed, |last| Some(time.max(last.saturating_add(1))));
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
        let is_up = |group| self.redis.check(group, self.parts.timeout).is_ok();
        is_open && (is_up(None) || (0..=u8::MAX).map(Some).any(is_up))
    }

    pub(in crate::state) fn is_unsure(&self) -> bool {
        let status = self.status.lock();
        !status.others.is_empty() && status.doubted.is_some_and(|since| since.elapsed() < RECOVERY)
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

    pub(in crate::state) fn trouble(&self) -> Option<String> {
        let (trouble, is_slow) =
            (self.redis.trouble(self.parts.timeout), self.redis.trouble(self.parts.slow()).is_some());
        let status = self.status.lock();
        Some(match (trouble, &status.failure) {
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
        let named = |first| {
            format!(
                "has {} records that cannot be read, such as `{first}`; the log names them",
                unreadable.len()
            )
        };
        unreadable.first().map(named).into_iter().collect()
    }
}
