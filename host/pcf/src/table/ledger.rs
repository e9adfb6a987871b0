//! Which changes a store has yet to get.

use std::{
    collections::VecDeque,
    ops::{Deref, DerefMut},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;

use crate::session::{Association, Class};

pub(crate) type Entry = Arc<Mutex<Kept>>;

/// A session in the table.
#[derive(Debug)]
pub(crate) struct Kept {
    pub(crate) association: Association,
    /// While the store lags behind.
    pub(crate) progress: Option<Arc<Progress>>,
}

/// Follows one change to one session into the store.
#[derive(Clone, Debug)]
pub struct Receipt {
    pub(crate) progress: Arc<Progress>,
    pub(crate) change: u64,
    pub(crate) emergency: bool,
}

/// A session's changes since it last matched the store. Written only under the session's lock.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    pub(crate) session: u64,
    pub(crate) made: AtomicU64,
    pub(crate) saved: AtomicU64,
    pub(crate) is_undone: AtomicBool,
    /// One of them was acknowledged from memory, so no other replica's version may undo it.
    pub(crate) is_promised: AtomicBool,
}

/// A session whose changes somebody has to save, until they are saved or undone.
#[derive(Debug)]
pub struct Unsaved {
    pub(crate) entry: Entry,
    pub(crate) progress: Arc<Progress>,
    _counted: Arc<()>,
}

#[derive(Debug, Default)]
pub(crate) struct Journal {
    /// The longest waiting first.
    pub(crate) unsaved: Mutex<VecDeque<Unsaved>>,
    /// Each [`Unsaved`] holds it.
    count: Arc<()>,
}

impl Receipt {
    /// The id of the session that has changed.
    pub fn session(&self) -> u64 {
        self.progress.session
    }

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

impl Journal {
    pub(crate) fn note(&self, entry: &Entry, kept: &mut Kept, was_emergency: bool) -> Receipt {
        let (session, emergency) = (kept.id, was_emergency || kept.class() == Class::Emergency);
        let progress = kept.progress.get_or_insert_with(|| {
            let progress = Arc::new(Progress { session, ..Progress::default() });
            let unsaved =
                Unsaved { entry: entry.clone(), progress: progress.clone(), _counted: self.count.clone() };
            self.unsaved.lock().push_back(unsaved);
            progress
        });
        Receipt { change: progress.made.fetch_add(1, SeqCst) + 1, progress: progress.clone(), emergency }
    }

    pub(crate) fn len(&self) -> usize {
        Arc::strong_count(&self.count) - 1
    }
}

impl Deref for Kept {
    type Target = Association;

    fn deref(&self) -> &Association {
        &self.association
    }
}

impl DerefMut for Kept {
    fn deref_mut(&mut self) -> &mut Association {
        &mut self.association
    }
}
