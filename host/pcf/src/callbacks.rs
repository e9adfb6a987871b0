//! Takes the answers to callbacks, and starts those that have waited.

use crate::{
    Callback, Decide, Delivery, Pcf, Peer,
    body::check_uri,
    delivery::{Deleted, Pace, Round},
    message::Effects,
    session::Association,
};

impl<D: Decide> Pcf<D> {
    /// Takes the outcome of a callback at `time`, and returns the callbacks that are due next.
    ///
    /// One that was not accepted is [due](Pcf::due) again later, with whatever holds then.
    pub fn answered(&self, callback: Callback, delivery: Delivery, time: u64) -> Vec<Callback> {
        self.take_answer(&callback, delivery, time).callbacks
    }

    /// The callbacks whose time has come: further tries, and questions about sessions that an SMF
    /// may have forgotten. Call it every second. Otherwise further tries go with later replies.
    pub fn due(&self, time: u64) -> Vec<Callback> {
        let retries = std::iter::from_fn(|| self.next_due(time, false)).take(1024);
        self.tidy(time).into_iter().chain(retries).flat_map(|effects| effects.callbacks).collect()
    }
}

#[doc(hidden)]
impl<D: Decide> Pcf<D> {
    /// Makes it leave gaps, and hold back what a peer cannot take now.
    #[must_use]
    pub fn paced(mut self, pace: Pace) -> Self {
        self.post.pace = Some(pace);
        self
    }

    /// [`Pcf::answered`], in a form that can be repeated after it has been undone.
    pub fn take_answer(&self, callback: &Callback, delivery: Delivery, time: u64) -> Effects {
        let round = self.round(time, false);
        self.table.schedule.note(callback, delivery, round.now);
        let Some(entry) = self.table.get(callback.session) else { return Effects::default() };
        let mut deleted = None;
        let finish = |association: &mut Association| {
            let moved_to = callback.moved_to.as_deref().filter(|uri| self.may_call_back(uri));
            let has_moved = match (callback.peer, moved_to) {
                (Peer::Smf, Some(uri)) => association.follow_smf(callback, uri),
                (Peer::Af, Some(uri)) => association.follow_af(callback, uri),
                _ => false,
            };
            let failure = delivery.is_trouble().then(|| delivery.retry_after());
            let was_awaited = match &callback.step {
                Some(step) => association.smf_answered(callback, step, delivery, &round),
                None => association.outbox.af.answered(callback.turn, failure, round.now),
            };
            match (callback.peer, delivery) {
                (Peer::Smf, Delivery::Answered(200, body)) if was_awaited => {
                    let is_overtaken = association.revision != callback.revision;
                    self.take_camping_report(association, body, is_overtaken, &round);
                }
                (Peer::Bsf, _) if was_awaited => {
                    deleted = association.bsf_answered(callback, delivery);
                    if let Some(deleted) = &deleted {
                        association.note_deleted_binding(deleted);
                    }
                }
                _ => {}
            }
            was_awaited || has_moved
        };
        let (_, mut effects) = self.change(&entry, &round, finish, |&has_changed| has_changed);
        if let Some(deleted) = deleted {
            effects.extend(self.renew_bindings(&deleted, callback.session, &round));
        }
        effects
    }

    fn may_call_back(&self, uri: &str) -> bool {
        check_uri("", uri).is_ok() && self.config.callback_hosts.allows(uri)
    }

    /// Has the address's other holders register again, if the binding that `session` has deleted was
    /// theirs too.
    fn renew_bindings(&self, deleted: &Deleted, session: u64, round: &Round) -> Effects {
        let mut effects = Effects::default();
        for holder in self.table.holders(deleted.address.addr()) {
            let note = |other: &mut Association| other.id != session && other.note_deleted_binding(deleted);
            effects.extend(self.change(&holder, round, note, |&matters| matters).1);
        }
        effects
    }

    /// Starts the callbacks of the next session that has waited long enough.
    pub fn next_due(&self, time: u64, only_emergencies: bool) -> Option<Effects> {
        let round = self.round(time, false);
        let entry = self.table.get(self.table.schedule.next(round.now, only_emergencies)?)?;
        Some(self.change(&entry, &round, |_| (), |()| true).1)
    }

    /// In how many milliseconds [`Pcf::next_due`] has something, as things stand.
    pub fn wait_ms(&self, time: u64, only_emergencies: bool) -> Option<u64> {
        let now = self.round(time, false).now;
        Some(self.table.schedule.next_time(only_emergencies)?.saturating_sub(now))
    }

    /// Whether something has begun to wait since the last call, so that a timer may be too late.
    pub fn has_new_waits(&self) -> bool {
        self.table.schedule.take_news()
    }

    /// How many callbacks wait or are on their way: about emergencies, and others.
    pub fn undelivered(&self) -> (usize, usize) {
        self.table.schedule.len()
    }
}
