//! What a session's SMF has, as far as we know.

use arpeggio_engine::model::Arp;
use arpeggio_sbi::Filter;
use serde::{Deserialize, Serialize};

use super::{Round, Turn, lane::Lane};
use crate::{
    association::Association,
    is_default,
    request::Class,
    rules::{Changes, DefaultFlow, Rule},
};

/// The longest that a refused rule is put off, in milliseconds.
const MAX_DEFERRAL: u64 = 4_000;
/// What the RAN is given beyond the gap, in milliseconds.
const MAX_SETTLING: u64 = 400;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ToSmf {
    pub(super) lane: Lane,
    /// `None` while the SMF has just what is wanted, which is nearly always.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) pending: Option<Box<Pending>>,
    /// What there is to remember of its rules even then.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    footprints: Vec<(u32, Footprint)>,
    /// Until then, the RAN may still be at work on the last install or change.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) unsettled_until: u64,
}

/// An SMF that is behind.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Pending {
    /// `None` if it is not known.
    pub(super) default_flow: Option<DefaultFlow>,
    pub(super) held: Vec<Held>,
    /// What the try that is on its way says.
    pub(super) sent: Option<Step>,
    pub(super) deferred: Vec<Deferral>,
    pub(super) terminate: bool,
    pub(super) question: bool,
    /// The best message priority among the causes.
    priority: Option<u8>,
    /// Answers in a row that were a bare 404.
    pub(super) not_found: u32,
    /// When it fell behind or last answered, in seconds. 0 until the next dispatch.
    since: u64,
}

/// A rule at the SMF.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Held {
    pub(super) rule: Rule,
    pub(super) state: State,
    pub(super) footprint: Footprint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum State {
    Confirmed,
    /// It is there, in this version or another.
    MaybeChanged,
    /// It may be there or not.
    Maybe,
    /// It is gone, but its QoS and other data are not.
    Lost,
}

/// What Open5GS has made of a rule, without telling.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Footprint {
    /// Filters of other versions, which it keeps.
    pub(super) other_filters: Vec<Filter>,
    /// It came when the SMF was at its capacity, and may have been dropped.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) is_surplus: bool,
    /// Its last version may have brought no new filter. From then on, its QoS is looked at only if
    /// a rate changes.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) is_numb: bool,
    /// The ARP and the nudge of the last version, if that got no answer.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) tried: Option<(Arp, u8)>,
}

/// A rule that was refused for now.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Deferral {
    pub(super) number: u32,
    refusals: u32,
    pub(super) until: u64,
}

/// One notification.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    Update(Changes),
    Terminate,
    /// Says nothing, to learn whether the SMF still has the session.
    Question,
}

impl ToSmf {
    pub(crate) fn held_rules(&self) -> impl Iterator<Item = &Rule> {
        self.pending.iter().flat_map(|pending| &pending.held).map(|held| &held.rule)
    }

    pub(super) fn busy_lane(&self) -> Option<&Lane> {
        self.pending.as_ref().map(|_| &self.lane)
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.pending.is_some()
    }

    pub(crate) fn is_sending(&self) -> bool {
        self.lane.turn.is_some()
    }

