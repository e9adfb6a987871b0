//! Lets a server keep sessions in a store, and share them with other replicas.
//!
//! Memory is where procedures run, and the store follows. A change yields a [`Receipt`], which
//! says when it is safe to acknowledge. If another replica changed the session first, its version
//! is [restored](Pcf::restore) over ours, and the receipt says to try again.
//!
//! This serves `arpeggio serve`, and may change in any release.

mod format1;
mod merge;

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;

use self::format1::Queues;
pub use crate::delivery::Pace;
use crate::{
    Callback, Decide, Pcf, Reply, association::Association, message::to_json, request::Class, table::Entry,
};

/// Sessions that are taken over in one call, so that a dead replica's backlog stalls no request.
const TAKE_OVER: usize = 2048;

/// What a change leaves to do.
#[derive(Debug, Default)]
pub struct Effects {
    /// To be sent once the change is saved. One that is dropped is found by [`Pcf::abandoned`].
    pub callbacks: Vec<Callback>,
    /// One for each session that has changed. There are none without a journal.
    pub receipts: Vec<Receipt>,
}

/// Follows one change to one session into the store.
#[derive(Clone, Debug)]
pub struct Receipt {
    progress: Arc<Progress>,
    change: u64,
    emergency: bool,
}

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

/// A session's changes since it last matched the store. Written only under the session's lock.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    session: u64,
    made: AtomicU64,
    saved: AtomicU64,
    is_undone: AtomicBool,
    /// One of them was acknowledged from memory, so no other replica's version may undo it.
    is_promised: AtomicBool,
    /// The application sessions that they have ended.
    deleted: Mutex<Vec<u64>>,
}

/// What the journal needs to know of a session before it changes.
#[derive(Default)]
pub(crate) struct Before {
    was_emergency: bool,
    apps: Vec<u64>,
}

#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// The sessions to save, the longest waiting first.
    unsaved: Mutex<VecDeque<(Entry, Arc<Progress>)>>,
}

impl Receipt {
    /// Whether it is saved or undone.
    pub fn is_settled(&self) -> bool {
        self.is_saved() || self.is_undone()
    }

    fn is_saved(&self) -> bool {
        self.progress.saved.load(SeqCst) >= self.change
    }

    /// Whether another replica's version has replaced it.
    pub fn is_undone(&self) -> bool {
        self.progress.is_undone.load(SeqCst) && !self.is_saved()
    }

    /// Whether the session carried an emergency before or after, or is being served from memory.
    pub fn is_urgent(&self) -> bool {
        self.emergency || self.progress.is_promised.load(SeqCst)
    }
}

impl Effects {
    pub(crate) fn extend(&mut self, other: Self) {
        self.callbacks.extend(other.callbacks);
        self.receipts.extend(other.receipts);
    }
}

impl Before {
    pub(crate) fn of(association: &Association) -> Self {
        Self {
            was_emergency: association.class() == Class::Emergency,
            apps: association.apps.iter().map(|app| app.id).collect(),
        }
    }
}

impl Journal {
    pub(crate) fn note(&self, entry: &Entry, association: &mut Association, mut before: Before) -> Receipt {
        let (session, emergency) =
            (association.id, before.was_emergency || association.class() == Class::Emergency);
        before.apps.retain(|&id| association.app(id).is_none());
        let progress = association.progress.get_or_insert_with(|| {
            let progress = Arc::new(Progress { session, ..Progress::default() });
            self.unsaved.lock().push_back((entry.clone(), progress.clone()));
            progress
        });
        let change = progress.made.fetch_add(1, SeqCst) + 1;
        progress.deleted.lock().extend(before.apps);
        Receipt { progress: progress.clone(), change, emergency }
    }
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

    /// Has a session saved as it stands.
    pub(crate) fn save(&self, entry: &Entry) -> Option<Receipt> {
        Some(self.journal.as_ref()?.note(entry, &mut entry.lock(), Before::default()))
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
            let is_ours = |it: &Association| {
                (live.is_some() || it.promised().is_some()) && it.is_abandoned(own, is_live)
            };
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

    fn promised(&self) -> Option<&Arc<Progress>> {
        self.progress.as_ref().filter(|progress| progress.is_promised.load(SeqCst))
    }

    fn undo(&mut self) -> &mut Self {
        self.progress.take().inspect(|progress| progress.is_undone.store(true, SeqCst));
        self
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
