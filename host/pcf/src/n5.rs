//! Npcf_PolicyAuthorization (TS 29.514): what an application function asks.

mod binding;
mod create;
mod media;

use arpeggio_engine::{
    BodyError, Flaw,
    model::{Service, Session},
};
use arpeggio_sbi::{
    Body, Features, merge_patch,
    n5::{AppSessionContext, AppSessionContextReqData, EventsSubscReqData, UeIdentityInfo},
};
use serde::Serialize;
use serde_json::{Value, json, value::RawValue};

pub(crate) use self::create::Create;
use crate::{
    Decide, MAX_BODY, Pcf, ProblemDetails, Reply,
    association::{App, Association},
    callbacks::below,
    request::{Class, Envelope, check_uri, read_tree},
    rules::{MAX_RULES, Spec},
};

/// What a patch cannot change, although Kamailio repeats it in each. Emergency status is thus
/// fixed at create.
const FIXED: &[&str] = &[
    "ueIpv4",
    "ueIpv6",
    "ueMac",
    "ipDomain",
    "dnn",
    "sliceInfo",
    "supi",
    "gpsi",
    "suppFeat",
    "notifUri",
    "servUrn",
    "afReqData",
];

const EVENTS_URI: &str = "/ascReqData/evSubsc/notifUri";

/// An operation on an application session that exists.
#[derive(Debug)]
pub(crate) enum Action {
    Get,
    Patch(Value),
    Delete,
    Subscribe(Value),
    Unsubscribe,
}

/// What the policy has granted a service.
struct Authorised {
    rules: Vec<Spec>,
    class: Class,
    discloses_identities: bool,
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
    /// With the `ascReqData` wrapper or, as before the PatchCorrection feature, without.
    pub(crate) fn read_patch(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, ProblemDetails> {
        let (data, mut patch) = match read_tree::<AppSessionContext>(body, ignored) {
            Err(BodyError::MandatoryMissing { .. }) => read_tree(body, ignored)?,
            wrapped => wrapped.map(|(context, tree)| (context.asc_req_data, unwrap(tree)))?,
        };
        check_events_uri(&data, &mut patch, ignored);
        if let Some(members) = patch.as_object_mut() {
            members.retain(|name, _| !FIXED.contains(&name.as_str()) && name != "ascReqData");
        }
        Ok(Self::Patch(patch))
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
            Self::Patch(patch) => Some((EVENTS_URI, patch.pointer("/evSubsc/notifUri")?.as_str()?)),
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
            Action::Get => Ok(app.reply(200, &association.session)),
            Action::Patch(patch) => self.patch_app_session(association, id, patch, envelope),
            Action::Delete => {
                // TS 29.512 4.2.3.9.2: the end of the AF session removes its rules.
                let (before, priority) = (association.snapshot(), envelope.callback_priority(app.priority));
                association.remove_app(id);
                association.notify_smf(before, priority);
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

    /// TS 29.514 4.2.3.2. The whole patched service is decided again.
    fn patch_app_session(
        &self,
        association: &mut Association,
        id: u64,
        patch: Value,
        envelope: &Envelope,
    ) -> Result<Reply, ProblemDetails> {
        association.check_backlog(envelope)?;
        let request = association.app(id).ok_or_else(not_found)?.patched([patch])?;
        let data = AppSessionContextReqData::read(request.as_bytes())?.value;
        let authorised = match self.authorise(&association.session, id, &data, envelope)? {
            Ok(authorised) => authorised,
            Err(rejected) => return Ok(rejected),
        };
        if association.rules.iter().filter(|rule| !rule.spec.owner.is_app(id)).count()
            + authorised.rules.len()
            > MAX_RULES
        {
            return Err(no_room());
        }

        let before = association.snapshot();
        association.provision(|owner| owner.is_app(id), authorised.rules);
        let app = association.apps.iter_mut().find(|app| app.id == id).ok_or_else(not_found)?;
        (app.request, app.class) = (request, authorised.class);
        let priority = envelope.callback_priority(app.priority);
        // Kamailio takes nothing but a 200.
        let reply = app.reply(200, &association.session).ignoring(authorised.ignored);
        association.notify_smf(before, priority);
        Ok(reply)
    }

    /// Asks the policy and derives the rules. The inner error is the policy's 403.
    fn authorise(
        &self,
        session: &Session,
        app: u64,
        data: &AppSessionContextReqData,
        envelope: &Envelope,
    ) -> Result<Result<Authorised, Reply>, ProblemDetails> {
        media::check_size(data)?;
        let service = self.network.service(session, data);
        let decision = self.decider.service(session, &service, envelope.arrival);
        let grant = match decision.verdict {
            Ok(grant) => grant,
            Err(rejection) => return Ok(Err(Reply::rejected(rejection, &decision.reason))),
        };
        let class = Class::of(session, &service);
        let (rules, ignored) = media::rules(app, data, &service, &grant, class, &self.config.rules)?;
        Ok(Ok(Authorised { rules, class, discloses_identities: grant.disclose_identities, ignored }))
    }
}

impl Association {
    fn remove_app(&mut self, id: u64) {
        self.apps.retain(|app| app.id != id);
        self.provision(|owner| owner.is_app(id), Vec::new());
    }

    fn resubscribe(&mut self, id: u64, request: Box<str>, envelope: &Envelope) {
        let before = self.snapshot();
        let Some(app) = self.apps.iter_mut().find(|app| app.id == id) else { return };
        app.request = request;
        // The SMF reports success only for rules that it is asked about.
        let (confirm, priority) =
            (app.read().subscribes_to(media::SUCCESS), envelope.callback_priority(app.priority));
        for rule in self.rules.iter_mut().filter(|rule| rule.spec.owner.is_app(id)) {
            rule.spec.confirm |= confirm;
        }
        self.notify_smf(before, priority);
    }
}

impl App {
    pub(crate) fn read(&self) -> AppSessionContextReqData {
        // It was read in just this form before it was kept.
        serde_json::from_str(&self.request).unwrap_or_default()
    }

    fn patched(&self, patches: impl IntoIterator<Item = Value>) -> Result<Box<str>, ProblemDetails> {
        // A member that was skipped when it came, such as a number out of range, can fail here.
        let request = serde_json::from_str(&self.request)
            .map_err(|error| format!("the context cannot be patched: {error}"));
        let mut request: Value = request.map_err(BodyError::InvalidFormat)?;
        patches.into_iter().for_each(|patch| merge_patch(&mut request, patch));
        let request = request.to_string();
        if request.len() > MAX_BODY {
            return Err(ProblemDetails::new(
                413,
                "",
                format!("the patched context would pass {MAX_BODY} bytes"),
            ));
        }
        Ok(request.into())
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
