//! Npcf_PolicyAuthorization_Create (TS 29.514 4.2.2).

use std::net::{IpAddr, SocketAddr};

use arpeggio_engine::{BodyError, Flaw};
use arpeggio_sbi::{
    Body, Features, Filter,
    n5::{AppSessionContext, AppSessionContextReqData},
};
use ipnet::IpNet;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};

use super::{
    Patch,
    binding::{self, Binding},
    context::{EVENTS_URI, check_events_uri, events_uri_flaw, unwrap},
    room::no_room,
};
use crate::{
    Decide, Pcf, ProblemDetails, Reply,
    body::{check_uri, tree_of},
    message::APP_SESSIONS,
    session::*,
};

/// TS 29.514 5.8: IMS_SBI, NetLoc, ProvAFsignalFlow, MCPTT, MCVideo, RAN-NAS-Cause,
/// AuthorizationWithRequiredQoS, PCSCF-Restoration-Enhancement, EPSFallbackReport, ES3XX, PatchCorrection,
/// MPSforDTS, SatelliteBackhaul and AccNetChargId_String. Real clients use what they do not offer, so
/// nothing is refused for want of one.
const FEATURES: &[u8] = &[5, 6, 7, 9, 10, 14, 17, 19, 22, 26, 28, 29, 33, 39];
const NOTIF_URI: &str = "/ascReqData/notifUri";

#[derive(Debug)]
pub(crate) struct Create {
    data: AppSessionContextReqData,
    addresses: Vec<IpAddr>,
    features: Features,
    json: Box<str>,
    /// See [`Binding::is_certain`].
    pub(crate) is_certain: bool,
    /// See [`Binding::is_for_other_dnn`].
    pub(crate) is_for_other_dnn: bool,
    /// See [`Binding::alternatives`].
    alternatives: Vec<u64>,
}

impl<D: Decide> Pcf<D> {
    /// Reads a create and binds it. An emergency goes ahead without its mandatory members, as long
    /// as something shows whose it is.
    pub(crate) fn read_app_create(
        &self,
        body: &[u8],
        ignored: &mut Vec<Flaw>,
        sought: &mut Vec<Key>,
    ) -> Result<(Create, Binding), ProblemDetails> {
        let (mut create, errors) = Create::read(body, ignored)?;
        if create.addresses.is_empty() && create.data.is_emergency() {
            create.addresses = create.addresses_in_filters();
            if let Some(supi) = create.data.supi.as_deref().filter(|_| create.addresses.is_empty()) {
                create.addresses = self.addresses_of(supi, sought);
            }
        }
        let binding = self.bind_seeking(&create.data, &create.addresses, sought);
        let goes_ahead = match &binding {
            Ok(binding) => binding.class == Class::Emergency,
            Err(_) => create.data.is_emergency() && !create.addresses.is_empty(),
        };
        for problem in errors.into_iter().map(ProblemDetails::from) {
            if !goes_ahead {
                return Err(problem);
            }
            ignored.extend(problem.invalid_params);
        }
        let mut binding = binding?;
        create.is_certain = binding.is_certain;
        create.is_for_other_dnn = binding.is_for_other_dnn;
        create.alternatives = std::mem::take(&mut binding.alternatives);
        Ok((create, binding))
    }
}

impl Create {
    /// Also returns what is wrong with its mandatory members.
    fn read(body: &[u8], ignored: &mut Vec<Flaw>) -> Result<(Self, Vec<BodyError>), BodyError> {
        let (data, json) = read_request(body, ignored)?;
        let mut errors = Vec::new();

        // These are optional in a patch, which has the same type.
        let absent = |pointer| match ignored.iter().find(|flaw| flaw.pointer == pointer) {
            Some(flaw) => BodyError::MandatoryIncorrect(flaw.clone()),
            None => BodyError::MandatoryMissing { pointer, body: AppSessionContext::NAME },
        };
        let wrong = |pointer, reason: &dyn std::fmt::Display| {
            BodyError::MandatoryIncorrect(Flaw::new(pointer, reason))
        };

        errors.extend(data.notif_uri.is_none().then(|| absent(NOTIF_URI)));
        let offered = data.supp_feat.as_ref().ok_or_else(|| absent("/ascReqData/suppFeat"));
        let offered =
            offered.and_then(|text| text.parse().map_err(|error| wrong("/ascReqData/suppFeat", &error)));
        let offered: Features = offered.map_err(|error| errors.push(error)).unwrap_or_default();

        let stated = [&data.ue_ipv4, &data.ue_ipv6].into_iter().flatten();
        let addresses: Vec<IpAddr> = stated.filter_map(|text| address(text)).collect();
        errors.extend(match (&data.ue_ipv4, &data.ue_ipv6, &data.ue_mac) {
            _ if !addresses.is_empty() => None,
            (Some(_), ..) => Some(wrong("/ascReqData/ueIpv4", &"is not an IP address")),
            (_, Some(_), _) => Some(wrong("/ascReqData/ueIpv6", &"is not an IP address")),
            (.., None) => Some(absent("/ascReqData/ueIpv4")),
            // No session is known by a MAC address, so binding will fail.
            (.., Some(_)) => None,
        });
        let features = offered & Features::of(FEATURES);
        Ok((
            Self {
                data,
                addresses,
                features,
                json,
                is_certain: false,
                is_for_other_dnn: false,
                alternatives: Vec::new(),
            },
            errors,
        ))
    }

