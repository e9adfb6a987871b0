//! Joins two versions of a session that replicas have served from memory, apart from each other.

use crate::{
    delivery::Round,
    session::{Association, Changes, Envelope},
};

impl Association {
    /// Takes over the services that only `theirs` has, unless we have `deleted` them, and its end.
    /// In all else our version stands.
    pub(super) fn merge(&mut self, theirs: Option<Self>, deleted: &[u64], round: &Round) {
        let envelope = Envelope { emergency: true, ..Envelope::at(round.seconds()) };
        // They could not tell the application functions that only we know.
        let Some(theirs) = theirs else { return self.end(&envelope) };
        if theirs.ended.is_some() {
            self.end(&envelope);
        }
        let is_new = |id| self.app(id).is_none() && !deleted.contains(&id);
        let apps: Vec<_> = theirs.apps.into_iter().filter(|app| is_new(app.id)).collect();
        self.last_rule = self.last_rule.max(theirs.last_rule);
        if self.ended.is_some() {
            let first = self.apps.len();
            self.apps.extend(apps);
            return self.terminate_apps(first, &envelope);
        }

        let mut rules = theirs.rules;
        rules.retain(|rule| apps.iter().any(|app| rule.spec.owner.is_app(app.id)));
        self.apps.extend(apps);
        self.outbox.smf.raise_priority(envelope.callback_priority(self.priority));
        let mut clashing = Vec::new();
        for rule in rules {
            let told = Changes { added: vec![rule.clone()], ..Changes::default() };
            if self.rule(rule.number).is_some() {
                // Both gave out this id, and the SMF has whichever came last.
                self.outbox.smf.doubt(&Changes { modified: told.added, ..Changes::default() }, round);
                clashing.push(rule.spec);
                continue;
            }
            match theirs.outbox.smf.is_behind() {
                true => self.outbox.smf.doubt(&told, round),
                false => self.outbox.smf.confirm(&told, round),
            }
            match self.rules.iter().any(|own| own.precedence == rule.precedence) {
                true => clashing.push(rule.spec),
                false => self.rules.push(rule),
            }
        }
        self.provision(|_| false, clashing);
    }
}
