//! A session's whole policy.

use arpeggio_sbi::n7_decision::SmPolicyDecision;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::{Decide, Pcf, ProblemDetails, Reply, session::*};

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
            qos_flow_usage: association.usage.map(DefaultFlowUsage::name),
            supp_feat: Some(association.features),
            ..association.write(&everything, &self.config.rules)
        }
    }
}

pub(crate) fn not_found() -> ProblemDetails {
    ProblemDetails::new(404, "POLICY_ASSOCIATION_NOT_FOUND", "there is no such SM policy association")
}