    /// The one address that its filters have at the UE's end, if they agree.
    fn addresses_in_filters(&self) -> Vec<IpAddr> {
        let components = self.data.components();
        let subs = components.iter().flat_map(|(.., component)| component.sub_components());
        let filters = subs.flat_map(|(_, sub)| &sub.f_descs).flatten().flat_map(|text| Filter::salvage(text));
        let mut addresses: Vec<IpAddr> =
            filters.filter_map(|filter| Some(filter.ue.address?.addr())).collect();
        addresses.dedup();
        if addresses.len() == 1 { addresses } else { Vec::new() }
    }

    pub(crate) fn callback_uris(&self) -> [Option<(&'static str, &str)>; 2] {
        let events = self.data.ev_subsc.as_ref().and_then(|subscription| subscription.notif_uri.as_deref());
        let uris = [(NOTIF_URI, self.data.notif_uri.as_deref()), (EVENTS_URI, events)];
        uris.map(|(pointer, uri)| Some((pointer, uri?)))
    }
}

/// Kamailio copies the host of a SIP header here, with its brackets or its port.
pub(super) fn address(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    let bare = text.trim_matches(['[', ']']).parse().ok();
    let address = bare.or_else(|| text.parse().ok().map(|socket: SocketAddr| socket.ip()));
    address.or_else(|| text.parse().ok().map(|prefix: IpNet| prefix.addr())).map(|it| it.to_canonical())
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
    let mut data = read.value.asc_req_data;
    ignored.extend(read.ignored);
    let uri_flaw = data.notif_uri.as_ref().and_then(|uri| check_uri(NOTIF_URI, uri).err());
    if repaired.is_none()
        && uri_flaw.is_none()
        && events_uri_flaw(&data).is_none()
        && let Ok(wrapper) = serde_json::from_slice::<Wrapper>(body)
    {
        return Ok((data, arpeggio_sbi::compact(wrapper.asc_req_data.get().as_bytes())));
    }
    let mut tree = unwrap(tree_of(body, repaired)?);
    check_events_uri(&data, &mut tree, ignored);
    if let Some(flaw) = uri_flaw {
        ignored.push(flaw);
        data.notif_uri = None;
        Value::as_object_mut(&mut tree).map(|members| members.remove("notifUri"));
    }
    Ok((data, tree.to_string().into()))
}

impl<D: Decide> Pcf<D> {
    pub(crate) fn create_app_session(
        &self,
        association: &mut Association,
        create: Create,
        request_context: &RequestContext,
    ) -> Result<Reply, ProblemDetails> {
        // The session may have changed since the request was bound to it.
        let address =
            create.addresses.iter().copied().find(|&address| association.addresses.contain(address));
        let address = address
            .filter(|_| association.ended.is_none())
            .ok_or_else(|| binding::failed(&create.data, &create.addresses))?;

        let ([digest, _], time) = (fingerprint(&create.json), request_context.arrival.time);
        let is_repeated = |app: &&App| {
            app.created.0 == digest
                && app.created.1.abs_diff(time) <= REPEAT_SECONDS
                && (association.has_rules_of(app.id) || create.data.is_preliminary())
        };
        if let Some((id, uri)) =
            association.apps.iter().find(is_repeated).map(|app| (app.id, app.uri.clone()))
        {
            // The policy may have changed since.
            let reply = self.patch_app_session(association, id, Patch::empty(), request_context)?;
            let asked = EventSubscription::of(create.data.ev_subsc.as_ref()).wanted;
            let known = association.app(id).and_then(|app| association.known(app, asked));
            return Ok(match reply.status {
                200 => association.reply(id, 201, known)?.with("location", uri).ignoring(reply.ignored),
                _ => reply,
            });
        }

        let id = self.new_id(association.id as u8);
        let mut arrival = request_context.arrival;
        if !request_context.emergency
            && let Some(last_call) = self.table.callers.last_call(&association.session, time)
        {
            arrival.since_emergency_call = time.saturating_sub(last_call).try_into().ok();
        } else {
            arrival.since_emergency_call = None;
        }
        let mut authorised = match self.authorise(association, (id, address), &create.data, arrival)? {
            Ok(authorised) => authorised,
            Err(rejected) => return Ok(rejected),
        };
        authorised.keep_undecided_media(&create.data, false, std::iter::empty());
        if !association.make_room(id, authorised.rules.len(), authorised.class, request_context) {
            return Err(no_room());
        }
        if authorised.discloses_identities && !create.is_certain {
            let reason = "is not met, since the session may be another subscriber's";
            authorised.ignored.push(Flaw::new("/ascReqData/afReqData", reason));
        }
        let app = App {
            id,
            uri: format!("{}{APP_SESSIONS}/{id}", request_context.api_root).into(),
            request: create.json,
            address,
            class: authorised.class,
            features: create.features,
            discloses_identities: authorised.discloses_identities && create.is_certain,
            priority: request_context.priority,
            created: (digest, time),
            revision: 0,
            subscription: EventSubscription::default(),
            inquiries: 0,
            is_doubtful: !create.is_certain,
            alternatives: create.alternatives,
            location_request: None,
            release_causes: Vec::new(),
            released: Vec::new(),
            since_emergency_call: arrival.since_emergency_call,
            raise: authorised.raise,
            unforked: None,
        };
        let uri = app.uri.clone();
        association.add_app(app);
        let known = association.subscribe(id, EventSubscription::of(create.data.ev_subsc.as_ref()));
        let reply = association.reply(id, 201, known)?.with("location", uri);
        // TS 29.512 4.2.3.9.1: the rules go out at once.
        association.provision_service(id, authorised.rules);
        association.outbox.smf.raise_priority(request_context.callback_priority(None));
        Ok(reply.ignoring(authorised.ignored))
    }
}
