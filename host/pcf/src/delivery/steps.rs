//! Cuts the difference between wanted and confirmed into steps that real SMFs can follow.
//!
//! Open5GS sets these rules, and they do no other SMF harm:
//! - A notification holds one kind of step: installs, changes or removals.
//!   Changes that bring new filters are a kind of their own.
//! - A changed rule keeps its old filters too, and any past the limit are dropped.
//! - A rule's new ARP is overlooked, unless its last version brought a filter or a rate changes too.
//! - A session's fourth rule is dropped.
//! - A removal or an install that comes while the RAN is at work on another flow befalls that flow.
//!
//! It says none of this in its answer.

use std::cmp::Reverse;

use super::Round;
use crate::session::*;

/// Open5GS aborts on more in one notification.
const MAX_RULES_AT_ONCE: usize = 8;

/// Which rule has the better claim to an SMF's capacity.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    /// The default flow carries its packets nearly as well.
    Spare(Class),
    Media(Class),
    Voice(Class),
    /// Without it a call's SIP might not pass, and the call would end.
    WayForSip,
    Vital,
}

impl Association {
    /// All that the SMF lacks at `now`, but for what it has refused until later.
    pub(crate) fn difference(&self, now: u64, capacity: usize) -> Changes {
        let Some(pending) = self.outbox.smf.pending.as_deref() else { return Changes::default() };
        let is_due =
            |rule: &Rule| pending.deferred.iter().all(|it| it.number != rule.number || it.until <= now);
        let wanted = self.wanted();
        let default_flow = Some(wanted.default_flow).filter(|&flow| Some(flow) != pending.default_flow);
        let armed = Some(wanted.armed).filter(|&armed| armed != pending.armed);
        let mut changes = Changes { default_flow, armed, ..Changes::default() };

        let mut free_seats = pending.free_seats(capacity);
        for rule in wanted.rules.iter().filter(|rule| is_due(rule)).cloned() {
            let Some(held) = pending.find(rule.number) else {
                changes.added.push(rule);
                continue;
            };
            let gets_seat = held.footprint.is_surplus && free_seats > 0;
            free_seats -= usize::from(gets_seat);
            let is_current = held.state == State::Confirmed && held.rule == rule;
            match held.state {
                _ if is_current && !gets_seat => {}
                State::Confirmed | State::MaybeChanged
                    if held.has_seat() || pending.free_seats(capacity) == 0 =>
                {
                    changes.modified.push(rule)
                }
                _ => changes.added.push(rule),
            }
        }
        for Held { rule, state, .. } in &pending.held {
            if wanted.rules.iter().all(|it| it.number != rule.number) && is_due(rule) {
                if *state == State::Lost { &mut changes.lost } else { &mut changes.removed }
                    .push(rule.clone());
            }
        }
        changes
    }

    /// The difference for the answer to an update, less what the notification that is on its way
    /// says. That could arrive later, so those rules wait for its answer.
    pub(crate) fn answerable_difference(&self, round: &Round) -> Changes {
        let mut changes = self.difference(round.now, round.capacity());
        let Some(pending) = self.outbox.smf.pending.as_deref() else { return changes };
        changes.removed.retain(|old| !(self.is_essential(&old.spec) && self.awaits_successor(pending, old)));
        if let Some(Step::Update(sent)) = &pending.sent {
            changes.default_flow.take_if(|_| sent.default_flow.is_some());
            changes.armed.take_if(|_| sent.armed.is_some());
            let Changes { removed, added, modified, lost, .. } = &mut changes;
            for rules in [removed, added, modified, lost] {
                rules.retain(|rule| {
                    sent.provided().chain(sent.withdrawn()).all(|it| it.number != rule.number)
                });
            }
        }
        changes
    }

