//! How many services a PDU session holds.

use crate::{ProblemDetails, session::*};

/// On one PDU session.
const MAX_APPS: usize = 32;

impl Association {
    pub(crate) fn remove_app(&mut self, id: u64) {
        self.apps.retain(|app| app.id != id);
        self.departed.drain(..self.departed.len().saturating_sub(MAX_APPS - 1));
        self.departed.push(id);
        self.provision(|owner| owner.is_app(id), Vec::new());
    }

    /// Ends other services until the service `id` fits with so many rules, and returns whether it
    /// does. OpenSIPS never deletes its own. The least important and oldest go first, but none that
    /// is more important, and no emergency call.
    pub(super) fn make_room(
        &mut self,
        id: u64,
        new_rules: usize,
        class: Class,
        request_context: &RequestContext,
    ) -> bool {
        let others = || self.apps.iter().filter(|app| app.id != id);
        let rules_of = |id| self.rules.iter().filter(|rule| rule.spec.owner.is_app(id)).count();
        let (mut apps, mut rules) = (others().count(), self.rules.len() - rules_of(id) + new_rules);
        if apps < MAX_APPS && rules <= MAX_RULES {
            return true;
        }
        let mut candidates: Vec<&App> = others()
            .rev()
            .filter(|app| app.class <= class && !self.has_emergency_call(Some(app.id)))
            .collect();
        candidates.sort_by_key(|app| std::cmp::Reverse(app.class));
        let mut displaced = Vec::new();
        while (apps >= MAX_APPS || rules > MAX_RULES)
            && let Some(app) = candidates.pop()
        {
            (apps, rules) = (apps - 1, rules - rules_of(app.id));
            displaced.push(app.id);
        }
        // What is left is calls, of which an emergency may have as many as there are rules.
        if rules > MAX_RULES || class != Class::Emergency && (apps >= MAX_APPS || self.outbox.af.is_full()) {
            return false;
        }
        for id in displaced {
            if let Some(app) = self.apps.iter().find(|app| app.id == id).filter(|_| !self.outbox.af.is_full())
            {
                self.outbox.af.terminate(app, "INSUFFICIENT_SERVER_RESOURCES", request_context);
            }
            self.remove_app(id);
        }
        true
    }
}

pub(super) fn no_room() -> ProblemDetails {
    ProblemDetails::new(
        500,
        "INSUFFICIENT_RESOURCES",
        "the PDU session has as many services or rules as it may",
    )
}