    pub(crate) fn is_questioned(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.question)
    }

    /// Since when it has been behind without a word, in seconds.
    pub(crate) fn silent_since(&self) -> Option<u64> {
        self.pending.as_ref().map(|pending| pending.since).filter(|&since| since > 0)
    }

    /// The next notification has at least this message priority.
    pub(crate) fn raise_priority(&mut self, priority: Option<u8>) {
        self.edit(|pending| pending.priority = pending.priority.into_iter().chain(priority).min());
    }

    pub(crate) fn terminate(&mut self) {
        self.edit(|pending| pending.terminate = true);
    }

    /// For what the SMF is told in some other way than by a notification.
    pub(crate) fn confirm(&mut self, told: &Changes, round: &Round) {
        self.edit(|pending| pending.confirm(told, round.capacity()));
    }

    /// For what it may or may not have been told.
    pub(crate) fn doubt(&mut self, told: &Changes, round: &Round) {
        self.edit(|pending| pending.doubt(told, round.capacity()));
    }

    fn edit(&mut self, edit: impl FnOnce(&mut Pending)) {
        self.pending.as_deref_mut().map(edit);
    }

    /// The SMF has had its last word on `step`. Any answer shows that it has the session.
    pub(super) fn was_heard(&mut self, step: &Step) {
        self.lane.retry = None;
        self.edit(|pending| {
            (pending.question, pending.since) = (false, 0);
            pending.terminate &= !matches!(step, Step::Terminate);
        });
    }

    /// Starts the gap after a notification.
    pub(super) fn rest(&mut self, sent: &Changes, round: &Round) {
        self.lane.quiet_until = round.now.saturating_add(round.gap());
        let settling = sent.provided().next().map(|_| round.gap().saturating_mul(4).min(MAX_SETTLING));
        self.unsettled_until = settling.map_or(0, |settling| self.lane.quiet_until.saturating_add(settling));
    }

    pub(super) fn give_up_try(&mut self, round: &Round) {
        let sent = self.pending.as_mut().and_then(|pending| pending.sent.take());
        let sent = if let Some(Step::Update(sent)) = sent { sent } else { Changes::default() };
        if self.lane.turn.take().is_some() {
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
        smf.pending =
            Some(Box::new(Pending { default_flow: Some(wanted.default_flow), held, ..Pending::default() }));
        false
    }

    /// For a notification that no peer's request has caused, and so could come on the heels of
    /// the answer to the SMF's own. Open5GS aborts on one while it sets the session up.
    pub(crate) fn leave_gap_after_answer(&mut self, round: &Round) {
        if round.seconds().abs_diff(self.heard) <= 1 {
            let lane = &mut self.outbox.smf.lane;
            lane.quiet_until = lane.quiet_until.max(round.now.saturating_add(round.gap()));
        }
    }

    /// Finds out whether the SMF still has the session.
    pub(crate) fn question(&mut self, round: &Round) {
        self.leave_gap_after_answer(round);
        self.heard = round.seconds();
        self.outbox.smf.edit(|pending| pending.question = true);
    }

    /// For an SMF that has just what is wanted.
    pub(crate) fn close_outbox(&mut self) {
        let smf = &mut self.outbox.smf;
        let held = smf.pending.take().into_iter().flat_map(|pending| pending.held);
        let remarkable = held.filter(|held| held.footprint != Footprint::default());
        smf.footprints.extend(remarkable.map(|held| (held.rule.number, held.footprint)));
        smf.footprints.shrink_to_fit();
        smf.lane = Lane { quiet_until: smf.lane.quiet_until, ..Lane::default() };
    }

    /// The next notification with its message priority, if there is one and it may go now.
    pub(super) fn start_step(&mut self, round: &Round) -> Option<(Turn, Step, Option<u8>)> {
        if self.outbox.smf.lane.turn.is_some() {
            return None;
        }
        let emergency = self.class() == Class::Emergency;
        self.adapt_changes();
        let smf = &mut self.outbox.smf;
        smf.unsettled_until = smf.unsettled_until.min(round.now.saturating_add(round.gap() + MAX_SETTLING));
        let pending = self.outbox.smf.pending.as_deref_mut()?;
        // An emergency call has come since the policy rejected the session.
        pending.terminate &= !emergency;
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
        let ToSmf { lane, pending, .. } = &mut self.outbox.smf;
        lane.idle_until = if time > round.now { time } else { 0 };
        let (turn, pending) = (round.start(lane, &self.notification_uri, emergency)?, pending.as_mut()?);
        pending.sent = Some(step.clone());
        let priority = pending.priority;
        // One that only makes room for a while comes back under a new id.
        if let Step::Update(changes) = &step {
            changes.removed.iter().for_each(|rule| self.renew_rule(rule.number));
        }
        Some((turn, step, priority))
    }
}

impl Held {
    /// Whether it takes up part of the SMF's capacity.
    pub(super) fn has_seat(&self) -> bool {
        self.state != State::Lost && !self.footprint.is_surplus
    }

    pub(super) fn is_sure(&self) -> bool {
        matches!(self.state, State::Confirmed | State::MaybeChanged) && self.has_seat()
    }

    pub(super) fn gains_filters(&self, version: &Rule) -> bool {
        let is_known =
            |filter| self.rule.spec.filters.contains(filter) || self.footprint.other_filters.contains(filter);
        !version.spec.filters.iter().all(is_known)
    }

