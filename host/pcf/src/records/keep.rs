//! Takes sessions out of memory to be saved, and puts stored ones in.

use std::sync::{
    Arc,
    atomic::Ordering::{Relaxed, SeqCst},
};

use super::{Summary, format1::Queues};
use crate::{
    Decide, Pcf, Reply,
    delivery::to_json,
    message::Effects,
    session::{Association, Class, RequestContext},
    state::Ids,
    table::{Journal, Kept, Receipt, Unsaved},
};

/// Sessions that are taken over in one call, so that a dead replica's backlog stalls no request.
const TAKE_OVER: usize = 2048;

/// A session as it is to be saved.
#[derive(Debug)]
pub struct Record {
    /// `None` if it is gone.
    pub json: Option<Vec<u8>>,
    /// Empty, unless it was asked for.
    pub summary: Summary,
    change: u64,
}

impl Unsaved {
    /// Its id.
    pub fn session(&self) -> u64 {
        self.progress.session
    }

    /// As it is now, unless its changes have been undone.
    pub fn record(&self, with_summary: bool) -> Option<Record> {
        let kept = self.entry.lock();
        (!self.progress.is_undone.load(SeqCst)).then(|| Record {
            json: (!kept.is_finished()).then(|| to_json(&**kept)),
            summary: if with_summary { Summary::of(&kept) } else { Summary::default() },
            change: self.progress.made.load(SeqCst),
        })
    }
}

#[doc(hidden)]
impl<D: Decide> Pcf<D> {
    /// Makes it keep a journal. `replica` must differ from that of every other run.
    #[must_use]
    pub fn with_journal(mut self, replica: u64, ids: Option<Arc<dyn Ids>>) -> Self {
        (self.journal, self.table.replica, self.reserved_ids) = (Some(Journal::default()), replica, ids);
        self
    }

    /// The ids of all sessions, those that linger included.
    pub fn session_ids(&self) -> Vec<u64> {
        self.table.ids()
    }

    /// How many sessions wait to be saved.
    pub fn unsaved_count(&self) -> usize {
        self.journal.as_ref().map_or(0, Journal::len)
    }

    /// Whether a session has changes that wait.
    pub fn is_unsaved(&self, session: u64) -> bool {
        self.table.get(session).is_some_and(|entry| entry.lock().progress.is_some())
    }

    /// Takes on the next session to save.
    pub fn next_unsaved(&self) -> Option<Unsaved> {
        self.journal.as_ref()?.unsaved.lock().pop_front()
    }

    /// Takes note that a record has reached the store. Returns whether nothing is left to save.
    pub fn settle(&self, Unsaved { entry, progress, .. }: &Unsaved, record: &Record) -> bool {
        self.table.change(entry, |kept| {
            progress.saved.store(record.change, SeqCst);
            let is_all = record.change == progress.made.load(SeqCst);
            kept.progress.take_if(|own| is_all && Arc::ptr_eq(own, progress));
            is_all
        })
    }

    /// Has a session saved although it has not changed, for a store that has lost it.
    pub fn save_again(&self, session: u64) -> Option<Receipt> {
        let entry = self.table.get(session)?;
        self.save(&entry).inspect(|receipt| self.promise(receipt))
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
        let stored = self.read_record(session, json)?;
        let Some(entry) = self.table.get(session) else {
            self.count_elsewhere(-isize::from(stored.as_ref().is_some_and(|it| it.ended.is_none())));
            stored.map(|stored| self.table.insert(stored));
            return Ok(());
        };
        let to_merge = self.table.change(&entry, |kept| {
            if kept.is_promised() {
                return Some(stored);
            }
            let was_live = kept.ended.is_none();
            kept.replace(stored);
            self.count_elsewhere(isize::from(was_live) - isize::from(kept.ended.is_none()));
            None
        });
        to_merge.into_iter().for_each(|theirs| self.join(session, theirs));
        Ok(())
    }

    /// For a stored version that lacks something of ours. If memory has none, we have ended it.
    pub fn merge(&self, session: u64, json: Option<&[u8]>) -> Result<(), serde_json::Error> {
        match (self.read_record(session, json)?, self.table.get(session)) {
            (theirs, Some(_)) => self.join(session, theirs),
            (Some(theirs), None) => {
                self.table.insert(theirs);
                self.join(session, None);
            }
            (None, None) => {}
        }
        Ok(())
    }

    /// The callbacks of a merge are found as abandoned.
    fn join(&self, session: u64, theirs: Option<Association>) {
        let (Some(entry), round) = (self.table.get(session), self.round(0, false)) else { return };
        let request_context = RequestContext { emergency: true, ..RequestContext::at(round.seconds()) };
        let merge = |ours: &mut Association| ours.merge(theirs, &request_context, &round);
        self.change(&entry, &round, merge, |()| true)
            .1
            .receipts
            .iter()
            .for_each(|receipt| self.promise(receipt));
    }

    fn read_record(&self, id: u64, json: Option<&[u8]>) -> Result<Option<Association>, serde_json::Error> {
        let Some(json) = json else { return Ok(None) };
        let mut stored = Association { id, ..serde_json::from_slice(json)? };
        Queues::of(json)?.into_iter().for_each(|queues| queues.move_into(&mut stored, &self.round(0, false)));
        stored.take_sole_binding();
        Ok(Some(stored))
    }

    /// What moves between memory and the store changes nothing of the population.
    fn count_elsewhere(&self, sessions: isize) {
        self.table.elsewhere.fetch_add(sessions, Relaxed);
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

    /// Leaves a session to the store, unless it is an emergency or at work. Returns whether it is gone.
    pub fn evict(&self, session: u64) -> bool {
        let Some(entry) = self.table.get(session) else { return true };
        self.table.change(&entry, |kept| {
            let is_live = kept.ended.is_none();
            let is_needed = kept.progress.is_some()
                || is_live && kept.class() == Class::Emergency
                || kept.outbox.in_flight.iter().any(|(_, handle)| handle.strong_count() > 0);
            if !is_needed {
                kept.replace(None);
                self.count_elsewhere(is_live.into());
            }
            !is_needed
        })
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
            let is_ours = |it: &Kept| (live.is_some() || it.is_promised()) && it.is_abandoned(own, is_live);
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

impl Kept {
    fn is_promised(&self) -> bool {
        self.progress.as_ref().is_some_and(|progress| progress.is_promised.load(SeqCst))
    }

    fn replace(&mut self, stored: Option<Association>) {
        self.progress.take().inspect(|progress| progress.is_undone.store(true, SeqCst));
        // The store cannot know what this process has in hand.
        let in_flight = std::mem::take(&mut self.outbox).in_flight;
        self.ended.get_or_insert(0);
        self.apps.clear();
        if let Some(stored) = stored {
            self.association = stored;
            self.outbox.in_flight = in_flight;
        }
    }
}
