//! What a session's SMF has, as far as we know.

use arpeggio_engine::model::Arp;
use arpeggio_sbi::Filter;
use serde::{Deserialize, Serialize};

use super::{Changes, DefaultFlow, Events, Rule, SendQueue, is_default};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ToSmf {
    #[serde(rename = "lane")]
    pub(crate) queue: SendQueue,
    /// `None` while the SMF has just what is wanted, which is nearly always.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) pending: Option<Box<Pending>>,
    /// What there is to remember of its rules even then.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) footprints: Vec<(u32, Footprint)>,
    /// Until then, the RAN may still be at work on the last install or change.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) unsettled_until: u64,
}

/// An SMF that is behind.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Pending {
    /// `None` if it is not known.
    pub(crate) default_flow: Option<DefaultFlow>,
    pub(crate) armed: Events,
    pub(crate) held: Vec<Held>,
    /// What the try that is on its way says.
    pub(crate) sent: Option<Step>,
    pub(crate) deferred: Vec<Deferral>,
    pub(crate) terminate: bool,
    /// It is to show whether it still has the session.
    pub(crate) question: bool,
    /// The try that is on its way left before that question arose, so its answer does not settle it.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) is_question_newer: bool,
    /// That question casts no doubt on the session.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) is_question_routine: bool,
    pub(crate) restore_pcscf: bool,
    /// The best message priority among the causes.
    pub(crate) priority: Option<u8>,
    /// Answers in a row that could mean that it has forgotten the session.
    pub(crate) not_found: u32,
    /// When it fell behind or last answered, in seconds. 0 until the next dispatch.
    pub(crate) since: u64,
}

/// A rule at the SMF.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Held {
    pub(crate) rule: Rule,
    pub(crate) state: State,
    pub(crate) footprint: Footprint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum State {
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
pub(crate) struct Footprint {
    /// Filters of other versions, which it keeps.
    pub(crate) other_filters: Vec<Filter>,
    /// It came when the SMF was at its capacity, and may have been dropped.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) is_surplus: bool,
    /// Its last version may have brought no new filter. From then on, its QoS is looked at only if
    /// a rate changes.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) is_numb: bool,
    /// The ARP and the nudge of the last version, if that got no answer.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) tried: Option<(Arp, u8)>,
}

/// A rule that was refused for now.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Deferral {
    pub(crate) number: u32,
    refusals: u32,
    pub(crate) until: u64,
    /// Its application function has been told that it has failed.
    #[serde(default, skip_serializing_if = "is_default")]
    is_reported: bool,
}

/// One notification.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    Update(Changes),
    Terminate,
    /// Says nothing, to learn whether the SMF still has the session.
    Question,
    /// TS 29.512 4.2.3.18
    RestorePcscf,
}

impl ToSmf {
    pub(crate) fn held_rules(&self) -> impl Iterator<Item = &Rule> {
        self.pending.iter().flat_map(|pending| &pending.held).map(|held| &held.rule)
    }

    pub(crate) fn busy_queue(&self) -> Option<&SendQueue> {
        self.pending.as_ref().map(|_| &self.queue)
    }

    pub(crate) fn is_sending(&self) -> bool {
        self.queue.turn.is_some()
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

    /// Whether there is a reason to think that it has forgotten the session, and it has yet to say.
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.question && !pending.is_question_routine)
    }

    /// Has the SMF show whether it still has the session, by its answer to the next notification. The
    /// session is in doubt until then.
    pub(crate) fn question(&mut self) {
        self.check();
        self.edit(|pending| pending.is_question_routine = false);
    }

    /// As [`ToSmf::question`], but without a reason for doubt.
    pub(crate) fn check(&mut self) {
        self.edit(|pending| {
            pending.is_question_routine |= !pending.question;
            pending.question = true;
            pending.is_question_newer = true;
        });
    }

    pub(crate) fn terminate(&mut self) {
        self.edit(|pending| pending.terminate = true);
    }

    pub(crate) fn edit(&mut self, edit: impl FnOnce(&mut Pending)) {
        self.pending.as_deref_mut().map(edit);
    }

    /// The SMF has had its last word on `step`. Any answer shows that it has the session.
    pub(crate) fn was_heard(&mut self, step: &Step) {
        self.queue.retry = None;
        self.edit(|pending| {
            pending.question &= pending.is_question_newer;
            pending.since = 0;
            pending.terminate &= !matches!(step, Step::Terminate);
            pending.restore_pcscf &= !matches!(step, Step::RestorePcscf);
        });
    }
}

