//! A session's whole policy.

use arpeggio_sbi::n7_decision::SmPolicyDecision;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::{Decide, Pcf, ProblemDetails, Reply, session::*};

/// Without the first two, Open5GS keeps the subscribed QoS whatever the session rule says.
const TRIGGERS: &[&str] = &[
    "DEF_QOS_CH",
    "SE_AMBR_CH",
    "RES_MO_RE",
    "UE_IP_CH",
    "PLMN_CH",
    "AC_TY_CH",
    "RAT_TY_CH",
    "SAREA_CH",
    "SUCC_RES_ALLO",
];

#[derive(Serialize)]
struct SmPolicyControl<'a> {
    context: Option<&'a RawValue>,
    policy: SmPolicyDecision,
}

impl<D: Decide> Pcf<D> {
    pub(crate) fn get_sm_policy(&self, association: &Association) -> Reply {
        let context = serde_json::from_str(&association.context).ok();
        Reply::json(200, &SmPolicyControl { context, policy: self.whole_policy(association) })
    }

    pub(super) fn whole_policy(&self, association: &Association) -> SmPolicyDecision {
        let everything = association.wanted().into();
        SmPolicyDecision {
            policy_ctrl_req_triggers: TRIGGERS,
            qos_flow_usage: association.usage.map(|usage| match usage {
                DefaultFlowUsage::General => "GENERAL",
                DefaultFlowUsage::ImsSignalling => "IMS_SIG",
            }),
            // Emergency handling needs no optional feature of N7.
            supp_feat: Some(Default::default()),
            ..association.write(&everything, &self.config.rules)
        }
    }
}

pub(crate) fn not_found() -> ProblemDetails {
    ProblemDetails::new(404, "POLICY_ASSOCIATION_NOT_FOUND", "there is no such SM policy association")
}
