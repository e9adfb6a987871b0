//! Follows a request's clues into the store.

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::records::Clue;
use arpeggio_store::{Failure, Key};
use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, timeout_at};

use super::{
    cache::{Cache, Slot},
    hints::{self, Hint, group_of},
};
use crate::state::parts::Patience;

/// Of the sessions under one name, which are many only if an SMF keeps forgetting them.
const MOST: usize = 256;

/// What has been fetched for one request. Its sessions stay in memory while it lives.
#[derive(Default)]
pub(crate) struct Fetched {
    /// Each with whether it could be followed.
    followed: Vec<(Clue, bool)>,
    held: Vec<Arc<Slot>>,
    /// The request has to be read again.
    pub(crate) has_news: bool,
    /// Something could not be looked up, so a session that memory lacks may still exist.
    pub(crate) is_incomplete: bool,
    /// The request cannot be saved.
    pub(crate) lacks_needed: bool,
}

/// A session that is current in memory, and whether it has changed for that.
type Current = (u64, Arc<Slot>, bool);

impl Fetched {
    pub(crate) fn sessions(&self) -> usize {
        self.held.len()
    }

    pub(in crate::state) fn lacks(&mut self, everything: bool) {
        (self.is_incomplete, self.lacks_needed) = (everything, everything);
    }

    fn outcome(&self, clue: &Clue) -> Option<bool> {
        self.followed.iter().find(|(known, _)| known == clue).map(|&(_, is_done)| is_done)
    }
}

impl Cache {
    pub(in crate::state) async fn fetch(
        &self,
        clues: Vec<(Clue, bool)>,
        patience: Patience,
        fetched: &mut Fetched,
    ) {
        let (limit, deadline) = (self.parts.limit(patience), self.parts.deadline(patience, Instant::now()));
        let mut new: Vec<&Clue> = Vec::new();
        for (clue, _) in &clues {
            new.extend((fetched.outcome(clue).is_none() && !new.contains(&clue)).then_some(clue));
        }
        let outcomes =
            join_all(new.iter().map(|clue| timeout_at(deadline, self.follow(clue, &new, limit)))).await;

        fetched.has_news = false;
        for (&clue, outcome) in new.iter().zip(outcomes) {
            let found = outcome.ok().and_then(Result::ok);
            fetched.followed.push((clue.clone(), found.is_some()));
            for (session, slot, has_changed) in found.into_iter().flatten() {
                fetched.followed.push((Clue::Session(session), true));
                fetched.held.push(slot);
                // Another request may have brought it in since this one was read.
                fetched.has_news |= has_changed || *clue != Clue::Session(session);
            }
        }
        let is_migrating = self.status.lock().is_migrating;
        fetched.is_incomplete = is_migrating || fetched.followed.iter().any(|&(_, is_done)| !is_done);
        fetched.lacks_needed =
            clues.iter().any(|(clue, is_needed)| *is_needed && fetched.outcome(clue) != Some(true));
    }

    /// A session that is among the `others` is left to that clue.
    async fn follow(&self, clue: &Clue, others: &[&Clue], limit: Duration) -> Result<Vec<Current>, Failure> {
        let mut leads: Vec<(u64, Option<Hint>)> = Vec::new();
        let mut lead = |session: &str, hint: Hint, is_ripe: bool| {
            leads.extend(session.parse().ok().map(|session| (session, is_ripe.then_some(hint))));
        };
        match *clue {
            Clue::Session(session) => return Ok(vec![self.bring(session, None, limit).await?]),
            Clue::Service(id) => {
                let (index, field) = hints::service(id);
                self.redis.check(index.group, limit)?;
                if let Some(value) = self.redis.get(&index, &field).await? {
                    let (session, is_ripe) = hints::read(&value);
                    lead(session, (index, field), is_ripe);
                }
            }
            Clue::Name(ref name, group) => {
                let index = Key::new(group, name);
                self.redis.check(index.group, limit)?;
                for (field, value) in self.redis.list(&index, 0).await?.1.into_iter().take(MOST) {
                    lead(&field, (index.clone(), field.clone()), hints::read(&value).1);
                }
            }
        }
        leads.retain(|&(session, _)| !others.contains(&&Clue::Session(session)));
        try_join_all(leads.into_iter().map(|(session, hint)| self.bring(session, hint, limit))).await
    }

    /// The `hint` that has led here is removed if it is wrong.
    pub(super) async fn bring(
        &self,
        session: u64,
        hint: Option<Hint>,
        limit: Duration,
    ) -> Result<Current, Failure> {
        let slot = self.slot(session);
        self.redis.check(Some(group_of(session)), limit)?;
        let mut known = slot.known.lock().await;
        let has_changed = self.refresh(session, &slot, &mut known).await?;
        let is_sure = !known.is_unreadable && !self.is_unsure() && !self.parts.pcf.is_unsaved(session);
        if let Some((index, field)) = hint.filter(|hint| is_sure && !known.hints.contains_key(hint)) {
            self.redis.remove(&index, &[&field]).await?;
        }
        drop(known);
        Ok((session, slot, has_changed))
    }
}
