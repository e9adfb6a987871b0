//! Brings one session and its record into line, whichever is behind.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use arpeggio_pcf::records::{Receipt, Record, Unsaved};
use arpeggio_store::{Failure, Found, Key, TOMBSTONE, Version};
use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};
use tracing::{error, warn};

use super::{
    cache::{Cache, CacheEntry, SyncState},
    index_entries::{self, IndexEntries, IndexEntry, partition_of, record_of},
    repair_queue::Urgency,
};
use crate::{
    common::steady_ms,
    state::parts::{Deadline, name_of},
};

const RETRY: Duration = Duration::from_millis(100);

impl Cache {
    /// Waits until the changes are saved or undone, and returns whether they are.
    pub(in crate::state) async fn settle(
        self: &Arc<Self>,
        receipts: &[Receipt],
        request_deadline: Deadline,
    ) -> bool {
        self.start_saving();
        let deadline = self.parts.deadline(request_deadline, Instant::now());
        for receipt in receipts {
            let (entry, partition) = (self.entry(receipt.session()), Some(partition_of(receipt.session())));
            let failures = entry.failures.load(SeqCst);
            while let news = entry.has_news.notified()
                && !receipt.is_settled()
            {
                let is_in_vain = entry.failures.load(SeqCst) != failures
                    || self.redis.check(partition, self.parts.limit(request_deadline)).is_err();
                if is_in_vain || timeout_at(deadline, news).await.is_err() {
                    return false;
                }
            }
        }
        true
    }

    pub(super) fn start_saving(self: &Arc<Self>) {
        while let Some(unsaved) = self.parts.pcf.next_unsaved() {
            tokio::spawn(self.clone().save(unsaved));
        }
    }

