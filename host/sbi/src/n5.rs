//! What an application function sends on N5, and the identities that it gets (TS 29.514 5.6).
#![expect(missing_docs, reason = "members have the names and meanings of TS 29.514")]

use std::collections::BTreeMap;

use arpeggio_model::{FlowUsage, MediaType, ServiceUrn, Session};
use serde::{Deserialize, Serialize};

use crate::{BitRate, Body, common::Snssai, spelling::unique};

/// The body of a create, or of a patch in its current form.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AppSessionContext {
    pub asc_req_data: AppSessionContextReqData,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct AppSessionContextReqData {
    pub notif_uri: Option<String>,
    pub supp_feat: Option<String>,
    /// Text, since Kamailio puts the host of a SIP header here unchecked.
    pub ue_ipv4: Option<String>,
    pub ue_ipv6: Option<String>,
    pub ue_mac: Option<String>,
    pub ip_domain: Option<String>,
    pub dnn: Option<String>,
    pub supi: Option<String>,
    pub gpsi: Option<String>,
    pub slice_info: Option<Snssai>,
    pub ev_subsc: Option<EventsSubscReqData>,
    pub serv_urn: Option<ServiceUrn>,
    pub af_req_data: Option<String>,
    pub af_app_id: Option<String>,
    pub mps_id: Option<String>,
    pub mcs_id: Option<String>,
    pub mcptt_id: Option<String>,
    pub mc_video_id: Option<String>,
    pub res_prio: Option<String>,
    pub mps_action: Option<String>,
    pub serv_inf_status: Option<String>,
    /// Kamailio's keys differ from the numbers inside. A patch removes an entry with `null`.
    #[serde(default, deserialize_with = "unique")]
    pub med_components: Option<BTreeMap<String, Option<MediaComponent>>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct MediaComponent {
    pub med_comp_n: Option<u32>,
    pub med_type: Option<MediaType>,
    pub qos_reference: Option<String>,
    pub f_status: Option<String>,
    pub mar_bw_ul: Option<BitRate>,
    pub mar_bw_dl: Option<BitRate>,
    pub rr_bw: Option<BitRate>,
    pub rs_bw: Option<BitRate>,
    pub mir_bw_ul: Option<BitRate>,
    pub mir_bw_dl: Option<BitRate>,
    pub res_prio: Option<String>,
    pub preempt_cap: Option<String>,
    pub preempt_vuln: Option<String>,
    #[serde(default, deserialize_with = "unique")]
    pub med_sub_comps: Option<BTreeMap<String, Option<MediaSubComponent>>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct MediaSubComponent {
    pub f_status: Option<String>,
    pub f_descs: Option<Vec<String>>,
    pub flow_usage: Option<FlowUsage>,
    pub af_sig_protocol: Option<String>,
    pub mar_bw_ul: Option<BitRate>,
    pub mar_bw_dl: Option<BitRate>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct EventsSubscReqData {
    pub events: Vec<AfEventSubscription>,
    pub req_anis: Option<Vec<String>>,
    pub notif_uri: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct AfEventSubscription {
    pub event: String,
    pub notif_method: Option<String>,
}

/// An entry of `ueIds`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct UeIdentityInfo {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub supi: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpsi: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pei: Option<String>,
}

impl Body for AppSessionContext {
    const NAME: &'static str = "AppSessionContext";
    const MANDATORY: &'static [&'static str] = &["/ascReqData"];
}

/// A patch without the `ascReqData` wrapper, as clients of free5GC's PCF send it.
impl Body for AppSessionContextReqData {
    const NAME: &'static str = "AppSessionContextUpdateData";
}

impl Body for EventsSubscReqData {
    const NAME: &'static str = "EventsSubscReqData";
    const MANDATORY: &'static [&'static str] = &["/events"];
}

impl AppSessionContextReqData {
    /// Whether its `mpsAction` turns priority on or off, if it has one (TS 29.514 4.2.2.12).
    pub fn enables_mps(&self) -> Option<bool> {
        match self.mps_action.as_ref()?.to_ascii_uppercase() {
            action if action.contains("ENABLE_MPS") => Some(true),
            action => action.contains("DISABLE_MPS").then_some(false),
        }
    }

    /// `servUrn`, without what a routing script has left around an `sos` URN when it copied a SIP
    /// header: `<urn:service:sos.fire>;tag=1` is `sos.fire`.
    pub fn urn(&self) -> Option<ServiceUrn> {
        let urn = self.serv_urn.as_ref().filter(|urn| !urn.as_str().is_empty())?;
        let text = urn.as_str().replace("%3a", ":");
        let name = text.rsplit("service:").next().unwrap_or_default();
        let name = name.trim_start_matches(['<', '"', '\'', ' ']);
        let mut words = name.split(|c: char| "<>\"';,?@".contains(c) || c.is_whitespace());
        let bare = words.next().map(ServiceUrn::from).filter(ServiceUrn::is_emergency);
        bare.or_else(|| Some(urn.clone()))
    }

    /// Whether it names an emergency service (TS 29.514 4.2.2.18).
    pub fn is_emergency(&self) -> bool {
        self.urn().is_some_and(|urn| urn.is_emergency())
    }

    /// Whether its media is only an offer, which is to be checked but gets no resources yet.
    pub fn is_preliminary(&self) -> bool {
        self.serv_inf_status.as_ref().is_some_and(|status| status.eq_ignore_ascii_case("PRELIMINARY"))
    }

    /// The media components that are not removed, each with its number and key, in that order.
    pub fn components(&self) -> Vec<(u32, &str, &MediaComponent)> {
        let present = self.med_components.iter().flatten().filter_map(|(key, component)| {
            let component = component.as_ref().filter(|component| !is_removed(&component.f_status))?;
            let number = component.med_comp_n.or_else(|| key.parse().ok()).unwrap_or(0);
            Some((number, key.as_str(), component))
        });
        let mut components: Vec<_> = present.collect();
        components.sort_by_key(|&(number, ..)| number);
        components
    }
}

impl MediaComponent {
    /// The sub-components that are not removed, each with its key.
    pub fn sub_components(&self) -> impl Iterator<Item = (&str, &MediaSubComponent)> + Clone {
        let present =
            self.med_sub_comps.iter().flatten().filter_map(|(key, sub)| Some((key.as_str(), sub.as_ref()?)));
        present.filter(|(_, sub)| !is_removed(&sub.f_status))
    }
}

fn is_removed(status: &Option<String>) -> bool {
    status.as_ref().is_some_and(|status| status.eq_ignore_ascii_case("REMOVED"))
}

impl UeIdentityInfo {
    /// The session's identities, unless it has none: the schema forbids an empty entry.
    pub fn of(session: &Session) -> Option<Self> {
        let Session { supi, gpsi, pei, .. } = session;
        (supi.is_some() || gpsi.is_some() || pei.is_some()).then(|| Self {
            supi: supi.clone(),
            gpsi: gpsi.clone(),
            pei: pei.clone(),
        })
    }
}