impl Held {
    /// Whether it takes up part of the SMF's capacity.
    pub(crate) fn has_seat(&self) -> bool {
        self.state != State::Lost && !self.footprint.is_surplus
    }

    pub(crate) fn is_sure(&self) -> bool {
        matches!(self.state, State::Confirmed | State::MaybeChanged) && self.has_seat()
    }

    pub(crate) fn gains_filters(&self, version: &Rule) -> bool {
        let is_known =
            |filter| self.rule.spec.filters.contains(filter) || self.footprint.other_filters.contains(filter);
        !version.spec.filters.iter().all(is_known)
    }

    /// Every filter that Open5GS has for it once it has had `version` too.
    pub(crate) fn filters_with(&self, version: &Rule) -> Vec<Filter> {
        let mut filters = self.footprint.other_filters.clone();
        for filter in self.rule.spec.filters.iter().chain(&version.spec.filters) {
            filters.extend(Some(*filter).filter(|filter| !filters.contains(filter)));
        }
        filters
    }
}

impl Pending {
    pub(crate) fn find(&self, number: u32) -> Option<&Held> {
        self.held.iter().find(|held| held.rule.number == number)
    }

    pub(crate) fn find_mut(&mut self, number: u32) -> Option<&mut Held> {
        self.held.iter_mut().find(|held| held.rule.number == number)
    }

    pub(crate) fn free_seats(&self, capacity: usize) -> usize {
        capacity.saturating_sub(self.held.iter().filter(|held| held.has_seat()).count())
    }

    pub(crate) fn confirm(&mut self, told: &Changes, capacity: usize) {
        self.default_flow = told.default_flow.or(self.default_flow);
        self.armed = told.armed.unwrap_or(self.armed);
        self.held.retain(|held| told.withdrawn().all(|rule| rule.number != held.rule.number));
        self.deferred
            .retain(|it| told.provided().chain(told.withdrawn()).all(|rule| rule.number != it.number));
        told.provided().for_each(|rule| self.hold(rule, State::Confirmed, capacity));
        // Open5GS goes through the rules of the notification before.
        if told.default_flow.is_some() && told.provided().chain(told.withdrawn()).next().is_none() {
            self.held.iter_mut().for_each(|held| held.footprint.is_numb = true);
        }
    }

    pub(crate) fn doubt(&mut self, told: &Changes, capacity: usize) {
        self.default_flow.take_if(|_| told.default_flow.is_some());
        self.armed = told.armed.map_or(self.armed, |_| Events::UNKNOWN);
        told.added.iter().for_each(|rule| self.hold(rule, State::Maybe, capacity));
        told.modified.iter().for_each(|rule| self.hold(rule, State::MaybeChanged, capacity));
        for (rules, state) in [(&told.removed, State::Maybe), (&told.lost, State::Lost)] {
            rules.iter().for_each(|rule| self.hold(rule, state, capacity));
        }
    }

    /// The SMF has been sent this version of a rule.
    pub(crate) fn hold(&mut self, rule: &Rule, state: State, capacity: usize) {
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
    pub(crate) fn refusals(&self, sent: &Changes) -> u32 {
        let is_sent = |number| sent.provided().chain(sent.withdrawn()).any(|rule| rule.number == number);
        self.deferred.iter().filter(|it| is_sent(it.number)).map(|it| it.refusals).max().unwrap_or(0)
    }

    pub(crate) fn defer(&mut self, sent: &Changes, until: u64) {
        for rule in sent.provided().chain(sent.withdrawn()) {
            self.defer_rule(rule.number, until);
        }
    }

    pub(crate) fn defer_rule(&mut self, number: u32, until: u64) {
        match self.deferred.iter_mut().find(|deferral| deferral.number == number) {
            Some(deferral) => {
                deferral.refusals = deferral.refusals.saturating_add(1);
                deferral.until = until;
            }
            None => self.deferred.push(Deferral { number, refusals: 1, until, is_reported: false }),
        }
    }

    /// Notes that a rule's failure is reported to its application function. Returns whether that is
    /// news, which it is only once while the rule is being tried again.
    pub(crate) fn note_reported(&mut self, number: u32) -> bool {
        let deferral = self.deferred.iter_mut().find(|deferral| deferral.number == number);
        deferral.is_none_or(|deferral| !std::mem::replace(&mut deferral.is_reported, true))
    }
}
