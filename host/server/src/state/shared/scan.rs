//! Goes through what no request leads to: work that a replica has left, and sessions that an SMF
//! may have forgotten. It also counts.

use std::time::Duration;

use arpeggio_pcf::Counts;
use arpeggio_store::{Failure, Key};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Fetched,
    cache::Cache,
    global::AT_ONCE,
    index_entries::{self, DUE, IndexEntry, SERVICES, SESSIONS},
};
use crate::{
    common::{now, steady_ms},
    state::parts::Deadline,
};

const STEP: Duration = Duration::from_millis(250);
/// For one partition, so that all take an hour.
const SLOW_STEP: Duration = Duration::from_secs(14);
/// In milliseconds. Our own work on a session that we have not seen for so long may be news to us.
const UNSEEN: u64 = 30_000;

/// How far a walk over all sessions has come.
#[derive(Default)]
pub(crate) struct Walk {
    partition: u16,
    cursor: u64,
    held: Fetched,
    /// Some could not be reached.
    pub(crate) has_gaps: bool,
}

impl Walk {
    /// For a store whose sessions all come at once.
    pub(in crate::state) fn once(&mut self) -> bool {
        std::mem::replace(&mut self.partition, 1) == 0
    }
}

impl Cache {
    pub(in crate::state) async fn walk_on(&self, walk: &mut Walk) -> Option<Vec<u64>> {
        let page = self.page(walk.partition.try_into().ok()?, SESSIONS, walk.cursor).await;
        walk.has_gaps |= page.is_err();
        let (cursor, entries) = page.unwrap_or_default();
        (walk.partition, walk.cursor, walk.held) =
            (walk.partition + u16::from(cursor == 0), cursor, Fetched::default());

        let sessions: Vec<u64> = entries.iter().filter_map(|((_, field), _)| field.parse().ok()).collect();
        for some in sessions.chunks(AT_ONCE) {
            let lookup_keys = some
                .iter()
                .map(|&session| (arpeggio_pcf::records::LookupKey::Session(session), true))
                .collect();
            self.fetch(lookup_keys, Deadline::from_now(), &mut walk.held).await;
        }
        walk.has_gaps |= walk.held.is_incomplete;
        Some(sessions)
    }

    /// Brings in the sessions whose replica is gone: all at once when one goes, and a few at any time.
    pub(super) async fn look_for_work(&self) {
        let (mut sync, mut hurry) = (None, 0u16);
        for partition in (0..=u8::MAX).cycle() {
            let Some(others) = self.others() else {
                sync = None;
                sleep(STEP).await;
                continue;
            };
            let runs = |replica: &u64| others.iter().any(|(other, _)| other == replica);
            if sync.as_ref().is_none_or(|before: &Vec<u64>| !before.iter().all(runs)) {
                hurry = 256;
            }
            sync = Some(others.iter().map(|&(replica, _)| replica).collect());

            let is_left = |session: u64, keeper: u64| {
                let is_seen = |entry: std::sync::Arc<super::cache::CacheEntry>| {
                    entry.sync.try_lock().map_or(true, |sync| sync.checked_ms + UNSEEN > steady_ms())
                };
                !(runs(&keeper) || keeper == self.replica && self.peek(session).is_some_and(is_seen))
            };
            let picks = |field: &str, _: &str| {
                let (session, keeper) = field.split_once(' ')?;
                session
                    .parse()
                    .ok()
                    .filter(|&session| keeper.parse().is_ok_and(|keeper| is_left(session, keeper)))
            };
            self.go_through(partition, DUE, picks, |_| ()).await;
            hurry = hurry.saturating_sub(1);
            if hurry == 0 {
                sleep(STEP).await;
            }
        }
    }

