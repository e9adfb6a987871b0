//! Joins two versions of a session that came about apart from each other: while the store was away,
//! or because it fell back to an older state.

use crate::{delivery::Round, session::*};

impl Association {
    /// Keeps the later version of the SMF's facts and of each service. What either has ended stays ended.
    pub(super) fn merge(&mut self, theirs: Option<Self>, request_context: &RequestContext, round: &Round) {
        // They could not tell the application functions that only we know.
        let Some(mut theirs) = theirs else { return self.end(request_context) };
        // What another replica had on its way when we last looked, it has reported to them.
        self.take_over(round, |_| false);
        theirs.open_outbox();
        theirs.outbox.smf.give_up_try(round);

        for &id in &theirs.departed {
            if self.app(id).is_some() {
                self.outbox.af.forget(id);
                self.remove_app(id);
            }
        }
        let is_later = |app: &App| {
            !self.departed.contains(&app.id) && self.app(app.id).is_none_or(|own| own.revision < app.revision)
        };
        let apps: Vec<App> = theirs.apps.extract_if(.., |app| is_later(app)).collect();
        let is_taken = |id| apps.iter().any(|app| app.id == id);
        let has_later_facts = theirs.revision > self.revision;
        let is_theirs = |rule: &Rule| rule.spec.owner.app().map_or(has_later_facts, is_taken);
        let rules: Vec<Rule> = theirs.rules.extract_if(.., |rule| is_theirs(rule)).collect();
        self.rules.retain(|rule| !is_theirs(rule));
        self.apps.retain(|app| !is_taken(app.id));

        let first = self.apps.len();
        self.apps.extend(apps);
        match (self.ended, theirs.ended) {
            (Some(_), _) => return self.terminate_apps(first, request_context),
            (None, Some(_)) => return self.end(request_context),
            (None, None) => {}
        }
        self.doubt_what_differs(&theirs, round);
        self.outbox.smf.raise_priority(request_context.callback_priority(self.priority));
        self.emergency_call = self.emergency_call.max(theirs.emergency_call);
        self.last_rule = self.last_rule.max(theirs.last_rule);
        let mut clashing = Vec::new();
        for rule in rules {
            match self.rules.iter().any(|own| own.number == rule.number || own.precedence == rule.precedence)
            {
                true => clashing.push(rule.spec),
                false => self.rules.push(rule),
            }
        }
        if has_later_facts {
            let Self {
                revision,
                order,
                context,
                is_location_outdated,
                session,
                addresses,
                ambr,
                spare_ambr,
                ue_filters,
                granted,
                usage,
                ..
            } = theirs;
            (self.revision, self.order, self.context, self.session, self.addresses) =
                (revision, order, context, session, addresses);
            (self.ambr, self.spare_ambr, self.ue_filters, self.granted, self.usage) =
                (ambr, spare_ambr, ue_filters, granted, usage);
            self.is_location_outdated = is_location_outdated;
        }
        self.provision(|_| false, clashing);
    }

    /// Both may have told the SMF, and it has whichever came last.
    fn doubt_what_differs(&mut self, theirs: &Self, round: &Round) {
        let (Some(ours), Some(theirs)) = (&self.outbox.smf.pending, &theirs.outbox.smf.pending) else {
            return;
        };
        let default_flow = ours.default_flow.filter(|_| ours.default_flow != theirs.default_flow);
        let armed = Some(ours.armed).filter(|_| ours.armed != theirs.armed);
        let mut unsure = Changes { default_flow, armed, ..Changes::default() };
        for (one, other) in [(ours, theirs), (theirs, ours)] {
            for held in one.held.iter().filter(|held| held.state != State::Lost) {
                match other.find(held.rule.number).filter(|other| other.is_sure() && held.is_sure()) {
                    Some(other) if (&other.rule, other.state) == (&held.rule, held.state) => {}
                    Some(_) => unsure.modified.push(held.rule.clone()),
                    None => unsure.added.push(held.rule.clone()),
                }
            }
        }
        self.outbox.smf.doubt(&unsure, round);
    }
}
