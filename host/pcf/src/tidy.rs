//! Finds the sessions that an SMF has forgotten, and will never delete.
//!
//! A session is asked about, and ended only on the SMF's word, so a wrong suspicion costs no call.

use crate::{Decide, Pcf, delivery::Round, message::Effects, session::*, table::Entry};

/// In seconds: one walk over all sessions, the silence after which one is asked about, and the
/// time after which an SMF that never answers is taken to be gone.
const WALK: u64 = 3_600;
const IDLE: u64 = 6 * WALK;
const GONE: u64 = 24 * WALK;
/// Of an SMF that has restarted, in one call.
const BATCH: usize = 256;

impl<D: Decide> Pcf<D> {
    /// Does the share of the work that is due at `time`.
    #[doc(hidden)]
    pub fn tidy(&self, time: u64) -> Vec<Effects> {
        let (round, mut effects) = (self.round(time, false), Vec::new());
        for (entry, run) in std::iter::from_fn(|| self.table.next_outlived()).take(BATCH) {
            let question = |association: &mut Association| {
                association.smf_run = Some(run);
                association.question(&round);
            };
            effects.push(self.change(&entry, &round, question, |()| true).1);
        }
        effects.extend(self.walk_on(time).iter().filter_map(|entry| self.look_at(entry, &round)));
        effects
    }

    /// Whether a session that was last `heard` of then, from this run of its SMF, is to be asked about.
    pub(crate) fn is_stale(&self, heard: u64, run: Option<SmfRun>, time: u64) -> bool {
        time.saturating_sub(heard) > IDLE || self.later_run(run).is_some()
    }

    fn later_run(&self, run: Option<SmfRun>) -> Option<SmfRun> {
        self.table.latest_run(run?.smf).filter(|&latest| Some(latest) > run)
    }

    fn walk_on(&self, time: u64) -> Vec<Entry> {
        let mut walk = self.walk.lock();
        let seconds = walk.time.replace(time).map_or(0, |last| time.saturating_sub(last).min(WALK));
        let share = (self.table.len() as u64).saturating_mul(seconds).div_ceil(WALK);
        let next = |_| {
            let (id, entry) = self.table.after(walk.after).or_else(|| self.table.after(0))?;
            walk.after = id;
            Some(entry)
        };
        (0..share).map_while(next).collect()
    }

    pub(crate) fn look_at(&self, entry: &Entry, round: &Round) -> Option<Effects> {
        let now = round.seconds();
        let look = |association: &mut Association| {
            // Release 1 kept no such time.
            if association.heard == 0 {
                association.heard = now;
                return true;
            }
            let is_live = association.ended.is_none();
            match association.outbox.smf.silent_since() {
                Some(since) if now.saturating_sub(since) > GONE => association.end(&RequestContext::at(now)),
                None if is_live && self.is_stale(association.heard, association.smf_run, now) => {
                    association.smf_run = self.later_run(association.smf_run).or(association.smf_run);
                    association.question(round);
                }
                _ => {
                    let has_given_up = association.outbox.af.give_up(now);
                    let lacks_binding = association.retry_bindings(round);
                    return has_given_up || lacks_binding;
                }
            }
            true
        };
        let (has_changed, effects) = self.change(entry, round, look, |&has_changed| has_changed);
        has_changed.then_some(effects)
    }

    /// Within one address domain the newest holder of an address has it, so the others are asked about.
    pub(crate) fn question_earlier_holders(&self, entry: &Entry, round: &Round) -> Effects {
        let (id, addresses) = {
            let association = entry.lock();
            (association.id, association.addresses.clone())
        };
        let mut effects = Effects::default();
        for other in addresses.prefixes().flat_map(|prefix| self.table.find_last(&Key::Prefix(prefix), id)) {
            let question = |other: &mut Association| {
                let domains = other.addresses.domain.as_ref().zip(addresses.domain.as_ref());
                if domains.is_some_and(|(theirs, ours)| theirs != ours) || other.ended.is_some() {
                    return false;
                }
                other.question(round);
                true
            };
            effects.extend(self.change(&other, round, question, |&is_suspect| is_suspect).1);
        }
        effects
    }
}
