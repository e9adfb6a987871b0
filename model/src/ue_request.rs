//! What a UE asks for itself.

use serde::{Deserialize, Serialize};

use crate::BitRates;

/// A UE-initiated request for resources, from `ueInitResReq` (TS 29.512 4.2.4.17).
///
/// The default asks for a new rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct UeRequest {
    /// `ruleOp`.
    pub operation: RuleOperation,
    /// The requested 5QI.
    #[serde(rename = "5qi")]
    pub five_qi: Option<u8>,
    /// `gbrUl` and `gbrDl`.
    pub guaranteed_bit_rates: BitRates,
}

open_enum! {
    /// `RuleOperation` of TS 29.512, with its four ways to modify a rule as one.
    RuleOperation {
        Create = "CREATE_PCC_RULE",
        Delete = "DELETE_PCC_RULE",
        Modify = "MODIFY_PCC_RULE",
    }
}

impl UeRequest {
    setters! {
        with_operation: operation = RuleOperation,
        with_5qi: five_qi = u8,
        with_guaranteed_bit_rates: guaranteed_bit_rates = BitRates,
    }
}

impl Default for UeRequest {
    fn default() -> Self {
        Self { operation: RuleOperation::Create, five_qi: None, guaranteed_bit_rates: BitRates::default() }
    }
}
