use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use super::format1::Queues;
use crate::{
    Decide, Pcf, Reply,
    delivery::to_json,
    message::Effects,
    session::Association,
    table::{Entry, Journal, Kept, Progress, Receipt},
};

/// Sessions that are taken over in one call, so that a dead replica's backlog stalls no request.
const TAKE_OVER: usize = 2048;

/// A session as it is to be saved.
#[derive(Debug)]
pub struct Record {
    /// Its id.
    pub session: u64,
    /// `None` if it is gone.
    pub json: Option<Vec<u8>>,
    entry: Entry,
    progress: Arc<Progress>,
    change: u64,
}

#[doc(hidden)]
impl<D: Decide> Pcf<D> {
    /// Makes it keep a journal. `replica` must differ from that of every other run.
    #[must_use]
    pub fn with_journal(mut self, replica: u64) -> Self {
        (self.journal, self.table.replica) = (Some(Journal::default()), replica);
        self
    }

    /// Gives it ids that the store has reserved. It uses them before any of its own.
    pub fn supply_ids(&self, ids: Range<u64>) {
        self.ids.lock().supplied.push_back(ids);
    }

    /// How many of those are left.
    pub fn ids_left(&self) -> u64 {
        self.ids.lock().supplied.iter().map(|ids| ids.end.saturating_sub(ids.start)).sum()
    }

    /// The ids of all sessions, those that linger included.
    pub fn session_ids(&self) -> Vec<u64> {
        self.table.ids()
    }

    /// About how many sessions wait to be saved.
    pub fn unsaved_count(&self) -> usize {
        self.journal.as_ref().map_or(0, |journal| journal.unsaved.lock().len())
    }

    /// Takes the next session to save. It must be given back to [`Pcf::settle`].
    pub fn next_unsaved(&self) -> Option<Record> {
        loop {
            let (entry, progress) = self.journal.as_ref()?.unsaved.lock().pop_front()?;
            let association = entry.lock();
            if !progress.is_undone.load(SeqCst) {
                let json = association.to_record();
                let change = progress.made.load(SeqCst);
                drop(association);
                return Some(Record { session: progress.session, json, entry, progress, change });
            }
        }
    }

    /// Takes note of whether a record has reached the store.
    pub fn settle(&self, record: Record, is_saved: bool) {
        let Record { entry, progress, change, .. } = record;
        self.table.change(&entry, |association| {
            if is_saved {
                progress.saved.store(change, SeqCst);
            }
            match &self.journal {
                _ if progress.is_undone.load(SeqCst) => {}
                Some(journal) if progress.saved.load(SeqCst) < progress.made.load(SeqCst) => {
                    journal.unsaved.lock().push_back((entry.clone(), progress));
                }
                _ => association.progress = None,
            }
        });
    }

    /// Has a session saved although it has not changed, for a store that has lost it.
    pub fn save_again(&self, session: u64) {
        if let Some(entry) = self.table.get(session) {
            self.save(&entry);
        }
    }

    /// Marks an unsaved change as acknowledged. Unless it is undone by now, it never will be.
    pub fn promise(&self, receipt: &Receipt) {
        let entry = self.table.get(receipt.progress.session);
        let _locked = entry.as_ref().map(|entry| entry.lock());
        receipt.progress.is_promised.store(true, SeqCst);
    }

    /// Makes a session what the store says that it is. With a promised change the two are merged,
    /// and saved later.
    pub fn restore(&self, session: u64, json: Option<&[u8]>) -> Result<(), serde_json::Error> {
        let round = self.round(0, false);
        let read = |json| {
            let mut stored = Association { id: session, ..serde_json::from_slice(json)? };
            Queues::of(json)?.into_iter().for_each(|queues| queues.move_into(&mut stored, &round));
            Ok(stored)
        };
        let stored = json.map(read).transpose()?;
        let Some(entry) = self.table.get(session) else {
            stored.map(|stored| self.table.insert(stored));
            return Ok(());
        };
        let to_merge = self.table.change(&entry, |association| {
            match (stored, association.promised().cloned()) {
                (stored, Some(progress)) => return Some((stored, progress)),
                (Some(stored), None) => association.undo().replace(stored),
                (None, None) => association.undo().finish(),
            }
            None
        });
        if let Some((theirs, progress)) = to_merge {
            // The callbacks of a merge are found as abandoned.
            let merge =
                |association: &mut Association| association.merge(theirs, &progress.deleted.lock(), &round);
            self.change(&entry, &round, merge, |()| true);
        }
        Ok(())
    }

    /// Takes a record that we wrote. If it is not what we have, the store has lost a later one.
    pub fn reconcile(&self, session: u64, json: Option<&[u8]>) {
        match self.table.get(session) {
            Some(entry) if entry.lock().to_record().as_deref() != json => drop(self.save(&entry)),
            // It needs a record of its end.
            None if json.is_some() && self.restore(session, json).is_ok() => {
                let round = self.round(0, false);
                self.table
                    .get(session)
                    .map(|entry| self.change(&entry, &round, Association::finish, |()| true));
            }
            _ => {}
        }
    }

    /// For the reply to an update that is not sent: the SMF is notified of what it says.
    pub fn notify_instead(&self, reply: Reply) {
        let Some((entry, changes)) = reply.told.and_then(|told| Some((self.table.get(told.0)?, told.1)))
        else {
            return;
        };
        let round = self.round(0, false);
        self.change(&entry, &round, |association| association.outbox.smf.doubt(&changes, &round), |()| true);
    }

    /// Forgets a session that the store no longer has, unless it is still to be saved.
    pub fn forget(&self, session: u64) {
        if let Some(entry) = self.table.get(session) {
            self.table.change(&entry, |association| {
                if association.progress.is_none() {
                    association.finish();
                }
            });
        }
    }

    /// Takes over the callbacks that nobody is sending any more.
    ///
    /// `live` are the replicas that run. Without it the store is out of reach, and only sessions
    /// that are being served from memory go on.
    pub fn abandoned(&self, live: Option<&dyn Fn(u64) -> bool>) -> Vec<Effects> {
        let (own, round) = (self.table.replica, self.round(0, false));
        let is_live = |replica| live.is_some_and(|live| live(replica));
        let take_over = |id| {
            let entry = self.table.get(id)?;
            let is_ours =
                |it: &Kept| (live.is_some() || it.promised().is_some()) && it.is_abandoned(own, is_live);
            is_ours(&entry.lock()).then_some(())?;
            Some(
                self.change(&entry, &round, |association| association.take_over(&round, is_live), |()| true)
                    .1,
            )
        };
        let suspects = self.table.in_hand(|replica| replica == own || !is_live(replica));
        suspects.into_iter().filter_map(take_over).take(TAKE_OVER).collect()
    }
}

impl Association {
    fn to_record(&self) -> Option<Vec<u8>> {
        (!self.is_finished()).then(|| to_json(self))
    }

    fn replace(&mut self, mut stored: Self) {
        // The store cannot know what this process has in hand.
        stored.outbox.couriers = std::mem::take(&mut self.outbox.couriers);
        *self = stored;
    }

    fn finish(&mut self) {
        self.ended.get_or_insert(0);
        (self.apps, self.outbox) = Default::default();
    }
}

impl Kept {
    fn promised(&self) -> Option<&Arc<Progress>> {
        self.progress.as_ref().filter(|progress| progress.is_promised.load(SeqCst))
    }

    fn undo(&mut self) -> &mut Self {
        self.progress.take().inspect(|progress| progress.is_undone.store(true, SeqCst));
        self
    }
}
