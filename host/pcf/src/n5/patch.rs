//! Npcf_PolicyAuthorization_Update (TS 29.514 4.2.3).

use arpeggio_engine::{BodyError, Flaw};
use arpeggio_sbi::{
    Body,
    n5::{AppSessionContext, AppSessionContextReqData},
    pointer_token,
};
use serde_json::{Map, Value, json};

use super::{
    context::{check_events_uri, not_found, unwrap},
    flows,
    media::is_conversation,
    room::no_room,
};
use crate::{Decide, Pcf, ProblemDetails, Reply, body::read_tree, session::*};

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
/// The members of media that a patch makes sense without.
const DETAILS: &[&str] =
    &["marBwUl", "marBwDl", "mirBwUl", "mirBwDl", "rrBw", "rsBw", "resPrio", "preemptCap", "preemptVuln"];

#[derive(Debug)]
pub(crate) struct Patch {
    pub(super) tree: Value,
    /// Where its media cannot be read.
    unreadable: Option<String>,
    /// It repeats the whole service, as Kamailio's does.
    is_whole: bool,
    /// Its media is that of one more dialogue.
    forks: bool,
}

impl Patch {
    pub(super) fn empty() -> Self {
        Self { tree: Value::Object(Default::default()), unreadable: None, is_whole: false, forks: false }
    }

