//! From 3GPP's bodies to the facts that a policy is given.

use arpeggio_model::{
    BitRates, FlowUsage, Media, MediaType, Plmn, Question, Roaming, RuleOperation, Service, Session,
    UeRequest,
};
use serde::Deserialize;

use crate::{
    BitRate, Body, BodyError, Lenient,
    common::{self, SubscribedDefaultQos},
    n5::{AppSessionContext, AppSessionContextReqData, MediaComponent, MediaSubComponent},
    n7::{SmPolicyContextData, SmPolicyUpdateContextData},
};

/// What must be known about the operator's network to read a request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Network {
    /// A session on one of these DNNs is an emergency session. Default: `sos`.
    pub emergency_dnns: Vec<String>,
    /// The operator's own networks. Default: `001-01`.
    pub home_plmns: Vec<Plmn>,
    /// What a service without `servUrn` is, on an emergency session.
    pub missing_serv_urn: MissingServUrn,
}

/// What a service without `servUrn` is, on an emergency session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum MissingServUrn {
    /// No emergency, so it is rejected (TS 29.514 4.2.2.18).
    #[default]
    Reject,
    /// An `sos` call, from a P-CSCF that cannot send `servUrn`.
    AssumeSos,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            emergency_dnns: vec!["sos".into()],
            home_plmns: vec![Plmn::TEST],
            missing_serv_urn: Default::default(),
        }
    }
}

/// From JSON. These refuse a wrong optional member, except on an emergency.
impl Network {
    /// Reads an `SmPolicyContextData`.
    pub fn read_session(&self, json: &[u8]) -> Result<Lenient<Session>, BodyError> {
        let session = SmPolicyContextData::read(json)?.map(|context| self.session(&context));
        let emergency = session.value.emergency;
        session.strict_unless(emergency)
    }

    /// Reads an `AppSessionContext` on `session`, with or without its `ascReqData` wrapper.
    pub fn read_service(&self, session: &Session, json: &[u8]) -> Result<Lenient<Service>, BodyError> {
        let request = match AppSessionContext::read(json) {
            Err(missing @ BodyError::MandatoryMissing { .. }) => {
                // Any object can be read as a bare patch, so it must show that it is one.
                let bare = AppSessionContextReqData::read(json)?;
                Some(bare)
                    .filter(|bare| self.service(&Session::ims(), &bare.value) != Service::default())
                    .ok_or(missing)?
            }
            wrapped => wrapped?.map(|context| context.asc_req_data),
        };
        let service = request.map(|request| self.service(session, &request));
        let emergency = session.emergency || service.value.is_emergency();
        service.strict_unless(emergency)
    }

    /// Reads an `SmPolicyUpdateContextData` and applies it to `session`. The question is the UE's
    /// request if it reports one, and else the default flow of the changed session.
    pub fn read_update(&self, session: &mut Session, json: &[u8]) -> Result<Lenient<Question>, BodyError> {
        let update = SmPolicyUpdateContextData::read(json)?.strict_unless(session.emergency)?;
        if update.value.foreign.is_some() {
            let message = "is the body of a create, not an SmPolicyUpdateContextData";
            return Err(BodyError::InvalidFormat(message.into()));
        }
        self.update(session, &update.value);
        Ok(update.map(|update| update.ue_request().map_or(Question::Session, Question::UeRequest)))
    }
}

