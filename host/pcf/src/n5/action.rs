//! What is done to an application session that exists.

use arpeggio_engine::{BodyError, Flaw};
use arpeggio_sbi::n5::EventsSubscReqData;
use serde_json::{Value, json};

use super::{
    Patch,
    authorise::SUCCESS,
    context::{EVENTS_URI, not_found},
};
use crate::{
    Decide, Pcf, ProblemDetails, Reply,
    body::{check_uri, read_tree},
    session::*,
};

/// A change to an application session that exists.
#[derive(Debug)]
pub(crate) enum Action {
    Patch(Patch),
    Delete,
    Subscribe(Value),
    Unsubscribe,
}

impl Action {
    pub(crate) fn read_subscription(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, ProblemDetails> {
        let (subscription, tree) = read_tree::<EventsSubscReqData>(body, ignored)?;
        subscription
            .notif_uri
            .map_or(Ok(()), |uri| check_uri("/notifUri", &uri))
            .map_err(BodyError::OptionalIncorrect)?;
        Ok(Self::Subscribe(tree))
    }

    pub(crate) fn callback_uri(&self) -> Option<(&'static str, &str)> {
        match self {
            Self::Patch(patch) => Some((EVENTS_URI, patch.tree.pointer("/evSubsc/notifUri")?.as_str()?)),
            Self::Subscribe(subscription) => Some(("/notifUri", subscription.get("notifUri")?.as_str()?)),
            _ => None,
        }
    }
}

impl<D: Decide> Pcf<D> {
    pub(crate) fn on_app_session(
        &self,
        association: &mut Association,
        id: u64,
        action: Action,
        envelope: &Envelope,
    ) -> Result<Reply, ProblemDetails> {
        // Once the PDU session has ended, only the delete that the AF owes is left.
        let is_open = association.ended.is_none() || matches!(action, Action::Delete);
        let app = association.app(id).filter(|_| is_open).ok_or_else(not_found)?;
        match action {
            Action::Patch(patch) => self.patch_app_session(association, id, patch, envelope),
            Action::Delete => {
                // TS 29.512 4.2.3.9.2: the end of the AF session removes its rules.
                let priority = envelope.callback_priority(app.priority);
                association.outbox.smf.raise_priority(priority);
                association.outbox.af.forget(id);
                association.remove_app(id);
                Ok(Reply::empty(204))
            }
            // TS 29.514 4.2.6
            Action::Subscribe(subscription) => {
                let reply = match app.read().ev_subsc {
                    Some(_) => Reply::json(200, &subscription),
                    None => Reply::json(201, &subscription)
                        .with("location", below(&app.uri, "events-subscription")),
                };
                let request = app.patched([json!({"evSubsc": null}), json!({"evSubsc": subscription})])?;
                association.resubscribe(id, request, envelope);
                Ok(reply)
            }
            // TS 29.514 4.2.7
            Action::Unsubscribe if app.read().ev_subsc.is_some() => {
                let request = app.patched([json!({"evSubsc": null})])?;
                association.resubscribe(id, request, envelope);
                Ok(Reply::empty(204))
            }
            Action::Unsubscribe => {
                Err(ProblemDetails::new(404, "SUBSCRIPTION_NOT_FOUND", "there is no subscription"))
            }
        }
    }
}

impl Association {
    pub(crate) fn get_app_session(&self, id: u64) -> Result<Reply, ProblemDetails> {
        let app = self.app(id).filter(|_| self.ended.is_none()).ok_or_else(not_found)?;
        Ok(app.reply(200, &self.session))
    }

    fn resubscribe(&mut self, id: u64, request: Box<str>, envelope: &Envelope) {
        let Some(app) = self.apps.iter_mut().find(|app| app.id == id) else { return };
        (app.request, app.revision) = (request, app.revision.saturating_add(1));
        // The SMF reports success only for rules that it is asked about.
        let (confirm, priority) =
            (app.read().subscribes_to(SUCCESS), envelope.callback_priority(app.priority));
        for rule in self.rules.iter_mut().filter(|rule| rule.spec.owner.is_app(id)) {
            rule.spec.confirm |= confirm;
        }
        self.outbox.smf.raise_priority(priority);
    }
}
