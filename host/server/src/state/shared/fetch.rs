//! Follows a request's lookup keys into the store.

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::records::LookupKey;
use arpeggio_store::{Failure, Key};
use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, timeout_at};

use super::{
    cache::{Cache, CacheEntry},
    index_entries::{self, IndexEntry, partition_of},
};
use crate::state::parts::Deadline;

/// Of the sessions under one name, which are many only if an SMF keeps forgetting them.
const MOST: usize = 256;

/// What has been fetched for one request. Its sessions stay in memory while it lives.
#[derive(Default)]
pub(crate) struct Fetched {
    /// Each with whether it could be followed.
    followed: Vec<(LookupKey, bool)>,
    held: Vec<Arc<CacheEntry>>,
    /// The request has to be read again.
    pub(crate) has_news: bool,
    /// Something could not be looked up, so a session that memory lacks may still exist.
    pub(crate) is_incomplete: bool,
    /// The request cannot be saved.
    pub(crate) lacks_needed: bool,
}

/// A session that is current in memory, and whether it has changed for that.
type Current = (u64, Arc<CacheEntry>, bool);

impl Fetched {
    pub(crate) fn sessions(&self) -> usize {
        self.held.len()
    }

    pub(in crate::state) fn lacks(&mut self, everything: bool) {
        (self.is_incomplete, self.lacks_needed) = (everything, everything);
    }

    fn outcome(&self, lookup_key: &LookupKey) -> Option<bool> {
        self.followed.iter().find(|(sync, _)| sync == lookup_key).map(|&(_, is_done)| is_done)
    }
}

impl Cache {
    pub(in crate::state) async fn fetch(
        &self,
        lookup_keys: Vec<(LookupKey, bool)>,
        request_deadline: Deadline,
        fetched: &mut Fetched,
    ) {
        let (limit, deadline) =
            (self.parts.limit(request_deadline), self.parts.deadline(request_deadline, Instant::now()));
        let mut new: Vec<&LookupKey> = Vec::new();
        for (lookup_key, _) in &lookup_keys {
            new.extend(
                (fetched.outcome(lookup_key).is_none() && !new.contains(&lookup_key)).then_some(lookup_key),
            );
        }
        let outcomes =
            join_all(new.iter().map(|lookup_key| timeout_at(deadline, self.follow(lookup_key, &new, limit))))
                .await;

        fetched.has_news = false;
        for (&lookup_key, outcome) in new.iter().zip(outcomes) {
            let found = outcome.ok().and_then(Result::ok);
            fetched.followed.push((lookup_key.clone(), found.is_some()));
            for (session, entry, has_changed) in found.into_iter().flatten() {
                fetched.followed.push((LookupKey::Session(session), true));
                fetched.held.push(entry);
                // Another request may have brought it in since this one was read.
                fetched.has_news |= has_changed || *lookup_key != LookupKey::Session(session);
            }
        }
        let is_migrating = self.status.lock().is_migrating;
        fetched.is_incomplete = is_migrating || fetched.followed.iter().any(|&(_, is_done)| !is_done);
        fetched.lacks_needed = lookup_keys
            .iter()
            .any(|(lookup_key, is_needed)| *is_needed && fetched.outcome(lookup_key) != Some(true));
    }

    /// A session that is among the `others` is left to that lookup key.
    async fn follow(
        &self,
        lookup_key: &LookupKey,
        others: &[&LookupKey],
        limit: Duration,
    ) -> Result<Vec<Current>, Failure> {
        let mut leads: Vec<(u64, Option<IndexEntry>)> = Vec::new();
        let mut lead = |session: &str, index_entry: IndexEntry, is_ripe: bool| {
            leads.extend(session.parse().ok().map(|session| (session, is_ripe.then_some(index_entry))));
        };
        match *lookup_key {
            LookupKey::Session(session) => return Ok(vec![self.bring(session, None, limit).await?]),
            LookupKey::Service(id) => {
                let (index, field) = index_entries::service(id);
                self.redis.check(index.partition, limit)?;
                if let Some(value) = self.redis.get(&index, &field).await? {
                    let (session, is_ripe) = index_entries::read(&value);
                    lead(session, (index, field), is_ripe);
                }
            }
            LookupKey::Name(ref name, partition) => {
                let index = Key::new(partition, name);
                self.redis.check(index.partition, limit)?;
                for (field, value) in self.redis.list(&index, 0).await?.1.into_iter().take(MOST) {
                    lead(&field, (index.clone(), field.clone()), index_entries::read(&value).1);
                }
            }
        }
        leads.retain(|&(session, _)| !others.contains(&&LookupKey::Session(session)));
        try_join_all(leads.into_iter().map(|(session, index_entry)| self.bring(session, index_entry, limit)))
            .await
    }

    /// The `index_entry` that has led here is removed if it is wrong.
    pub(super) async fn bring(
        &self,
        session: u64,
        index_entry: Option<IndexEntry>,
        limit: Duration,
    ) -> Result<Current, Failure> {
        let entry = self.entry(session);
        self.redis.check(Some(partition_of(session)), limit)?;
        let mut sync = entry.sync.lock().await;
        let has_changed = self.refresh(session, &entry, &mut sync).await?;
        let is_sure = !sync.is_unreadable && !self.is_unsure() && !self.parts.pcf.is_unsaved(session);
        if let Some((index, field)) =
            index_entry.filter(|index_entry| is_sure && !sync.index_entries.contains_key(index_entry))
        {
            self.redis.remove(&index, &[&field]).await?;
        }
        drop(sync);
        Ok((session, entry, has_changed))
    }
}
