//! Takes the answers to callbacks, and starts those that have waited.

use crate::{Callback, Decide, Delivery, Pcf, Peer, delivery::Pace, message::Effects, session::Association};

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
        let finish = |association: &mut Association| {
            let failure = delivery.is_trouble().then(|| delivery.retry_after());
            let was_awaited = match &callback.step {
                Some(step) => association.smf_answered(callback, step, delivery, &round),
                None => association.outbox.af.answered(callback.turn, failure, round.now),
            };
            match (callback.peer, delivery) {
                (Peer::Smf, Delivery::Answered(200, body)) if was_awaited => {
                    self.take_camping_report(association, body, &round);
                }
                (Peer::Bsf, _) if was_awaited && failure.is_none() => association.bsf_answered(delivery),
                _ => {}
            }
            was_awaited
        };
        self.change(&entry, &round, finish, |&has_changed| has_changed).1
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
