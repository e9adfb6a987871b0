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
    cache::{Cache, Known, Slot},
    hints::{self, Hint, Hints, group_of, record_of},
};
use crate::{
    common::steady_ms,
    state::parts::{Patience, name_of},
};

const RETRY: Duration = Duration::from_millis(100);

impl Cache {
    /// Waits until the changes are saved or undone, and returns whether they are.
    pub(in crate::state) async fn settle(self: &Arc<Self>, receipts: &[Receipt], patience: Patience) -> bool {
        self.start_saving();
        let deadline = self.parts.deadline(patience, Instant::now());
        for receipt in receipts {
            let (slot, group) = (self.slot(receipt.session()), Some(group_of(receipt.session())));
            let failures = slot.failures.load(SeqCst);
            while let news = slot.has_news.notified()
                && !receipt.is_settled()
            {
                let is_in_vain = slot.failures.load(SeqCst) != failures
                    || self.redis.check(group, self.parts.limit(patience)).is_err();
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
        let (session, slot) = (unsaved.session(), self.slot(unsaved.session()));
        loop {
            let outcome = match self.redis.check(Some(group_of(session)), self.parts.timeout) {
                Ok(()) => self.try_to_save(&unsaved, &slot).await,
                Err(failure) => Err(failure),
            };
            slot.failures.fetch_add(outcome.is_err().into(), SeqCst);
            slot.has_news.notify_waiters();
            match outcome {
                Ok(true) => return,
                Ok(false) => {}
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        }
    }

    /// Returns whether nothing is left to save.
    async fn try_to_save(&self, unsaved: &Unsaved, slot: &Slot) -> Result<bool, Failure> {
        let (session, mut known) = (unsaved.session(), slot.known.lock().await);
        let Some(record) = unsaved.record(true) else { return Ok(true) };
        let (wanted, began) = (hints::of(session, &record.summary), Instant::now());
        // An application session that has moved has the same index entry, which is now another record's.
        let has_moved = |hint: &Hint| {
            let home = hints::service_of(hint).and_then(|id| self.parts.pcf.session_of_service(id));
            home.is_some_and(|home| home != session)
        };
        known.hints.retain(|hint, _| wanted.contains_key(hint) || !has_moved(hint));
        let key = record_of(session);
        let (near, far) =
            wanted.clone().into_iter().partition(|((index, _), _)| self.redis.are_together(&key, index));
        self.add_hints(session, &mut known, &far).await;
        let outcome = self.write(&key, &mut known, &record, near).await;
        self.note(began, &outcome);
        if let Some(found) = outcome? {
            self.absorb(session, &mut known, found);
            return Ok(false);
        }
        known.is_followed |= record.summary.is_emergency;
        known.is_unannounced = known.is_followed;
        self.announce(session, &mut known).await;
        let is_all = self.parts.pcf.settle(unsaved, &record);
        slot.has_news.notify_waiters();
        self.remove_hints(session, &mut known, &wanted).await;
        Ok(is_all)
    }

    /// Writes it with the hints that are `near` it. Returns what was in the way, if anything was.
    async fn write(
        &self,
        key: &Key,
        known: &mut Known,
        record: &Record,
        near: Hints,
    ) -> Result<Option<Found>, Failure> {
        let version =
            self.next_version(&known.stored.iter().fold(known.held.clone(), |held, stored| held.and(stored)));
        known.tried.get_or_insert(version.time());
        let is_spare = |hint: &Hint| self.redis.are_together(key, &hint.0) && !near.contains_key(hint);
        let spare = known.hints.keys().filter(|hint| is_spare(hint)).map(|hint| (hint, String::new()));
        let missing = near.iter().filter(|&(hint, says)| known.hints.get(hint) != Some(says));
        let entries = spare.chain(missing.map(|(hint, says)| (hint, hints::write(says))));
        let entries: Vec<_> = entries.map(|((index, field), value)| (index, field.as_str(), value)).collect();
        match self
            .redis
            .write(key, (known.stored.as_ref(), &version), record.json.as_deref(), &entries)
            .await?
        {
            Found::Same => {
                known.hints.retain(|hint, _| !is_spare(hint));
                known.hints.extend(near);
                (known.stored, known.held, known.tried, known.checked) =
                    (Some(version.clone()), version, None, steady_ms());
                Ok(None)
            }
            found => Ok(Some(found)),
        }
    }

    /// Reads the record. Returns whether memory has changed.
    pub(super) async fn refresh(
        &self,
        session: u64,
        slot: &Slot,
        known: &mut Known,
    ) -> Result<bool, Failure> {
        let found = self.redis.read(&record_of(session), known.stored.as_ref()).await?;
        let has_changed = self.absorb(session, known, found);
        slot.has_news.notify_waiters();
        Ok(has_changed)
    }

    /// The same, and mends what the store may lack besides.
    pub(super) async fn mend(&self, session: u64) -> Result<(), Failure> {
        let slot = self.held_slot(session).unwrap_or_else(|| self.slot(session));
        let mut known = slot.known.lock().await;
        self.refresh(session, &slot, &mut known).await?;
        // Its hints may be on another shard, and that may be the one that has lost them.
        let is_doubted = self.status.lock().doubted.is_some_and(|since| since.elapsed() < TOMBSTONE / 10);
        let is_ours = known.held.writer() == Some(self.replica);
        if known.has_wrong_hints || known.is_unannounced || is_doubted && (is_ours || known.is_followed) {
            let wanted = hints::of(session, &self.parts.pcf.summary(session).unwrap_or_default());
            known.hints.retain(|hint, _| !is_doubted || !wanted.contains_key(hint));
            known.is_unannounced |= known.is_followed && is_ours;
            self.add_hints(session, &mut known, &wanted).await;
            self.announce(session, &mut known).await;
            self.remove_hints(session, &mut known, &wanted).await;
        }
        Ok(())
    }

    fn absorb(&self, session: u64, known: &mut Known, found: Found) -> bool {
        let pcf = &self.parts.pcf;
        let age = steady_ms().saturating_sub(std::mem::replace(&mut known.checked, steady_ms()));
        let (version, json) = match found {
            Found::Same => return false,
            Found::Missing if known.stored.take().is_none() => return false,
            // Had it ended since we last looked, that would still be known.
            Found::Missing if u128::from(age) < TOMBSTONE.as_millis() || known.is_followed => {
                known.hints.clear();
                pcf.save_again(session);
                return false;
            }
            Found::Missing => (Version::default(), None),
            Found::Other(version, json) => (version, json),
        };
        let (is_missing, json) = (version.writer().is_none(), json.as_deref());
        known.stored = Some(version.clone()).filter(|_| !is_missing);
        if version.writer() == Some(self.replica) && known.tried.is_some_and(|time| version.time() >= time) {
            known.held = version;
            return false;
        }
        let outcome = if is_missing || version.includes(&known.held) {
            pcf.restore(session, json)
        } else {
            warn!(session, "the store has lost changes to a session; writing them back");
            match known.held.includes(&version) && pcf.save_again(session).is_some() {
                true => Ok(()),
                false => pcf.merge(session, json),
            }
        };
        known.is_unreadable = outcome.is_err();
        if let Err(error) = outcome {
            // Not serde's words, which may quote an identity.
            self.cannot_read(name_of(session), error.column());
            return false;
        }
        // Whoever wrote it has seen to its hints. Ours may be left over from a write that lost.
        let summary = pcf.summary(session).unwrap_or_default();
        let (wanted, is_plain) =
            (hints::of(session, &summary), version.includes(&known.held) && !pcf.is_unsaved(session));
        known.hints.retain(|hint, _| known.tried.is_some() && !wanted.contains_key(hint));
        if !known.hints.is_empty() {
            self.mend_later(session, known);
        }
        known.hints.extend(wanted.into_iter().filter(|_| is_plain));
        (known.held, known.tried) = (known.held.and(&version), None);
        known.is_followed |= summary.is_emergency;
        true
    }

    pub(super) fn cannot_read(&self, key: String, column: usize) {
        if self.status.lock().unreadable.insert(key.clone()) {
            error!(key, column, "a record cannot be read, and is left as it is");
        }
    }

    /// An index on a shard that is down holds up no write.
    async fn add_hints(&self, session: u64, known: &mut Known, wanted: &Hints) {
        let missing = wanted.iter().filter(|&(hint, says)| known.hints.get(hint) != Some(says));
        let added = join_all(missing.map(|(hint @ (index, field), says)| async move {
            self.redis.check(index.group, self.parts.slow())?;
            self.redis.add(index, field, &hints::write(says)).await.map(|()| (hint.clone(), says.clone()))
        }));
        let added = added.await;
        known.has_wrong_hints = false;
        if added.iter().any(Result::is_err) {
            self.mend_later(session, known);
        }
        known.hints.extend(added.into_iter().flatten());
    }

    async fn remove_hints(&self, session: u64, known: &mut Known, wanted: &Hints) {
        let spare = known.hints.keys().filter(|hint| !wanted.contains_key(hint));
        let removed = join_all(spare.map(|hint @ (index, field)| async move {
            self.redis.check(index.group, self.parts.slow())?;
            self.redis.remove(index, &[field]).await.map(|()| hint.clone())
        }));
        for removed in removed.await {
            match removed {
                Ok(hint) => drop(known.hints.remove(&hint)),
                Err(_) => self.mend_later(session, known),
            }
        }
    }

    async fn announce(&self, session: u64, known: &mut Known) {
        if known.is_unannounced {
            let is_up = self.redis.check(None, self.parts.slow()).is_ok();
            known.is_unannounced = !is_up || self.redis.announce(&name_of(session)).await.is_err();
            self.todo.lock().extend(known.is_unannounced.then_some((true, session)));
        }
    }

    fn mend_later(&self, session: u64, known: &mut Known) {
        known.has_wrong_hints = true;
        self.todo.lock().insert((true, session));
    }
}