    async fn save(self: Arc<Self>, unsaved: Unsaved) {
        let (session, entry) = (unsaved.session(), self.entry(unsaved.session()));
        loop {
            let outcome = match self.redis.check(Some(partition_of(session)), self.parts.timeout) {
                Ok(()) => self.try_to_save(&unsaved, &entry).await,
                Err(failure) => Err(failure),
            };
            entry.failures.fetch_add(outcome.is_err().into(), SeqCst);
            entry.has_news.notify_waiters();
            match outcome {
                Ok(true) => return,
                Ok(false) => {}
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        }
    }

    /// Returns whether nothing is left to save.
    async fn try_to_save(&self, unsaved: &Unsaved, entry: &CacheEntry) -> Result<bool, Failure> {
        let (session, mut sync) = (unsaved.session(), entry.sync.lock().await);
        let Some(record) = unsaved.record(true) else { return Ok(true) };
        let (wanted, began) = (index_entries::of(session, &record.summary), Instant::now());
        // An application session that has moved has the same index entry, which is now another record's.
        let has_moved = |index_entry: &IndexEntry| {
            let home =
                index_entries::service_of(index_entry).and_then(|id| self.parts.pcf.session_of_service(id));
            home.is_some_and(|home| home != session)
        };
        sync.index_entries
            .retain(|index_entry, _| wanted.contains_key(index_entry) || !has_moved(index_entry));
        let key = record_of(session);
        let (near, far) =
            wanted.clone().into_iter().partition(|((index, _), _)| self.redis.are_together(&key, index));
        self.add_index_entries(session, &mut sync, &far).await;
        let outcome = self.write(&key, &mut sync, &record, near).await;
        self.note(began, &outcome);
        if let Some(found) = outcome? {
            self.reconcile(session, &mut sync, found);
            return Ok(false);
        }
        sync.is_pinned |= record.summary.is_emergency;
        sync.needs_publish = sync.is_pinned;
        self.publish(session, &mut sync).await;
        let is_all = self.parts.pcf.settle(unsaved, &record);
        entry.has_news.notify_waiters();
        self.remove_index_entries(session, &mut sync, &wanted).await;
        Ok(is_all)
    }

    /// Writes a record by compare-and-set, with the index entries that are `near` it on its shard.
    /// Returns what the store had instead, if that was not the version expected.
    async fn write(
        &self,
        key: &Key,
        sync: &mut SyncState,
        record: &Record,
        near: IndexEntries,
    ) -> Result<Option<Found>, Failure> {
        let version = self.next_version(
            &sync.store_version.iter().fold(sync.base_version.clone(), |held, stored| held.and(stored)),
        );
        sync.in_doubt_since.get_or_insert(version.time());
        let is_spare = |index_entry: &IndexEntry| {
            self.redis.are_together(key, &index_entry.0) && !near.contains_key(index_entry)
        };
        let spare = sync
            .index_entries
            .keys()
            .filter(|index_entry| is_spare(index_entry))
            .map(|index_entry| (index_entry, String::new()));
        let missing =
            near.iter().filter(|&(index_entry, says)| sync.index_entries.get(index_entry) != Some(says));
        let entries =
            spare.chain(missing.map(|(index_entry, says)| (index_entry, index_entries::write(says))));
        let entries: Vec<_> = entries.map(|((index, field), value)| (index, field.as_str(), value)).collect();
        match self
            .redis
            .write(key, (sync.store_version.as_ref(), &version), record.json.as_deref(), &entries)
            .await?
        {
            Found::Same => {
                sync.index_entries.retain(|index_entry, _| !is_spare(index_entry));
                sync.index_entries.extend(near);
                // The compare-and-set has succeeded, so no write is in doubt.
                sync.store_version = Some(version.clone());
                sync.base_version = version;
                sync.in_doubt_since = None;
                sync.checked_ms = steady_ms();
                Ok(None)
            }
            found => Ok(Some(found)),
        }
    }

    /// Reads the record. Returns whether memory has changed.
    pub(super) async fn refresh(
        &self,
        session: u64,
        entry: &CacheEntry,
        sync: &mut SyncState,
    ) -> Result<bool, Failure> {
        let found = self.redis.read(&record_of(session), sync.store_version.as_ref()).await?;
        let has_changed = self.reconcile(session, sync, found);
        entry.has_news.notify_waiters();
        Ok(has_changed)
    }

    /// Reads a session's record, and gives the store the index entries and the news that it may lack.
    pub(super) async fn repair(&self, session: u64) -> Result<(), Failure> {
        let entry = self.peek(session).unwrap_or_else(|| self.entry(session));
        let mut sync = entry.sync.lock().await;
        self.refresh(session, &entry, &mut sync).await?;
        // Its index entries may be on another shard, and that may be the one that has lost them.
        let is_doubted =
            self.status.lock().rollback_suspected_at.is_some_and(|since| since.elapsed() < TOMBSTONE / 10);
        let is_ours = sync.base_version.writer() == Some(self.replica);
        if sync.needs_index_repair || sync.needs_publish || is_doubted && (is_ours || sync.is_pinned) {
            let wanted = index_entries::of(session, &self.parts.pcf.summary(session).unwrap_or_default());
            sync.index_entries.retain(|index_entry, _| !is_doubted || !wanted.contains_key(index_entry));
            sync.needs_publish |= sync.is_pinned && is_ours;
            self.add_index_entries(session, &mut sync, &wanted).await;
            self.publish(session, &mut sync).await;
            self.remove_index_entries(session, &mut sync, &wanted).await;
        }
        Ok(())
    }

    /// Brings memory into line with what the store was `found` to have. A later record is adopted, an
    /// earlier one is written over, and one that has diverged is merged. Returns whether memory has changed.
    fn reconcile(&self, session: u64, sync: &mut SyncState, found: Found) -> bool {
        let pcf = &self.parts.pcf;
        let age = steady_ms().saturating_sub(std::mem::replace(&mut sync.checked_ms, steady_ms()));
        let (version, json) = match found {
            Found::Same => return false,
            Found::Missing if sync.store_version.take().is_none() => return false,
            // Had it ended since we last looked, that would still be known.
            Found::Missing if u128::from(age) < TOMBSTONE.as_millis() || sync.is_pinned => {
                sync.index_entries.clear();
                pcf.save_again(session);
                return false;
            }
            Found::Missing => (Version::default(), None),
            Found::Other(version, json) => (version, json),
        };
        let (is_missing, json) = (version.writer().is_none(), json.as_deref());
        sync.store_version = Some(version.clone()).filter(|_| !is_missing);
        if version.writer() == Some(self.replica)
            && sync.in_doubt_since.is_some_and(|time| version.time() >= time)
        {
            sync.base_version = version;
            return false;
        }
        let outcome = if is_missing || version.includes(&sync.base_version) {
            pcf.restore(session, json)
        } else {
            warn!(session, "the store has lost changes to a session; writing them back");
            match sync.base_version.includes(&version) && pcf.save_again(session).is_some() {
                true => Ok(()),
                false => pcf.merge(session, json),
            }
        };
        sync.is_unreadable = outcome.is_err();
        if let Err(error) = outcome {
            // Not serde's words, which may quote an identity.
            self.cannot_read(name_of(session), error.column());
            return false;
        }
        // Whoever wrote it has seen to its index entries. Ours may be left over from a write that lost.
        let summary = pcf.summary(session).unwrap_or_default();
        let (wanted, is_plain) = (
            index_entries::of(session, &summary),
            version.includes(&sync.base_version) && !pcf.is_unsaved(session),
        );
        sync.index_entries
            .retain(|index_entry, _| sync.in_doubt_since.is_some() && !wanted.contains_key(index_entry));
        if !sync.index_entries.is_empty() {
            self.repair_later(session, sync);
        }
        sync.index_entries.extend(wanted.into_iter().filter(|_| is_plain));
        sync.base_version = sync.base_version.and(&version);
        sync.in_doubt_since = None;
        sync.is_pinned |= summary.is_emergency;
        true
    }

    pub(super) fn cannot_read(&self, key: String, column: usize) {
        if self.status.lock().unreadable.insert(key.clone()) {
            error!(key, column, "a record cannot be read, and is left as it is");
        }
    }

    /// An index on a shard that is down holds up no write.
    async fn add_index_entries(&self, session: u64, sync: &mut SyncState, wanted: &IndexEntries) {
        let missing =
            wanted.iter().filter(|&(index_entry, says)| sync.index_entries.get(index_entry) != Some(says));
        let added = join_all(missing.map(|(index_entry @ (index, field), says)| async move {
            self.redis.check(index.partition, self.parts.slow())?;
            self.redis
                .add(index, field, &index_entries::write(says))
                .await
                .map(|()| (index_entry.clone(), says.clone()))
        }));
        let added = added.await;
        sync.needs_index_repair = false;
        if added.iter().any(Result::is_err) {
            self.repair_later(session, sync);
        }
        sync.index_entries.extend(added.into_iter().flatten());
    }

    async fn remove_index_entries(&self, session: u64, sync: &mut SyncState, wanted: &IndexEntries) {
        let spare = sync.index_entries.keys().filter(|index_entry| !wanted.contains_key(index_entry));
        let removed = join_all(spare.map(|index_entry @ (index, field)| async move {
            self.redis.check(index.partition, self.parts.slow())?;
            self.redis.remove(index, &[field]).await.map(|()| index_entry.clone())
        }));
        for removed in removed.await {
            match removed {
                Ok(index_entry) => drop(sync.index_entries.remove(&index_entry)),
                Err(_) => self.repair_later(session, sync),
            }
        }
    }

    async fn publish(&self, session: u64, sync: &mut SyncState) {
        if sync.needs_publish {
            let is_up = self.redis.check(None, self.parts.slow()).is_ok();
            sync.needs_publish = !is_up || self.redis.publish(&name_of(session)).await.is_err();
            if sync.needs_publish {
                self.repair_queue.push(session, Urgency::Background);
            }
        }
    }

    fn repair_later(&self, session: u64, sync: &mut SyncState) {
        sync.needs_index_repair = true;
        self.repair_queue.push(session, Urgency::Background);
    }
}