/// From bodies that are already read.
impl Network {
    /// The facts of a new session.
    pub fn session(&self, context: &SmPolicyContextData) -> Session {
        let mut session = Session::default();
        session.dnn = context.dnn.clone();
        session.slice = context.slice_info.0;
        // TS 29.512 4.2.2.9: with `invalidSupi`, the SUPI is any string that the SMF chose.
        session.supi = stated(Some(&context.supi)).filter(|_| context.invalid_supi != Some(true));
        session.gpsi = stated(context.gpsi.as_ref());
        session.pei = stated(context.pei.as_ref());
        session.serving_plmn = context.serving_network.map(|plmn| plmn.0);
        session.access_type = context.access_type;
        session.rat_type = context.rat_type.clone();
        session.tai = context.user_location_info.and_then(|location| location.tai);
        session.cell = context.user_location_info.and_then(|location| location.cell);
        session.subscribed_5qi = context.subs_def_qos.as_ref().and_then(|qos| qos.five_qi);
        session.subscribed_arp = context.subs_def_qos.as_ref().and_then(SubscribedDefaultQos::arp);
        self.classify(&mut session);
        session
    }

    /// Applies what an update reports.
    pub fn update(&self, session: &mut Session, update: &SmPolicyUpdateContextData) {
        session.serving_plmn = update.serving_network.map(|plmn| plmn.0).or(session.serving_plmn);
        session.access_type = update.access_type.or(session.access_type);
        session.rat_type = update.rat_type.clone().or(session.rat_type.take());
        if let Some(location) = update.user_location_info {
            (session.tai, session.cell) = (location.tai, location.cell);
        }
        if let Some(qos) = &update.subs_def_qos {
            (session.subscribed_5qi, session.subscribed_arp) = (qos.five_qi, qos.arp());
        }
        session.roaming = self.roaming(session);
    }

    /// Brings the DNN into its plain form, and derives `emergency` and `roaming` from the other
    /// facts. For a PCF that fills in a [`Session`] from its own types.
    pub fn classify(&self, session: &mut Session) {
        session.dnn = network_identifier(&session.dnn).to_ascii_lowercase();
        // TS 29.512 4.2.2.9: the DNN alone makes a session an emergency session.
        session.emergency =
            self.emergency_dnns.iter().any(|dnn| network_identifier(dnn).eq_ignore_ascii_case(&session.dnn));
        session.roaming = self.roaming(session);
    }

    /// The facts of a service on `session`.
    pub fn service(&self, session: &Session, request: &AppSessionContextReqData) -> Service {
        let assume_sos = session.emergency && self.missing_serv_urn == MissingServUrn::AssumeSos;

        let mut service = Service::default();
        service.urn = request.urn().or_else(|| assume_sos.then(|| "sos".into()));
        service.af_app_id = stated(request.af_app_id.as_ref());
        service.mps_id = match request.enables_mps() {
            Some(false) => None,
            enables => stated(request.mps_id.as_ref()).or_else(|| enables.and(request.mps_action.clone())),
        };
        service.mcs_id = stated(request.mcs_id.as_ref());
        service.mcptt_id = stated(request.mcptt_id.as_ref());
        service.mc_video_id = stated(request.mc_video_id.as_ref());
        service.res_prio = request.res_prio.as_ref().and_then(|priority| priority.parse().ok());
        service.identities_requested =
            request.af_req_data.as_ref().is_some_and(|asked| asked.eq_ignore_ascii_case("UE_IDENTITY"));
        let (components, emergency) = (request.components().into_iter(), service.is_emergency());
        service.media =
            components.map(|(number, _, component)| media(number, component, emergency)).collect();
        service
    }

    fn roaming(&self, session: &Session) -> Roaming {
        let imsi = session.supi.as_deref().filter(|supi| supi.starts_with("imsi-"));
        if imsi.is_some_and(|imsi| !self.home_plmns.iter().any(|home| home.issued(imsi))) {
            Roaming::Inbound
        } else if session.supi.is_some()
            && session.serving_plmn.is_some_and(|plmn| !self.home_plmns.contains(&plmn))
        {
            Roaming::Outbound
        } else {
            Roaming::Home
        }
    }
}

