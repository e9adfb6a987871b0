//! What is checked against 3GPP's OpenAPI files alone.

use arpeggio_testkit::schema::{check, problem_with};
use serde_json::json;

#[test]
#[ignore = "needs ARPEGGIO_OPENAPI_DIR, with which every test checks the bodies that it sees"]
fn the_schemas_tell_right_from_wrong() {
    let with_cap = |cap| json!({"qosDecs": {"1": {"qosId": "1", "arp": {"priorityLevel": 1, "preemptCap": cap, "preemptVuln": "PREEMPTABLE"}}}});
    check("SmPolicyDecision", &with_cap("MAY_PREEMPT"));
    assert!(problem_with("SmPolicyDecision", &with_cap("MAY-PREEMPT")).is_some());
    assert!(problem_with("SmPolicyDecision", &json!({"pccRule": {}})).is_some());
}
