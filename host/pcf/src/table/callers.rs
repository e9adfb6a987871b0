//! Who has been in an emergency call of late. The emergency session is often gone by the time of a
//! callback, which comes on another.

use std::collections::{BTreeMap, BTreeSet};

use arpeggio_engine::model::Session;
use parking_lot::Mutex;

use crate::session::{Association, Fingerprint, fingerprint};

const MOST: usize = 200_000;
/// In seconds.
const REMEMBERED: u64 = 86_400;

#[derive(Debug, Default)]
pub(crate) struct Callers(Mutex<Inner>);

#[derive(Debug, Default)]
struct Inner {
    times: BTreeMap<Fingerprint, u64>,
    oldest_first: BTreeSet<(u64, Fingerprint)>,
}

impl Callers {
    pub(super) fn note(&self, association: &Association) {
        let Some((time, supi)) = association.emergency_call.zip(association.session.supi.as_ref()) else {
            return;
        };
        let (caller, Inner { times, oldest_first }) = (fingerprint(supi), &mut *self.0.lock());
        let last = times.entry(caller).or_insert(time);
        oldest_first.remove(&(*last, caller));
        *last = time.max(*last);
        oldest_first.insert((*last, caller));
        while let Some(&(oldest, _)) = oldest_first.first()
            && (times.len() > MOST || oldest + REMEMBERED < time)
        {
            oldest_first.pop_first().map(|(_, caller)| times.remove(&caller));
        }
    }

    pub(crate) fn last_call(&self, session: &Session, now: u64) -> Option<u64> {
        let times = &self.0.lock().times;
        let supi = session.supi.as_ref().filter(|_| !times.is_empty())?;
        times.get(&fingerprint(supi)).copied().filter(|&time| now.saturating_sub(time) <= REMEMBERED)
    }
}