    /// With the `ascReqData` wrapper or, as before the PatchCorrection feature, without.
    pub(crate) fn read(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, ProblemDetails> {
        let (data, mut tree) = match read_tree::<AppSessionContext>(body, ignored) {
            Err(BodyError::MandatoryMissing { .. }) => read_tree(body, ignored)?,
            wrapped => wrapped.map(|(context, tree)| (context.asc_req_data, unwrap(tree)))?,
        };
        check_events_uri(&data, &mut tree, ignored);
        let is_whole = data.ue_ipv4.is_some() || data.ue_ipv6.is_some();
        let forks = tree
            .get("sipForkInd")
            .and_then(Value::as_str)
            .is_some_and(|it| it.eq_ignore_ascii_case("SEVERAL_DIALOGUES"));
        if let Some(members) = tree.as_object_mut() {
            members.retain(|name, _| !FIXED.contains(&name.as_str()) && name != "ascReqData");
            // Media is final unless its own request says otherwise.
            if members.contains_key("medComponents") {
                members.entry("servInfStatus").or_insert(Value::Null);
            }
        }

        let is_about_media = |pointer: &&String| {
            pointer.contains("/medComponents")
                && !DETAILS.contains(&pointer.rsplit('/').next().unwrap_or_default())
        };
        let wrong_member = ignored.iter().map(|flaw| &flaw.pointer).find(is_about_media).cloned();
        let wrong_filter = || {
            let (_, key, _) = data.components().into_iter().find(|(.., component)| {
                let mut lists = component.sub_components().filter_map(|(_, sub)| sub.f_descs.as_ref());
                lists.any(|texts| texts.is_empty() || !texts.iter().all(|text| flows::is_readable(text)))
            })?;
            Some(format!("/ascReqData/medComponents/{}", pointer_token(key)))
        };
        Ok(Self { tree, unreadable: wrong_member.or_else(wrong_filter), is_whole, forks })
    }

    fn media(&self) -> Option<&Map<String, Value>> {
        self.tree.get("medComponents")?.as_object()
    }

    fn has_filters(&self) -> bool {
        let subs =
            self.media().into_iter().flatten().filter_map(|(_, it)| it.get("medSubComps")?.as_object());
        subs.flatten().any(|(_, sub)| sub.get("fDescs").is_some())
    }
}

impl<D: Decide> Pcf<D> {
    /// TS 29.514 4.2.3.2. The whole patched service is decided again.
    pub(super) fn patch_app_session(
        &self,
        association: &mut Association,
        id: u64,
        mut patch: Patch,
        request_context: &RequestContext,
    ) -> Result<Reply, ProblemDetails> {
        let app = association.app(id).ok_or_else(not_found)?;
        // Half a patch could take the old flows away and bring no new ones. Kamailio takes nothing
        // but a 200.
        if let Some(pointer) = patch.unreadable.take().filter(|_| association.has_emergency_call(Some(id))) {
            let flaw = Flaw::new(&pointer, "cannot be read, so the patch changes nothing");
            return Ok(association.reply(id, 200, None)?.ignoring(vec![flaw]));
        }
        if self.config.rules.drop_omitted_media && patch.is_whole {
            self.drop_omitted(association, app, &mut patch);
        }
        // A dialogue is chosen by saying so, or by media that is not said to be one of several.
        let chooses = patch.tree.get("sipForkInd").is_some() || patch.media().is_some();
        let unforked = match &app.unforked {
            None if patch.forks => Some(app.media().to_string().into()),
            earlier => earlier.clone().filter(|_| patch.forks || !chooses),
        };
        // Each dialogue builds on what came before all of them.
        let earlier = app.unforked.as_deref().filter(|_| patch.has_filters());
        let earlier = earlier.and_then(|media| serde_json::from_str::<Value>(media).ok());
        let undoing = earlier.map(|media| [json!({"medComponents": null}), json!({"medComponents": media})]);
        let subscribes = patch.tree.get("evSubsc").is_some();
        let request = app.patched(undoing.into_iter().flatten().chain([patch.tree]))?;
        let data = AppSessionContextReqData::read(request.as_bytes())?.value;
        let mut arrival = request_context.arrival;
        arrival.since_emergency_call = app.since_emergency_call;
        let mut authorised = match self.authorise(association, (id, app.address), &data, arrival)? {
            Ok(authorised) => authorised,
            Err(rejected) => return Ok(rejected),
        };
        // A fault in the policy demotes no live call.
        for spec in authorised.rules.iter_mut().filter(|_| !authorised.is_sound) {
            let main = if let Owner::Media { app, component, .. } = spec.owner {
                Owner::Media { app, component, side_gate: None }
            } else {
                spec.owner
            };
            let live = association.rules.iter().map(|rule| &rule.spec).find(|live| live.owner == main);
            if let Some(live) = live.filter(|live| !spec.arp.level.outranks(live.arp.level)) {
                (spec.arp, spec.free_of_charge) = (live.arp, live.free_of_charge);
            }
        }
        authorised.keep_undecided_media(&data, unforked.is_some(), association.rules_of(id));
        let others = association.rules.iter().filter(|rule| !rule.spec.owner.is_app(id)).count();
        if others + authorised.rules.len() > MAX_RULES {
            let is_made = authorised.class == Class::Emergency
                && association.make_room(id, authorised.rules.len(), Class::Emergency, request_context);
            is_made.then_some(()).ok_or_else(no_room)?;
        }

        let app = association.app_mut(id).ok_or_else(not_found)?;
        (app.request, app.class, app.revision) = (request, authorised.class, app.revision.saturating_add(1));
        app.unforked = unforked;
        app.raise = authorised.raise.map(|new| app.raise.filter(|_| !authorised.is_sound).unwrap_or(new));
        let priority = request_context.callback_priority(app.priority);
        association.outbox.smf.raise_priority(priority);
        let known =
            subscribes.then(|| association.subscribe(id, EventSubscription::of(data.ev_subsc.as_ref())));
        association.provision_service(id, authorised.rules);
        Ok(association.reply(id, 200, known.flatten())?.ignoring(authorised.ignored))
    }

    /// Has the patch remove the media that it leaves out, but never an emergency's last voice or text.
    fn drop_omitted(&self, association: &Association, app: &App, patch: &mut Patch) {
        let stated = serde_json::from_value(patch.tree.clone()).unwrap_or_default();
        let keeps_talking =
            self.network.service(&association.session, &stated).media.iter().any(is_conversation);
        let Some(Value::Object(media)) = patch.tree.get_mut("medComponents") else { return };
        if keeps_talking || app.class != Class::Emergency {
            for key in app.read().med_components.unwrap_or_default().into_keys() {
                media.entry(key).or_insert(Value::Null);
            }
        }
    }
}
