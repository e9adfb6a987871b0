//! Npcf_PolicyAuthorization_Create (TS 29.514 4.2.2).

use std::net::IpAddr;

use arpeggio_engine::{BodyError, Flaw};
use arpeggio_sbi::{
    Body, Features,
    n5::{AppSessionContext, AppSessionContextReqData},
};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{EVENTS_URI, binding, check_events_uri, events_uri_flaw, no_room, unwrap};
use crate::{
    Decide, Pcf, ProblemDetails, Reply,
    association::{App, Association},
    callbacks::ToAf,
    message::APP_SESSIONS,
    request::{Class, Envelope, check_uri, tree_of},
    rules::MAX_RULES,
};

/// TS 29.514 5.8: IMS_SBI, ProvAFsignalFlow, MCPTT, MCVideo and PatchCorrection. Nothing depends
/// on the outcome of negotiating them, since real clients use what they do not offer.
const FEATURES: &[u8] = &[5, 7, 9, 10, 28];
/// On one PDU session.
const MAX_APPS: usize = 32;

#[derive(Debug)]
pub(crate) struct Create {
    pub(super) data: AppSessionContextReqData,
    pub(super) addresses: Vec<IpAddr>,
    features: Features,
    json: Box<str>,
}

impl Create {
    pub(crate) fn read(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<Self, BodyError> {
        let (data, json) = read_request(body, ignored)?;

        // These are optional in a patch, which has the same type.
        let absent = |pointer| match ignored.iter().find(|flaw| flaw.pointer == pointer) {
            Some(flaw) => BodyError::MandatoryIncorrect(flaw.clone()),
            None => BodyError::MandatoryMissing { pointer, body: AppSessionContext::NAME },
        };
        let wrong = |pointer, reason: &dyn std::fmt::Display| {
            BodyError::MandatoryIncorrect(Flaw::new(pointer, reason))
        };

        let uri = data.notif_uri.as_ref().ok_or_else(|| absent("/ascReqData/notifUri"))?;
        check_uri("/ascReqData/notifUri", uri).map_err(BodyError::MandatoryIncorrect)?;
        let offered = data.supp_feat.as_ref().ok_or_else(|| absent("/ascReqData/suppFeat"))?;
        let offered: Features = offered.parse().map_err(|error| wrong("/ascReqData/suppFeat", &error))?;

        let stated = [&data.ue_ipv4, &data.ue_ipv6].into_iter().flatten();
        let addresses: Vec<IpAddr> =
            stated.filter_map(|text| text.trim_matches(['[', ']', ' ']).parse().ok()).collect();
        match (&data.ue_ipv4, &data.ue_ipv6, &data.ue_mac) {
            _ if !addresses.is_empty() => {}
            (Some(_), ..) => return Err(wrong("/ascReqData/ueIpv4", &"is not an IP address")),
            (_, Some(_), _) => return Err(wrong("/ascReqData/ueIpv6", &"is not an IP address")),
            (.., None) => return Err(absent("/ascReqData/ueIpv4")),
            // No session is known by a MAC address, so binding will fail.
            (.., Some(_)) => {}
        }
        Ok(Self { data, addresses, features: offered & Features::of(FEATURES), json })
    }

    pub(crate) fn callback_uris(&self) -> [Option<(&'static str, &str)>; 2] {
        let events = self.data.ev_subsc.as_ref().and_then(|subscription| subscription.notif_uri.as_deref());
        let uris = [("/ascReqData/notifUri", self.data.notif_uri.as_deref()), (EVENTS_URI, events)];
        uris.map(|(pointer, uri)| Some((pointer, uri?)))
    }
}

/// The `ascReqData`, read and as text to keep. A tree is slow, and only repairs need one.
fn read_request(
    body: &[u8],
    ignored: &mut Vec<Flaw>,
) -> Result<(AppSessionContextReqData, Box<str>), BodyError> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Wrapper<'a> {
        #[serde(borrow)]
        asc_req_data: &'a RawValue,
    }

    let (read, repaired) = AppSessionContext::read_repaired(body)?;
    let data = read.value.asc_req_data;
    ignored.extend(read.ignored);
    if repaired.is_none()
        && events_uri_flaw(&data).is_none()
        && let Ok(wrapper) = serde_json::from_slice::<Wrapper>(body)
    {
        return Ok((data, arpeggio_sbi::compact(wrapper.asc_req_data.get().as_bytes())));
    }
    let mut tree = unwrap(tree_of(body, repaired)?);
    check_events_uri(&data, &mut tree, ignored);
    Ok((data, tree.to_string().into()))
}

impl<D: Decide> Pcf<D> {
    pub(crate) fn create_app_session(
        &self,
        association: &mut Association,
        create: Create,
        envelope: &Envelope,
    ) -> Result<Reply, ProblemDetails> {
        // The session may have changed since the request was bound to it.
        let address =
            create.addresses.iter().copied().find(|&address| association.addresses.contain(address));
        let address = address.filter(|_| association.ended.is_none()).ok_or_else(binding::failed)?;
        association.check_backlog(envelope)?;

        let id = self.new_id();
        let authorised = match self.authorise(&association.session, id, &create.data, envelope)? {
            Ok(authorised) => authorised,
            Err(rejected) => return Ok(rejected),
        };
        let displaced =
            association.to_displace(authorised.rules.len(), authorised.class).ok_or_else(no_room)?;

        let before = association.snapshot();
        for id in displaced {
            if let Some(notice) =
                association.app(id).map(|app| ToAf::terminate(app, "INSUFFICIENT_SERVER_RESOURCES"))
            {
                association.to_af.push(notice, None);
            }
            association.remove_app(id);
        }
        let app = App {
            id,
            uri: format!("{}{APP_SESSIONS}/{id}", envelope.api_root).into(),
            request: create.json,
            address,
            class: authorised.class,
            features: create.features,
            discloses_identities: authorised.discloses_identities,
            priority: envelope.priority,
        };
        let reply = app.reply(201, &association.session).with("location", &*app.uri);
        association.apps.reserve_exact(1);
        association.apps.push(app);
        // TS 29.512 4.2.3.9.1: the rules go out at once.
        association.provision(|owner| owner.is_app(id), authorised.rules);
        association.notify_smf(before, envelope.callback_priority(None));
        Ok(reply.ignoring(authorised.ignored))
    }
}

impl Association {
    /// The services that must go to make room for a new one: the least important and oldest
    /// first, and none that is more important. OpenSIPS never deletes its own.
    fn to_displace(&self, new_rules: usize, class: Class) -> Option<Vec<u64>> {
        let mut candidates: Vec<&App> = self.apps.iter().rev().filter(|app| app.class <= class).collect();
        candidates.sort_by_key(|app| std::cmp::Reverse(app.class));
        let (mut displaced, mut rules) = (Vec::new(), self.rules.len() + new_rules);
        while self.apps.len() - displaced.len() >= MAX_APPS || rules > MAX_RULES {
            let id = candidates.pop()?.id;
            rules -= self.rules.iter().filter(|rule| rule.spec.owner.is_app(id)).count();
            displaced.push(id);
        }
        Some(displaced)
    }
}
