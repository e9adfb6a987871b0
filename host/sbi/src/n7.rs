//! What an SMF sends on N7 (TS 29.512 5.6).
#![expect(missing_docs, reason = "members have the names and meanings of TS 29.512")]

use std::net::Ipv4Addr;

use arpeggio_model::{AccessType, RatType};
use ipnet::IpNet;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};

use crate::{
    BitRate, Body, Features, Lenient,
    common::{Ambr, Ipv6Prefix, PlmnId, Snssai, SubscribedDefaultQos, UserLocation},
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
    pub subs_sess_ambr: Option<Ambr>,
    pub qos_flow_usage: Option<String>,
    pub ipv4_address: Option<Ipv4Addr>,
    pub ipv6_address_prefix: Option<Ipv6Prefix>,
    pub ip_domain: Option<String>,
    pub ipv4_frame_route_list: Option<Vec<IpNet>>,
    pub ipv6_frame_route_list: Option<Vec<IpNet>>,
    pub num_of_pack_filter: Option<u32>,
    pub smf_id: Option<String>,
    pub recovery_time: Option<String>,
    pub supp_feat: Option<Features>,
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
    pub subs_sess_ambr: Option<Ambr>,
    pub ipv4_address: Option<Ipv4Addr>,
    pub rel_ipv4_address: Option<Ipv4Addr>,
    pub ipv6_address_prefix: Option<Ipv6Prefix>,
    pub rel_ipv6_address_prefix: Option<Ipv6Prefix>,
    pub add_ipv6_addr_prefixes: Option<Ipv6Prefix>,
    pub add_rel_ipv6_addr_prefixes: Option<Ipv6Prefix>,
    pub multi_ipv6_prefixes: Option<Vec<Ipv6Prefix>>,
    pub multi_rel_ipv6_prefixes: Option<Vec<Ipv6Prefix>>,
    pub num_of_pack_filter: Option<u32>,
    pub ip_domain: Option<String>,
    pub qos_flow_usage: Option<String>,
    pub rule_reports: Option<Vec<RuleReport>>,
    pub ue_init_res_req: Option<UeInitiatedResourceRequest>,
    /// Present only in other bodies, which would otherwise pass for an empty update.
    #[serde(rename = "pduSessionType", alias = "ascReqData")]
    pub(crate) foreign: Option<IgnoredAny>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct UeInitiatedResourceRequest {
    pub pcc_rule_id: Option<String>,
    pub rule_op: Option<String>,
    pub pack_filt_info: Option<Vec<PacketFilterInfo>>,
    pub req_qos: Option<RequestedQos>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct PacketFilterInfo {
    pub pack_filt_id: Option<String>,
    pub pack_filt_cont: Option<String>,
    pub flow_direction: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an object")]
#[non_exhaustive]
pub struct RuleReport {
    pub pcc_rule_ids: Vec<String>,
    pub rule_status: String,
    pub failure_code: Option<String>,
    pub ran_nas_rel_causes: Option<Value>,
}

/// What an answer to a notification may hold: a `PartialSuccessReport`, an `ErrorReport` or a
/// `ProblemDetails`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Outcome {
    pub rule_reports: Option<Vec<RuleReport>>,
    #[serde(alias = "failureCause")]
    pub cause: Option<String>,
    error: Option<Box<Self>>,
}

impl Body for Outcome {
    const NAME: &'static str = "PartialSuccessReport";
}

impl Outcome {
    /// All that the body says, be it one report or an array of them. `None` if it is no JSON.
    pub fn of(body: &[u8]) -> Option<Self> {
        let items = match serde_json::from_slice(crate::json::without_mark(body)).ok()? {
            Value::Array(items) => items,
            bare => vec![bare],
        };
        let mut all = Self::default();
        for mut item in items {
            if item.get("pccRuleIds").is_some() {
                item = json!({"ruleReports": item});
            }
            if let Some(bare) = item.get_mut("ruleReports").filter(|reports| reports.is_object()) {
                *bare = json!([bare.take()]);
            }
            let Ok(Lenient { value, .. }) = Self::read(item.to_string().as_bytes()) else { continue };
            all.cause = all.cause.or(value.error.and_then(|error| error.cause)).or(value.cause);
            all.rule_reports.get_or_insert_default().extend(value.rule_reports.into_iter().flatten());
        }
        Some(all)
    }
}

/// The body of a delete, of which every member is optional.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct SmPolicyDeleteData {}

impl Body for SmPolicyDeleteData {
    const NAME: &'static str = "SmPolicyDeleteData";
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
        self.rep_policy_ctrl_req_triggers
            .iter()
            .flatten()
            .any(|reported| reported.eq_ignore_ascii_case(trigger))
    }
}