impl SmPolicyUpdateContextData {
    /// The UE's request, if the update reports one. Its trigger is enough, so that an emergency
    /// session gets its 403 however little free5GC fills in.
    pub fn ue_request(&self) -> Option<UeRequest> {
        if !self.reports("RES_MO_RE") && self.ue_init_res_req.is_none() {
            return None;
        }
        let wanted = self.ue_init_res_req.as_ref();
        let qos = wanted.and_then(|wanted| wanted.req_qos).unwrap_or_default();
        let mut request = UeRequest::default();
        request.operation = match wanted.and_then(|wanted| wanted.rule_op.as_deref()).unwrap_or_default() {
            operation if operation.starts_with("MODIFY_") => RuleOperation::Modify,
            operation => operation.into(),
        };
        request.five_qi = qos.five_qi;
        request.guaranteed_bit_rates = rates(qos.gbr_ul, qos.gbr_dl);
        Some(request)
    }
}

fn media(number: u32, component: &MediaComponent, emergency: bool) -> Media {
    let subs = component.sub_components().map(|(_, sub)| sub);
    // Kamailio and OpenSIPS put the bandwidth on the sub-components alone.
    let sum = |rate: fn(&MediaSubComponent) -> Option<BitRate>| {
        subs.clone().filter_map(rate).reduce(|a, b| BitRate(a.0.saturating_add(b.0)))
    };
    let mut usages = subs.clone().map(|sub| sub.flow_usage.as_ref());
    let usage = usages.next().flatten().filter(|&first| usages.all(|usage| usage == Some(first)));

    let mut media = component.med_type.clone().map_or_else(Media::default, Media::from);
    media.number = number;
    media.usage = usage.cloned().unwrap_or(FlowUsage::NoInfo);
    let is_unnamed = match &component.med_type {
        Some(MediaType::Other(name)) => !name.eq_ignore_ascii_case("OTHER"),
        named => named.is_none(),
    };
    // A guess of voice wastes a little where it is wrong. Any other could cost the call.
    if emergency && is_unnamed && !media.is_signalling() {
        media.media_type = MediaType::Audio;
    }
    media.max_bit_rates = rates(
        component.mar_bw_ul.or_else(|| sum(|sub| sub.mar_bw_ul)),
        component.mar_bw_dl.or_else(|| sum(|sub| sub.mar_bw_dl)),
    );
    media.min_bit_rates = rates(component.mir_bw_ul, component.mir_bw_dl);
    media.res_prio = component.res_prio.as_ref().and_then(|priority| priority.parse().ok());
    media.may_preempt = common::may_preempt(component.preempt_cap.as_deref());
    media.preemptable = common::preemptable(component.preempt_vuln.as_deref());
    media
}

fn rates(uplink: Option<BitRate>, downlink: Option<BitRate>) -> BitRates {
    BitRates { uplink: uplink.map(|rate| rate.0), downlink: downlink.map(|rate| rate.0) }
}

/// A routing script leaves `""` where it has no value. An empty `mpsId` must not buy priority.
fn stated(text: Option<&String>) -> Option<String> {
    text.filter(|text| !text.is_empty()).cloned()
}

/// A DNN without its operator identifier, `.mnc001.mcc001.gprs` (TS 23.003 9.1.2).
fn network_identifier(dnn: &str) -> &str {
    // No DNN has spaces or a final dot, and they must not hide an emergency.
    let dnn = dnn.trim().trim_end_matches('.');
    let is_code = |label: &str, name: &str| {
        label.split_at_checked(3).is_some_and(|(start, digits)| {
            start.eq_ignore_ascii_case(name)
                && !digits.is_empty()
                && digits.bytes().all(|b| b.is_ascii_digit())
        })
    };
    let mut labels = dnn.rsplitn(4, '.');
    match [labels.next(), labels.next(), labels.next(), labels.next()] {
        [Some(gprs), Some(mcc), Some(mnc), Some(identifier)]
            if gprs.eq_ignore_ascii_case("gprs") && is_code(mcc, "mcc") && is_code(mnc, "mnc") =>
        {
            identifier
        }
        _ => dnn,
    }
}

#[cfg(test)]
mod tests;
