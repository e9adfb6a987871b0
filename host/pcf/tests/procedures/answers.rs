//! What a peer's answer to a callback leads to.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::{ALL_FEATURES, Rig, events, the_one};

/// TS 29.512 4.2.3.2: if every rule of a notification fails, the answer is a 400.
fn lone_failure(session: &str, cause: &str, code: &str) -> (u16, Value) {
    let rule = format!("{}-1", session.rsplit('/').next().unwrap());
    let report = json!({"pccRuleIds": [rule], "ruleStatus": "INACTIVE", "failureCode": code});
    (400, json!({"error": {"cause": cause}, "ruleReports": [report]}))
}

#[test]
fn a_lone_voice_rule_that_lacks_resources_is_reported_once_and_tried_again() {
    for (session, call) in [(SOS, SOS_CALL), (IMS, CALL)] {
        let mut rig = Rig::new().standard();
        let session = rig.open(session, json!({"suppFeat": ALL_FEATURES}));
        rig.answers = vec![lone_failure(&session, "PCC_QOS_FLOW_EVENT", "RES_ALLO_FAIL"); 3];
        rig.open(call, json!({"evSubsc": events(&["FAILED_RESOURCES_ALLOCATION"])}));
        let heard = the_one(rig.heard());
        assert_eq!(heard["evNotifs"][0]["event"], "FAILED_RESOURCES_ALLOCATION");
        assert_eq!(heard["failedResourcAllocReports"][0]["mcResourcStatus"], "INACTIVE");

        for _ in 0..10 {
            rig.wait(5);
        }
        assert!(rig.heard().is_empty() && rig.smf[&session].carries_voice(" 41000 "));
    }
}

#[test]
fn a_lone_rule_that_is_refused_for_good_is_reported_and_ends_its_call() {
    let mut rig = Rig::new().standard();
    let session = rig.open(IMS, json!({"suppFeat": ALL_FEATURES}));
    rig.answers.push(lone_failure(&session, "PCC_RULE_EVENT", "UNSUCC_QOS_VAL"));
    rig.open(CALL, json!({"evSubsc": events(&["FAILED_RESOURCES_ALLOCATION"])}));
    let heard = rig.heard();
    assert_eq!(heard[0]["evNotifs"][0]["event"], "FAILED_RESOURCES_ALLOCATION");
    assert_eq!(heard[1]["termCause"], "ALL_SDF_DEACTIVATION");
}

#[test]
fn a_session_that_free5gc_has_forgotten_is_ended() {
    let mut rig = Rig::new().standard();
    let session = rig.open(SOS, json!({}));
    rig.answers = vec![(400, Value::Null); 100];
    rig.open(SOS_CALL, json!({}));
    for _ in 0..20 {
        rig.wait(5);
    }
    rig.get(&session).is(404);
    assert_eq!(the_one(rig.heard())["termCause"], "PDU_SESSION_TERMINATION");
}

#[test]
fn later_notifications_go_where_a_308_has_sent_the_first() {
    for location in ["http://127.0.0.2:7777/new/update", "http://127.0.0.2:7777/elsewhere"] {
        let mut rig = Rig::new().standard();
        rig.open(SOS, json!({"notificationUri": "http://127.0.0.1:7777/old"}));
        rig.moves.push(location.into());
        let call = rig.open(SOS_CALL, json!({}));
        rig.delete(&call).is(204);
        assert_eq!(rig.uris, ["http://127.0.0.1:7777/old/update", location]);
    }
}

#[test]
fn a_pcscf_that_has_moved_gets_its_termination_at_the_new_place() {
    let mut rig = Rig::new().standard();
    let session = rig.open(SOS, json!({}));
    rig.open(SOS_CALL, json!({"notifUri": "http://127.0.0.1:7790/old", "evSubsc": events(&["PLMN_CHG"])}));
    rig.uris.clear();
    rig.moves.push("http://127.0.0.2:7790/new/notify".into());
    rig.update(&session, json!({"servingNetwork": {"mcc": "001", "mnc": "02"}})).is(200);
    rig.delete(&session).is(204);
    assert_eq!(rig.uris, ["http://127.0.0.1:7790/old/notify", "http://127.0.0.2:7790/new/terminate"]);
}
