//! Joins two versions of a session that replicas have served from memory, apart from each other.

use crate::{
    association::Association,
    request::Envelope,
    rules::{Rule, Spec},
};

impl Association {
    /// Takes over the services that only `theirs` has, unless we have `deleted` them, and its end.
    /// In all else our version stands.
    pub(super) fn merge(&mut self, theirs: Option<Self>, deleted: &[u64]) {
        let mut envelope = Envelope { emergency: true, ..Envelope::default() };
        // They could not tell the application functions that only we know.
        let Some(theirs) = theirs else { return self.end(&envelope) };
        if let Some(time) = theirs.ended {
            envelope.arrival.time = time;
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

        // Both may have given out the same rule id, and the SMF has whichever came last.
        let mut rules = theirs.rules;
        rules.retain(|rule| apps.iter().any(|app| rule.spec.owner.is_app(app.id)));
        let is_shared = |own: &Rule| rules.iter().any(|rule| rule.number == own.number);
        self.rules.iter_mut().filter(|own| is_shared(own)).for_each(|own| own.in_doubt = true);
        let before = self.snapshot();
        self.rules.iter_mut().filter(|own| is_shared(own)).for_each(|own| own.in_doubt = false);

        let mut clashing: Vec<Spec> = Vec::new();
        for rule in rules {
            match self.rules.iter().any(|own| own.number == rule.number || own.precedence == rule.precedence)
            {
                true => clashing.push(rule.spec),
                false => self.rules.push(rule),
            }
        }
        self.provision(|_| false, clashing);
        self.apps.extend(apps);
        self.notify_smf(before, envelope.callback_priority(self.priority));
    }
}
