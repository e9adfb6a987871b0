//! Moves an application session whose binding was a guess, once that proves to be wrong.
//!
//! A request may fit several holders of an address. The SMF of the one that is chosen is asked
//! whether it still has that session. If the session ends before the SMF has said so, it most
//! likely was gone already, and the call is on one of the others.

use crate::{Decide, Pcf, delivery::Round, message::Effects, session::*, table::Entry};

impl<D: Decide> Pcf<D> {
    /// Finds a new home for each application session of an ended PDU session that has alternatives.
    /// One that finds none is terminated.
    pub(crate) fn rebind_apps(&self, ended: &Entry, round: &Round) -> Effects {
        let mut effects = Effects::default();
        while let Some((app, rules)) = self.table.change(ended, |association| association.take_movable_app())
        {
            let mut home = None;
            for entry in app.alternatives.iter().filter_map(|&id| self.table.get(id)) {
                let adopt = |association: &mut Association| self.adopt(association, &app, &rules, round);
                let (is_adopted, more) = self.change(&entry, round, adopt, |&is_adopted| is_adopted);
                effects.extend(more);
                if is_adopted {
                    home = Some(entry);
                    break;
                }
            }

            let let_go = |association: &mut Association| {
                let is_wanted = association.app(app.id).is_some();
                if home.is_some() {
                    association.apps.retain(|other| other.id != app.id);
                } else if is_wanted {
                    association.outbox.af.terminate(
                        &app,
                        "PDU_SESSION_TERMINATION",
                        &RequestContext::at(round.seconds()),
                    );
                }
                is_wanted
            };
            let (is_wanted, more) = self.change(ended, round, let_go, |_| true);
            effects.extend(more);
            // Its application function has deleted it while it was being moved.
            if !is_wanted && let Some(home) = home {
                effects.extend(self.change(&home, round, |it| it.remove_app(app.id), |()| true).1);
            }
        }
        effects
    }

    /// Decides an application session anew on this PDU session, and returns whether it is here now.
    fn adopt(&self, association: &mut Association, app: &App, earlier_rules: &[Spec], round: &Round) -> bool {
        if association.ended.is_some() || !association.addresses.contain(app.address) {
            return false;
        }
        let data = app.read();
        let mut request_context = RequestContext::at(round.seconds());
        request_context.arrival.since_emergency_call = app.since_emergency_call;
        let Ok(Ok(mut authorised)) =
            self.authorise(association, (app.id, app.address), &data, request_context.arrival)
        else {
            return false;
        };
        authorised.keep_undecided_media(&data, app.unforked.is_some(), earlier_rules.iter());
        if !association.make_room(app.id, authorised.rules.len(), authorised.class, &request_context) {
            return false;
        }

        let mut app = App { class: authorised.class, raise: authorised.raise, ..app.clone() };
        let id = association.id;
        app.alternatives = app.alternatives.into_iter().skip_while(|&other| other != id).skip(1).collect();
        app.released.clear();
        let (id, subscription) = (app.id, std::mem::take(&mut app.subscription));
        association.outbox.smf.raise_priority(app.class.priority(app.priority));
        association.add_app(app);
        association.subscribe(id, subscription);
        association.provision_service(id, authorised.rules);
        true
    }
}

impl Association {
    /// A copy of the next application session to move, with the rules that it had. No other thread
    /// is given the same one.
    fn take_movable_app(&mut self) -> Option<(App, Vec<Spec>)> {
        let app = self.apps.iter_mut().find(|app| !app.alternatives.is_empty())?;
        let copy = app.clone();
        app.alternatives.clear();
        let rules = self.rules.extract_if(.., |rule| rule.spec.owner.is_app(copy.id));
        let rules = rules.map(|rule| rule.spec).collect();
        Some((copy, rules))
    }
}