    /// Has each rule replaced that cannot be changed in place, and nudged if the change would be
    /// overlooked.
    pub(crate) fn adapt_changes(&mut self) {
        let Some(pending) = self.outbox.smf.pending.as_deref() else { return };
        let mut unchangeable = Vec::new();
        for rule in &mut self.rules {
            let Some(held) = pending.find(rule.number) else { continue };
            let (old, new) = (&held.rule.spec, &rule.spec);
            // A rate or a reference that is left out stays in force (TS 29.512 4.2.6.1).
            let loses_members = old.five_qi != new.five_qi || new.free_of_charge && !old.free_of_charge;
            if loses_members || new.filters != old.filters && !is_within_limits(&held.filters_with(rule)) {
                unchangeable.push(rule.number);
            } else if new.rates.is_none() {
                continue;
            } else if let Some((_, nudge)) = held.footprint.tried.filter(|&(arp, _)| arp != new.arp) {
                // It may have any of the versions that were tried, so no rate comes twice in a row.
                rule.nudge = if (2..8).contains(&nudge) { nudge + 1 } else { 2 };
            } else if held.footprint.is_numb
                && (old.arp != new.arp || old.filters != new.filters)
                && rule.rates() == held.rule.rates()
            {
                rule.nudge = (rule.nudge == 0).into();
            }
        }
        unchangeable.into_iter().for_each(|number| self.renew_rule(number));
    }

    pub(super) fn next_step(&self, now: u64, capacity: usize) -> Option<Step> {
        let pending = self.outbox.smf.pending.as_deref()?;
        if pending.terminate {
            return Some(Step::Terminate);
        }
        // An SMF that seems to have forgotten the session is asked that first. Its answer to anything
        // else could be a refusal.
        if pending.question && pending.not_found > 0 {
            return Some(Step::Question);
        }
        let is_settled =
            now >= self.outbox.smf.unsettled_until || !self.rules.iter().any(|rule| rule.spec.is_vital);
        let all = self.difference(now, capacity);
        let (armed, has_rules) = (all.armed, all.provided().chain(all.withdrawn()).next().is_some());
        let mut step = self.cut(pending, all, pending.free_seats(capacity), is_settled);
        // Triggers go with whatever goes next, and alone only if nothing will.
        step.armed = armed.filter(|_| !step.is_empty() || !has_rules);
        // Only in its answer to triggers does an SMF say that the access can report no location
        // (TS 29.512 4.2.3.2), so each request for that repeats them.
        if step.provided().any(|rule| self.events_asked_of(&rule.spec).has_access_network_info()) {
            step.armed = Some(self.wanted().armed);
        }
        match step.is_empty() {
            false => Some(Step::Update(step)),
            true if pending.restore_pcscf => Some(Step::RestorePcscf),
            true => pending.question.then_some(Step::Question),
        }
    }

    /// Removals are safest first. Only an emergency's installs and changes go before them, and a
    /// rule stays until its successor is there.
    fn cut(&self, pending: &Pending, all: Changes, free_seats: usize, is_settled: bool) -> Changes {
        let Changes { default_flow, mut removed, mut added, mut modified, mut lost, .. } = all;
        removed.retain(|old| !self.awaits_successor(pending, old));
        removed.truncate(MAX_RULES_AT_ONCE);
        lost.truncate(MAX_RULES_AT_ONCE - removed.len());
        for rules in [&mut added, &mut modified] {
            rules.sort_by_key(|rule| Reverse((self.class_of(rule.spec.owner), self.claim(&rule.spec))));
            rules.truncate(MAX_RULES_AT_ONCE);
        }
        let removal = Changes { removed, lost, ..Changes::default() };
        let held = |rule: &Rule| pending.find(rule.number);
        let has_seat = |rule: &Rule| held(rule).is_some_and(Held::has_seat);
        let class = |rules: &[Rule]| rules.first().map(|rule| self.class_of(rule.spec.owner));
        let frees_filters = |rule: &Rule| {
            held(rule).is_some_and(|held| {
                held.rule.spec.unsignalled.count_ones() < rule.spec.unsignalled.count_ones()
            })
        };

        if is_settled && !removal.is_empty() && class(&added).max(class(&modified)) != Some(Class::Emergency)
        {
            return removal;
        }
        if class(&modified) > class(&added) || modified.iter().any(frees_filters) {
            return Changes { default_flow, modified: alike(pending, modified), ..Changes::default() };
        }
        let Some(first) = added.first() else { return Changes { default_flow, ..Changes::default() } };
        // Only a call that has no flow yet is worth the risk to another.
        let has_flow =
            pending.held.iter().any(|held| held.rule.spec.owner == first.spec.owner && held.is_sure());
        if !is_settled && (has_flow || !first.spec.is_vital) {
            return Changes::default();
        }
        if free_seats == 0 && !has_seat(first) {
            if removal.removed.iter().any(has_seat) {
                return removal;
            }
            if let Some(victim) = self.victim(pending, self.claim(&first.spec)) {
                return Changes { removed: vec![victim.clone()], ..Changes::default() };
            }
        }

        // One that may be there already is a change to Open5GS, so it goes alone.
        let is_new = |rule: &Rule| held(rule).is_none_or(|held| held.state == State::Lost);
        match is_new(first) {
            true => added.retain(is_new),
            false => added.truncate(1),
        }
        if free_seats > 0 && (class(&added) == Some(Class::Emergency) || !removal.is_empty()) {
            added.truncate(free_seats);
        }
        // As the JSON has them, which is the order in which they are seated.
        added.sort_by_cached_key(|rule| rule.number.to_string());
        Changes { default_flow, added, ..Changes::default() }
    }

