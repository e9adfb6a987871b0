//! What a PCF sends on N7 (TS 29.512 5.6).
#![expect(missing_docs, reason = "members have the names and meanings of TS 29.512")]

use std::collections::BTreeMap;

use arpeggio_model::Arp;
use serde::{Deserialize, Serialize};

use crate::{BitRate, Direction, Features, common::Ambr};

/// A whole policy, or changes to one. `None` in a map removes the entry (TS 29.512 4.2.6.1).
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SmPolicyDecision {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub sess_rules: BTreeMap<&'static str, SessionRule>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub pcc_rules: BTreeMap<String, Option<PccRule>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub qos_decs: BTreeMap<String, Option<QosData>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub traff_cont_decs: BTreeMap<String, Option<TrafficControlData>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub chg_decs: BTreeMap<String, Option<ChargingData>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub policy_ctrl_req_triggers: Vec<&'static str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub last_req_rule_data: Vec<RequestedRuleData>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub pcscf_rest_indication: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qos_flow_usage: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub supp_feat: Option<Features>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SmPolicyNotification<'a> {
    pub resource_uri: &'a str,
    pub sm_policy_decision: SmPolicyDecision,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SessionRule {
    pub sess_rule_id: &'static str,
    pub auth_sess_ambr: Ambr,
    pub auth_def_qos: AuthorizedDefaultQos,
}

#[derive(Clone, Debug, Serialize)]
pub struct AuthorizedDefaultQos {
    #[serde(rename = "5qi")]
    pub five_qi: u8,
    pub arp: Arp,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PccRule {
    pub pcc_rule_id: String,
    pub precedence: u8,
    pub flow_infos: Vec<FlowInformation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub af_sig_protocol: Option<&'static str>,
    pub ref_qos_data: [String; 1],
    pub ref_tc_data: [String; 1],
    /// A rule without it is not charged (TS 29.512 5.6.2.6, note 7).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ref_chg_data: Option<[String; 1]>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct FlowInformation {
    pub flow_description: String,
    pub flow_direction: Direction,
    pub pack_filt_id: String,
    pub packet_filter_usage: bool,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct QosData {
    pub qos_id: String,
    #[serde(rename = "5qi")]
    pub five_qi: u8,
    pub arp: Arp,
    #[serde(flatten)]
    pub rates: Option<Rates>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub qnc: Option<bool>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub def_qos_flow_indication: bool,
}

/// All four or none: Open5GS turns a missing one into 4 Tbps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rates {
    pub maxbr_ul: BitRate,
    pub maxbr_dl: BitRate,
    pub gbr_ul: BitRate,
    pub gbr_dl: BitRate,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TrafficControlData {
    pub tc_id: String,
    pub flow_status: Gate,
}

/// `FlowStatus`, without `REMOVED`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING-KEBAB-CASE")]
pub enum Gate {
    Enabled,
    EnabledUplink,
    EnabledDownlink,
    Disabled,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ChargingData {
    pub chg_id: String,
    pub rating_group: u32,
    pub offline: bool,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RequestedRuleData {
    pub ref_pcc_rule_ids: Vec<String>,
    pub req_data: Vec<&'static str>,
}