    /// Every filter that Open5GS has for it once it has had `version` too.
    pub(super) fn filters_with(&self, version: &Rule) -> Vec<Filter> {
        let mut filters = self.footprint.other_filters.clone();
        for filter in self.rule.spec.filters.iter().chain(&version.spec.filters) {
            filters.extend(Some(*filter).filter(|filter| !filters.contains(filter)));
        }
        filters
    }
}

impl Pending {
    pub(super) fn find(&self, number: u32) -> Option<&Held> {
        self.held.iter().find(|held| held.rule.number == number)
    }

    pub(super) fn find_mut(&mut self, number: u32) -> Option<&mut Held> {
        self.held.iter_mut().find(|held| held.rule.number == number)
    }

    pub(super) fn free_seats(&self, capacity: usize) -> usize {
        capacity.saturating_sub(self.held.iter().filter(|held| held.has_seat()).count())
    }

    pub(super) fn confirm(&mut self, told: &Changes, capacity: usize) {
        self.default_flow = told.default_flow.or(self.default_flow);
        self.held.retain(|held| told.withdrawn().all(|rule| rule.number != held.rule.number));
        self.deferred
            .retain(|it| told.provided().chain(told.withdrawn()).all(|rule| rule.number != it.number));
        told.provided().for_each(|rule| self.hold(rule, State::Confirmed, capacity));
        // Open5GS goes through the rules of the notification before.
        if told.default_flow.is_some() && told.provided().chain(told.withdrawn()).next().is_none() {
            self.held.iter_mut().for_each(|held| held.footprint.is_numb = true);
        }
    }

    pub(super) fn doubt(&mut self, told: &Changes, capacity: usize) {
        self.default_flow.take_if(|_| told.default_flow.is_some());
        told.added.iter().for_each(|rule| self.hold(rule, State::Maybe, capacity));
        told.modified.iter().for_each(|rule| self.hold(rule, State::MaybeChanged, capacity));
        for (rules, state) in [(&told.removed, State::Maybe), (&told.lost, State::Lost)] {
            rules.iter().for_each(|rule| self.hold(rule, state, capacity));
        }
    }

    /// The SMF has been sent this version of a rule.
    pub(super) fn hold(&mut self, rule: &Rule, state: State, capacity: usize) {
        let is_full = self.free_seats(capacity) == 0;
        let tried = (state != State::Confirmed).then_some((rule.spec.arp, rule.nudge));
        let Some(held) = self.find_mut(rule.number) else {
            let footprint = Footprint { is_surplus: is_full, tried, ..Footprint::default() };
            return self.held.push(Held { rule: rule.clone(), state, footprint });
        };
        let is_numb =
            state != State::Confirmed || held.state != State::Confirmed || !held.gains_filters(rule);
        let mut other_filters = held.filters_with(rule);
        // A refusal falls back on the last version that is sure.
        if state != State::MaybeChanged {
            held.rule = rule.clone();
        }
        other_filters.retain(|filter| !held.rule.spec.filters.contains(filter));
        held.footprint = Footprint { other_filters, is_surplus: is_full && !held.has_seat(), is_numb, tried };
        if state != State::MaybeChanged || held.state == State::Confirmed {
            held.state = state;
        }
    }

    /// How often the rules of `sent` have been refused for now.
    pub(super) fn refusals(&self, sent: &Changes) -> u32 {
        let is_sent = |number| sent.provided().chain(sent.withdrawn()).any(|rule| rule.number == number);
        self.deferred.iter().filter(|it| is_sent(it.number)).map(|it| it.refusals).max().unwrap_or(0)
    }

    pub(super) fn defer(&mut self, sent: &Changes, until: u64) {
        for rule in sent.provided().chain(sent.withdrawn()) {
            self.defer_rule(rule.number, until);
        }
    }

    /// Returns whether that is the first time in a row.
    pub(super) fn defer_rule(&mut self, number: u32, until: u64) -> bool {
        let earlier = self.deferred.extract_if(.., |deferral| deferral.number == number).next();
        let refusals = earlier.map_or(0, |deferral| deferral.refusals);
        self.deferred.push(Deferral { number, refusals: refusals.saturating_add(1), until });
        refusals == 0
    }
}