    fn awaits_successor(&self, pending: &Pending, old: &Rule) -> bool {
        let is_newer = |rule: &Rule| rule.spec.owner == old.spec.owner && rule.number > old.number;
        if pending.held.iter().any(|held| is_newer(&held.rule) && held.is_sure()) {
            return false;
        }
        self.wanted().rules.iter().any(|new| {
            let (old, spec) = (&old.spec, &new.spec);
            let succeeds = spec.owner == old.owner
                || spec.is_vital && old.is_vital && spec.owner.app() == old.owner.app();
            succeeds
                && pending
                    .find(new.number)
                    .is_none_or(|held| matches!(held.state, State::Maybe | State::Lost))
        })
    }

    /// The rule that makes room for one with this claim, to be installed again after it.
    fn victim<'a>(&self, pending: &'a Pending, claim: Claim) -> Option<&'a Rule> {
        let seated = pending.held.iter().filter(|held| held.has_seat()).map(|held| &held.rule);
        let weakest = seated.min_by_key(|rule| (self.claim(&rule.spec), self.rule(rule.number).is_some()))?;
        let yields = match self.claim(&weakest.spec) {
            // Open5GS lets SIP pass without a rule, and would drop the voice's for want of a place.
            Claim::WayForSip => claim == Claim::Vital && self.is_on_open5gs(),
            weakest => claim == Claim::Vital && weakest < claim,
        };
        yields.then_some(weakest)
    }

    /// Whether an emergency call cannot do without this rule.
    pub(super) fn is_essential(&self, spec: &Spec) -> bool {
        self.claim(spec) >= Claim::WayForSip
    }

    fn claim(&self, spec: &Spec) -> Claim {
        let class = self.class_of(spec.owner);
        match spec.owner {
            _ if spec.is_vital => Claim::Vital,
            _ if self.is_way_for_sip(spec) => Claim::WayForSip,
            Owner::Ue(_) | Owner::LocationRequest | Owner::Media { side_gate: Some(_), .. } => {
                Claim::Spare(class)
            }
            _ if is_signalling(spec.five_qi) => Claim::Spare(class),
            _ if is_voice(spec.five_qi) => Claim::Voice(class),
            _ => Claim::Media(class),
        }
    }
}

/// The first of these changes, and those that Open5GS is sure to treat as it treats that one.
fn alike(pending: &Pending, mut modified: Vec<Rule>) -> Vec<Rule> {
    let kind = |rule: &Rule| {
        let held = pending.find(rule.number).filter(|held| held.state == State::Confirmed)?;
        Some(held.gains_filters(rule))
    };
    match modified.first().and_then(kind) {
        Some(first) => modified.retain(|rule| kind(rule) == Some(first)),
        None => modified.truncate(1),
    }
    modified
}
