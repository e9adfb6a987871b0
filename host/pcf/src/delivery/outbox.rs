//! Keeps track of what a session's SMF has, and starts its next notification.

use super::Round;
use crate::session::*;

/// The longest that a refused rule is put off, in milliseconds.
const MAX_DEFERRAL: u64 = 4_000;
/// What the RAN is given beyond the gap, in milliseconds.
const MAX_SETTLING: u64 = 400;

impl ToSmf {
    /// For what the SMF is told in some other way than by a notification.
    pub(crate) fn confirm(&mut self, told: &Changes, round: &Round) {
        self.edit(|pending| pending.confirm(told, round.capacity()));
    }

    /// For what it may or may not have been told.
    pub(crate) fn doubt(&mut self, told: &Changes, round: &Round) {
        self.edit(|pending| pending.doubt(told, round.capacity()));
    }

    /// Starts the gap after a notification.
    pub(crate) fn rest(&mut self, sent: &Changes, round: &Round) {
        self.queue.quiet_until = round.now.saturating_add(round.gap());
        let settling = sent.provided().next().map(|_| round.gap().saturating_mul(4).min(MAX_SETTLING));
        let until = settling.map(|settling| self.queue.quiet_until.saturating_add(settling));
        self.unsettled_until = until.unwrap_or(self.unsettled_until);
    }

    pub(crate) fn give_up_try(&mut self, round: &Round) {
        let sent = self.pending.as_mut().and_then(|pending| pending.sent.take());
        let sent = if let Some(Step::Update(sent)) = sent { sent } else { Changes::default() };
        if self.queue.turn.take().is_some() {
            self.rest(&sent, round);
            self.doubt(&sent, round);
        }
    }
}

impl Association {
    /// Notes what the SMF has, before a procedure changes what it should have. Returns whether it
    /// was behind already.
    pub(crate) fn open_outbox(&mut self) -> bool {
        if self.outbox.smf.pending.is_some() || self.ended.is_some() {
            return true;
        }
        let (wanted, smf) = (self.wanted(), &mut self.outbox.smf);
        let held = |rule: Rule| {
            let footprint = smf.footprints.extract_if(.., |(number, _)| *number == rule.number).next();
            Held { rule, state: State::Confirmed, footprint: footprint.unwrap_or_default().1 }
        };
        let held = wanted.rules.into_iter().map(held).collect();
        let (default_flow, armed) = (Some(wanted.default_flow), wanted.armed);
        smf.pending = Some(Box::new(Pending { default_flow, armed, held, ..Pending::default() }));
        false
    }

    /// For a notification that no peer's request has caused, and so could come on the heels of
    /// the answer to the SMF's own. Open5GS aborts on one while it sets the session up.
    pub(crate) fn leave_gap_after_answer(&mut self, round: &Round) {
        if round.seconds().abs_diff(self.heard) <= 1 {
            let queue = &mut self.outbox.smf.queue;
            queue.quiet_until = queue.quiet_until.max(round.now.saturating_add(round.gap()));
        }
    }

    /// Finds out whether the SMF still has the session.
    pub(crate) fn question(&mut self, round: &Round) {
        self.leave_gap_after_answer(round);
        self.heard = round.seconds();
        self.outbox.smf.question();
    }

    /// For an SMF that has just what is wanted.
    pub(crate) fn close_outbox(&mut self) {
        let smf = &mut self.outbox.smf;
        let held = smf.pending.take().into_iter().flat_map(|pending| pending.held);
        let remarkable = held.filter(|held| held.footprint != Footprint::default());
        smf.footprints.extend(remarkable.map(|held| (held.rule.number, held.footprint)));
        smf.footprints.shrink_to_fit();
        smf.queue = SendQueue { quiet_until: smf.queue.quiet_until, ..SendQueue::default() };
    }

    /// The next notification with its message priority, if there is one and it may go now.
    pub(crate) fn start_step(&mut self, round: &Round) -> Option<(Turn, Step, Option<u8>)> {
        if self.outbox.smf.queue.turn.is_some() {
            return None;
        }
        let (emergency, has_call) = (self.class() == Class::Emergency, self.has_emergency_call(None));
        self.adapt_changes();
        let smf = &mut self.outbox.smf;
        smf.unsettled_until = smf.unsettled_until.min(round.now.saturating_add(round.gap() + MAX_SETTLING));
        let pending = self.outbox.smf.pending.as_deref_mut()?;
        // An emergency call has come since the policy rejected the session.
        pending.terminate &= !emergency;
        pending.restore_pcscf &= !has_call;
        pending.since = if pending.since == 0 { round.seconds() } else { pending.since };
        let latest = if round.is_last_chance { round.now } else { round.now.saturating_add(MAX_DEFERRAL) };
        pending.deferred.iter_mut().for_each(|deferral| deferral.until = deferral.until.min(latest));

        let mut times: Vec<u64> = pending.deferred.iter().map(|deferral| deferral.until).collect();
        times.push(self.outbox.smf.unsettled_until);
        times.retain(|&time| time > round.now);
        times.sort_unstable();
        let step_at = |time| Some((time, self.next_step(time, round.capacity())?));
        let Some((time, step)) = [round.now].into_iter().chain(times).find_map(step_at) else {
            self.close_outbox();
            return None;
        };
        let ToSmf { queue, pending, .. } = &mut self.outbox.smf;
        queue.idle_until = if time > round.now { time } else { 0 };
        let (turn, pending) = (round.start(queue, &self.notification_uri, emergency)?, pending.as_mut()?);
        pending.sent = Some(step.clone());
        pending.is_question_newer = false;
        let priority = pending.priority;
        // One that only makes room for a while comes back under a new id.
        if let Step::Update(changes) = &step {
            changes.removed.iter().for_each(|rule| self.renew_rule(rule.number));
        }
        Some((turn, step, priority))
    }
}
