//! What an SMF sends on N7 (TS 29.512 5.6).
#![expect(missing_docs, reason = "members have the names and meanings of TS 29.512")]

use arpeggio_model::{AccessType, RatType};
use serde::{Deserialize, de::IgnoredAny};

use crate::{
    BitRate, Body,
    common::{PlmnId, Snssai, SubscribedDefaultQos, UserLocation},
};

/// The body of a create.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SmPolicyContextData {
    /// A placeholder if `invalid_supi` is set (TS 29.512 4.2.2.9).
    pub supi: String,
    pub invalid_supi: Option<bool>,
    pub gpsi: Option<String>,
    pub pei: Option<String>,
    pub pdu_session_id: u8,
    pub pdu_session_type: String,
    pub dnn: String,
    pub notification_uri: String,
    pub slice_info: Snssai,
    pub access_type: Option<AccessType>,
    pub rat_type: Option<RatType>,
    pub serving_network: Option<PlmnId>,
    pub user_location_info: Option<UserLocation>,
    pub subs_def_qos: Option<SubscribedDefaultQos>,
}

/// The body of an update. free5GC's may be empty.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SmPolicyUpdateContextData {
    pub rep_policy_ctrl_req_triggers: Option<Vec<String>>,
    pub access_type: Option<AccessType>,
    pub rat_type: Option<RatType>,
    pub serving_network: Option<PlmnId>,
    pub user_location_info: Option<UserLocation>,
    pub subs_def_qos: Option<SubscribedDefaultQos>,
    pub ue_init_res_req: Option<UeInitiatedResourceRequest>,
    /// Present only in other bodies, which would otherwise pass for an empty update.
    #[serde(rename = "pduSessionType", alias = "ascReqData")]
    pub(crate) foreign: Option<IgnoredAny>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct UeInitiatedResourceRequest {
    pub rule_op: Option<String>,
    pub req_qos: Option<RequestedQos>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct RequestedQos {
    #[serde(rename = "5qi")]
    pub five_qi: Option<u8>,
    pub gbr_ul: Option<BitRate>,
    pub gbr_dl: Option<BitRate>,
}

impl Body for SmPolicyContextData {
    const NAME: &'static str = "SmPolicyContextData";
    const MANDATORY: &'static [&'static str] =
        &["/supi", "/pduSessionId", "/pduSessionType", "/dnn", "/notificationUri", "/sliceInfo"];
}

impl Body for SmPolicyUpdateContextData {
    const NAME: &'static str = "SmPolicyUpdateContextData";
}

impl SmPolicyUpdateContextData {
    /// Whether the SMF reports this trigger.
    pub fn reports(&self, trigger: &str) -> bool {
        self.rep_policy_ctrl_req_triggers.iter().flatten().any(|reported| reported == trigger)
    }
}
