//! What is done to an application session that exists.

use arpeggio_engine::{BodyError, Flaw};
use arpeggio_sbi::{Body, n5::EventsSubscReqData};
use serde_json::{Value, json};

use super::{
    Patch,
    context::{EVENTS_URI, not_found},
};
use crate::{
    Decide, Pcf, ProblemDetails, Reply,
    body::{check_uri, read_tree},
    session::*,
};

/// The feature of N5 (TS 29.514 5.8).
const RAN_NAS_CAUSE: u8 = 14;

/// A change to an application session that exists.
#[derive(Debug)]
pub(crate) enum Action {
    Patch(Patch),
    /// With the events of which it asks for a last report.
    Delete(Events),
    Subscribe(Value),
    Unsubscribe,
}

impl Action {
    /// Kamailio sends no body.
    pub(crate) fn read_delete(body: &[u8], class: Class) -> Result<Self, BodyError> {
        match EventsSubscReqData::read(body) {
            Err(error @ BodyError::InvalidFormat(_)) if !body.is_empty() && class != Class::Emergency => {
                Err(error)
            }
            read => Ok(Self::Delete(EventSubscription::of(read.ok().map(|read| read.value).as_ref()).wanted)),
        }
    }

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
        request_context: &RequestContext,
    ) -> Result<Reply, ProblemDetails> {
        // Once the PDU session has ended, only the delete that the AF owes is left.
        let is_open = association.ended.is_none() || matches!(action, Action::Delete(_));
        let app = association.app(id).filter(|_| is_open).ok_or_else(not_found)?;
        match action {
            Action::Patch(patch) => self.patch_app_session(association, id, patch, request_context),
            Action::Delete(asked) => {
                // TS 29.514 4.2.4.6 and 4.2.4.10. The cause of a release needs no request of its own.
                let has_cause =
                    app.features.has(RAN_NAS_CAUSE) || app.subscription.wanted.has(Event::Release);
                let asked = Events::UNKNOWN
                    .only(|row| asked.has(row.event) || row.event == Event::Release && has_cause);
                let last = association.known(app, asked).map(|known| json!({"evsNotif": known}));
                // TS 29.512 4.2.3.9.2: the end of the AF session removes its rules.
                let priority = request_context.callback_priority(app.priority);
                association.outbox.smf.raise_priority(priority);
                association.outbox.af.forget(id);
                association.remove_app(id);
                Ok(last.map_or_else(|| Reply::empty(204), |last| Reply::json(200, &last)))
            }
            // TS 29.514 4.2.6
            Action::Subscribe(mut subscription) => {
                let (is_new, uri) = (app.read().ev_subsc.is_none(), below(&app.uri, "events-subscription"));
                let request = app.patched([json!({"evSubsc": null}), json!({"evSubsc": subscription})])?;
                // An `EventsSubscPutData` is a subscription and a notification in one.
                let known = association.resubscribe(id, request, request_context);
                known.into_iter().for_each(|known| arpeggio_sbi::merge_patch(&mut subscription, known));
                let reply = Reply::json(if is_new { 201 } else { 200 }, &subscription);
                Ok(if is_new { reply.with("location", uri) } else { reply })
            }
            // TS 29.514 4.2.7
            Action::Unsubscribe if app.read().ev_subsc.is_some() => {
                let request = app.patched([json!({"evSubsc": null})])?;
                association.resubscribe(id, request, request_context);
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
        if self.ended.is_none() { self.reply(id, 200, None) } else { Err(not_found()) }
    }

    fn resubscribe(&mut self, id: u64, request: Box<str>, request_context: &RequestContext) -> Option<Value> {
        let app = self.app_mut(id)?;
        (app.request, app.revision) = (request, app.revision.saturating_add(1));
        let (subscription, priority) = (EventSubscription::of(app.read().ev_subsc.as_ref()), app.priority);
        let known = self.subscribe(id, subscription);
        self.provision_service(id, self.rules_of(id).cloned().collect());
        self.outbox.smf.raise_priority(request_context.callback_priority(priority));
        known
    }
}
