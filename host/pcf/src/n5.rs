//! Npcf_PolicyAuthorization (TS 29.514): what an application function asks.

mod binding;
mod create;
mod flows;
mod media;
mod patch;
mod rates;

use std::net::IpAddr;

use arpeggio_engine::{
    BodyError, Flaw,
    model::{Service, Session},
};
use arpeggio_sbi::{
    Features,
    n5::{AppSessionContextReqData, EventsSubscReqData, UeIdentityInfo},
};
use serde::Serialize;
use serde_json::{Value, json, value::RawValue};

pub(crate) use self::{create::Create, patch::Patch};
use self::{flows::Ue, media::Draft};
use crate::{
    Decide, Pcf, ProblemDetails, Reply,
    association::{App, Association},
    decide::is_sound,
    delivery::below,
    request::{Class, Envelope, check_uri, read_tree},
    rules::Spec,
};

const SUCCESS: &str = "SUCCESSFUL_RESOURCES_ALLOCATION";
const EVENTS_URI: &str = "/ascReqData/evSubsc/notifUri";

/// A change to an application session that exists.
#[derive(Debug)]
pub(crate) enum Action {
    Patch(Patch),
    Delete,
    Subscribe(Value),
    Unsubscribe,
}

/// What the policy has granted a service.
struct Authorised {
    rules: Vec<Spec>,
    class: Class,
    discloses_identities: bool,
    /// The policy itself decided.
    is_sound: bool,
    ignored: Vec<Flaw>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Context<'a> {
    asc_req_data: Option<&'a RawValue>,
    asc_resp_data: RespData,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct RespData {
    #[serde(skip_serializing_if = "Option::is_none")]
    ue_ids: Option<[UeIdentityInfo; 1]>,
    supp_feat: Features,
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

    /// Asks the policy and derives the rules of a service, given by its id and its UE address. The
    /// inner error is the policy's 403.
    fn authorise(
        &self,
        association: &Association,
        (app, bound_by): (u64, IpAddr),
        data: &AppSessionContextReqData,
        envelope: &Envelope,
    ) -> Result<Result<Authorised, Reply>, ProblemDetails> {
        let (session, defaults) = (&association.session, &self.config.rules);
        let service = self.network.service(session, data);
        let class = Class::of(session, &service);
        let draft = Draft::read(data, class, Ue { addresses: &association.addresses, bound_by })?;
        let decision = self.decider.service(session, &service, envelope.arrival);
        let is_sound = is_sound(&decision);
        let grant = match decision.verdict {
            Ok(grant) => grant,
            Err(rejection) => return Ok(Err(Reply::rejected(rejection, &decision.reason))),
        };
        let others = association.rules.iter().filter(|rule| !rule.spec.owner.is_app(app)).count();
        let room = usize::from(defaults.smf_capacity.get()).saturating_sub(others);
        let mut rules = draft.rules(app, &service, &grant, room, defaults);
        for spec in &mut rules {
            spec.raises_default_flow = class != Class::Ordinary && !session.emergency;
            spec.confirm = data.subscribes_to(SUCCESS);
        }
        let discloses_identities = grant.disclose_identities;
        Ok(Ok(Authorised { rules, class, discloses_identities, is_sound, ignored: draft.ignored }))
    }
}

impl Association {
    pub(crate) fn get_app_session(&self, id: u64) -> Result<Reply, ProblemDetails> {
        let app = self.app(id).filter(|_| self.ended.is_none()).ok_or_else(not_found)?;
        Ok(app.reply(200, &self.session))
    }

    fn remove_app(&mut self, id: u64) {
        self.apps.retain(|app| app.id != id);
        self.provision(|owner| owner.is_app(id), Vec::new());
    }

    fn resubscribe(&mut self, id: u64, request: Box<str>, envelope: &Envelope) {
        let Some(app) = self.apps.iter_mut().find(|app| app.id == id) else { return };
        app.request = request;
        // The SMF reports success only for rules that it is asked about.
        let (confirm, priority) =
            (app.read().subscribes_to(SUCCESS), envelope.callback_priority(app.priority));
        for rule in self.rules.iter_mut().filter(|rule| rule.spec.owner.is_app(id)) {
            rule.spec.confirm |= confirm;
        }
        self.outbox.smf.raise_priority(priority);
    }
}

impl App {
    pub(crate) fn read(&self) -> AppSessionContextReqData {
        // It was read in just this form before it was kept.
        serde_json::from_str(&self.request).unwrap_or_default()
    }

    /// Open5GS's application function needs its own request back.
    fn reply(&self, status: u16, session: &Session) -> Reply {
        // TS 29.514 4.2.2.18 and B.5
        let ue_ids =
            self.discloses_identities.then(|| UeIdentityInfo::of(session)).flatten().map(|ids| [ids]);
        let asc_resp_data = RespData { ue_ids, supp_feat: self.features };
        Reply::json(
            status,
            &Context { asc_req_data: serde_json::from_str(&self.request).ok(), asc_resp_data },
        )
    }
}

impl Class {
    fn of(session: &Session, service: &Service) -> Self {
        if session.emergency || service.is_emergency() {
            Self::Emergency
        } else if service.mps_id.is_some() || service.mission_critical_ids().next().is_some() {
            Self::Priority
        } else {
            Self::Ordinary
        }
    }
}

fn unwrap(mut context: Value) -> Value {
    context.get_mut("ascReqData").map(Value::take).unwrap_or_default()
}

/// Without a usable address of its own, a subscription has the context's.
fn check_events_uri(data: &AppSessionContextReqData, tree: &mut Value, ignored: &mut Vec<Flaw>) {
    if let Some(flaw) = events_uri_flaw(data) {
        ignored.push(flaw);
        tree.get_mut("evSubsc")
            .and_then(Value::as_object_mut)
            .map(|subscription| subscription.remove("notifUri"));
    }
}

fn events_uri_flaw(data: &AppSessionContextReqData) -> Option<Flaw> {
    check_uri(EVENTS_URI, data.ev_subsc.as_ref()?.notif_uri.as_ref()?).err()
}

pub(crate) fn not_found() -> ProblemDetails {
    ProblemDetails::new(404, "APPLICATION_SESSION_CONTEXT_NOT_FOUND", "there is no such application session")
}

fn no_room() -> ProblemDetails {
    ProblemDetails::new(
        500,
        "INSUFFICIENT_RESOURCES",
        "the PDU session has as many services or rules as it may",
    )
}
