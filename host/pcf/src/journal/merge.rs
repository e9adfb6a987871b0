//! Joins two versions of a session that replicas have served from memory, apart from each other.

use crate::{
    association::Association,
    callbacks::ToAf,
    request::Envelope,
    rules::{Rule, Spec},
};

impl Association {
    /// Takes over the services that only `theirs` has, unless we have `deleted` them. In all else
    /// our version stands.
    pub(super) fn merge(&mut self, theirs: Self, deleted: &[u64]) {
        let is_new = |id| self.app(id).is_none() && !deleted.contains(&id);
        let apps: Vec<_> = theirs.apps.into_iter().filter(|app| is_new(app.id)).collect();
        let envelope = Envelope { emergency: true, ..Envelope::default() };
        self.last_rule = self.last_rule.max(theirs.last_rule);
        if self.ended.is_some() {
            for app in &apps {
                self.to_af.push(
                    ToAf::terminate(app, "PDU_SESSION_TERMINATION"),
                    envelope.callback_priority(app.priority),
                );
            }
            return self.apps.extend(apps);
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