    /// Has stale sessions asked about. The replicas share the partitions, unless an SMF has just restarted.
    pub(super) async fn look_for_forgotten(&self) {
        let (pcf, mut restarts, mut hurry) = (&self.parts.pcf, 0, 0u16);
        for partition in (0..=u8::MAX).cycle() {
            let began = Instant::now();
            while hurry == 0 && pcf.smf_restarts() == restarts && began.elapsed() < SLOW_STEP {
                sleep(STEP).await;
            }
            if std::mem::replace(&mut restarts, pcf.smf_restarts()) != restarts {
                hurry = 256;
            }
            let others = self.others().unwrap_or_default();
            let rank = others.iter().filter(|&&(other, _)| other < self.replica).count();
            if hurry > 0 || usize::from(partition) % (others.len() + 1) == rank {
                let picks =
                    |field: &str, note: &str| field.parse().ok().filter(|_| pcf.needs_a_look(note, now()));
                self.go_through(partition, SESSIONS, picks, |session| pcf.take_a_look(session, now())).await;
            }
            hurry = hurry.saturating_sub(1);
        }
    }

    /// Brings in the sessions of an index that are picked. What fails is met again the next time round.
    async fn go_through(
        &self,
        partition: u8,
        index: &str,
        picks: impl Fn(&str, &str) -> Option<u64>,
        then: impl Fn(u64),
    ) {
        let mut cursor = 0;
        while let Ok((next, entries)) = self.page(partition, index, cursor).await {
            let picked = entries.into_iter().filter_map(|(index_entry, value)| {
                let (says, is_ripe) = index_entries::read(&value);
                Some((picks(&index_entry.1, says)?, is_ripe.then_some(index_entry)))
            });
            let (picked, then) = (Vec::from_iter(picked), &then);
            let count = picked.len();
            let bring = |(session, index_entry)| async move {
                self.bring(session, index_entry, self.parts.timeout)
                    .await
                    .into_iter()
                    .for_each(|_| then(session));
            };
            stream::iter(picked).for_each_concurrent(AT_ONCE, bring).await;
            // No faster than they are taken over.
            sleep(Duration::from_micros(200) * count as u32).await;
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
    }

    async fn page(
        &self,
        partition: u8,
        index: &str,
        cursor: u64,
    ) -> Result<(u64, Vec<(IndexEntry, String)>), Failure> {
        let index = Key::new(partition, index);
        self.redis.check(index.partition, self.parts.timeout)?;
        let (cursor, entries) = self.redis.list(&index, cursor).await?;
        Ok((cursor, entries.into_iter().map(|(field, value)| ((index.clone(), field), value)).collect()))
    }

    /// Counts again whenever this replica may have used up its share of the room that was left.
    pub(super) async fn watch_population(&self) {
        let (pcf, mut counted) = (&self.parts.pcf, None);
        loop {
            let share = |counted| {
                self.max_sessions.saturating_sub(counted) / (2 * self.status.lock().others.len() + 2)
            };
            if self.takes_ordinary_changes()
                && counted.is_none_or(|it| pcf.population().abs_diff(it) >= share(it))
            {
                pcf.set_population(*counted.insert(self.counts().await.sessions));
            }
            sleep(4 * STEP).await;
        }
    }

    /// A partition that cannot be reached counts as it last did.
    pub(in crate::state) async fn counts(&self) -> Counts {
        let count = |partition: u8| async move {
            self.redis.check(Some(partition), self.parts.slow()).ok()?;
            let sessions = self.redis.count(&Key::new(partition, SESSIONS)).await.ok()?;
            let services = self.redis.count(&Key::new(partition, SERVICES)).await.ok()?;
            self.status.lock().counts.insert(partition, (sessions, services))
        };
        let _ = timeout(4 * STEP, stream::iter(0..=u8::MAX).map(count).buffer_unordered(2 * AT_ONCE).count())
            .await;
        let (mut counts, status) = (self.parts.pcf.counts(), self.status.lock());
        counts.sessions =
            status.counts.values().map(|counts| counts.0).sum::<usize>().max(counts.emergency_sessions);
        counts.app_sessions = status.counts.values().map(|counts| counts.1).sum();
        counts
    }
}
