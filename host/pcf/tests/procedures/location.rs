//! The P-CSCF and the policy get the caller's present location, or are told that there is none.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::{ALL_FEATURES, Rig, cell, the_one};

const STORED: &str = "000000001";
const PRESENT: &str = "000000002";

fn once() -> Value {
    json!({"events": [{"event": "ANI_REPORT", "notifMethod": "ONE_TIME"}], "reqAnis": ["USER_LOCATION"]})
}

/// An emergency session in the cell [`STORED`], of an SMF that can report the location.
fn session() -> (Rig, String) {
    let mut rig = Rig::new().standard();
    let mut changes = json!({"suppFeat": ALL_FEATURES, "userLocationInfo": cell(STORED)});
    changes["userLocationInfo"]["nrLocation"]["ueLocationTimestamp"] = Value::Null;
    let session = rig.open(SOS, changes);
    (rig, session)
}

fn is_armed(rig: &Rig, session: &str, trigger: &str) -> bool {
    rig.smf[session].triggers.as_array().unwrap().contains(&json!(trigger))
}

fn report(rig: &mut Rig, session: &str, mut facts: Value) {
    facts["repPolicyCtrlReqTriggers"] = json!(["AN_INFO"]);
    rig.update(session, facts).is(200);
}

#[test]
fn the_stored_cell_in_a_camping_report_does_not_answer_a_request_for_the_location() {
    let camping = json!({"ratType": "NR", "userLocationInfo": cell("000000009")});
    for answer in [camping.clone(), json!([{"failureCause": "PCC_RULE_EVENT", "ueCampingRep": camping}])] {
        let (mut rig, session) = session();
        rig.successes.push(answer);
        rig.open(SOS_CALL, json!({"evSubsc": once()}));
        assert!(rig.heard().is_empty() && is_armed(&rig, &session, "AN_INFO"));

        report(&mut rig, &session, json!({"userLocationInfo": cell(PRESENT)}));
        assert_eq!(the_one(rig.heard())["ueLoc"], cell(PRESENT));
        assert!(!is_armed(&rig, &session, "AN_INFO"));
    }
}

#[test]
fn a_location_in_an_update_about_something_else_does_not_answer_it_either() {
    let (mut rig, session) = session();
    rig.open(SOS_CALL, json!({"evSubsc": once()}));
    let update = json!({"repPolicyCtrlReqTriggers": ["SAREA_CH"], "userLocationInfo": cell("000000009")});
    rig.update(&session, update).is(200);
    assert!(rig.heard().is_empty() && is_armed(&rig, &session, "AN_INFO"));
}

#[test]
fn a_report_with_only_the_network_means_that_there_is_no_location() {
    let (mut rig, session) = session();
    rig.open(SOS_CALL, json!({"evSubsc": once()}));
    let network = json!({"mcc": "001", "mnc": "01"});
    report(&mut rig, &session, json!({"servingNetwork": network}));
    let heard = the_one(rig.heard());
    assert_eq!((&heard["plmnId"], &heard["ueLoc"]), (&network, &Value::Null));

    // Nor is the next call given the old cell.
    let known = rig.create(SOS_CALL, json!({"evSubsc": once(), "afAppId": "second"})).is(201).known();
    assert_eq!(known["ueLoc"], Value::Null);
}

#[test]
fn a_cell_is_not_given_as_current_after_a_change_of_access() {
    let (mut rig, session) = session();
    rig.update(&session, json!({"accessType": "NON_3GPP_ACCESS", "ratType": "WLAN"})).is(200);
    // Nor does the cell that the SMF has stored come back.
    rig.successes.push(json!({"accessType": "NON_3GPP_ACCESS", "userLocationInfo": cell("000000009")}));
    for call in ["first", "second"] {
        let known = rig.create(SOS_CALL, json!({"evSubsc": once(), "afAppId": call})).is(201).known();
        assert_eq!(known["ueLoc"], Value::Null);
    }
}

#[test]
fn a_stored_cell_does_not_replace_one_that_was_reported_later() {
    let (mut rig, session) = session();
    rig.open(SOS_CALL, json!({"evSubsc": once()}));
    let present = json!({"userLocationInfo": cell(PRESENT), "userLocationInfoTime": "2026-03-04T18:00:00Z"});
    report(&mut rig, &session, present);
    let mut stored = cell(STORED);
    stored["nrLocation"]["ueLocationTimestamp"] = "2026-03-04T10:00:00Z".into();
    rig.successes.push(json!({"userLocationInfo": stored}));
    for call in ["second", "third"] {
        let known = rig.create(SOS_CALL, json!({"evSubsc": once(), "afAppId": call})).is(201).known();
        assert_eq!(known["ueLoc"], cell(PRESENT));
    }
}

#[test]
fn the_time_zone_is_reported_although_the_location_cannot_be() {
    let (mut rig, _) = session();
    rig.successes.push(json!({"netLocAccSupp": "LOC_NOT_SUPPORTED"}));
    let mut both = once();
    both["reqAnis"] = json!(["USER_LOCATION", "UE_TIME_ZONE"]);
    rig.open(SOS_CALL, json!({"evSubsc": both}));
    let heard = the_one(rig.heard());
    assert_eq!(
        (&heard["noNetLocSupp"], &heard["ueTimeZone"]),
        (&json!("LOC_NOT_SUPPORTED"), &json!("+00:00"))
    );
}

#[test]
fn an_access_that_can_report_no_location_is_passed_on_as_such() {
    for support in ["ANR_NOT_SUPPORTED", "LOC_NOT_SUPPORTED"] {
        let (mut rig, session) = session();
        rig.successes.push(json!({"netLocAccSupp": support}));
        rig.open(SOS_CALL, json!({"evSubsc": once()}));
        let heard = the_one(rig.heard());
        assert_eq!((&heard["noNetLocSupp"], &heard["ueLoc"]), (&json!(support), &Value::Null));
        assert!(!is_armed(&rig, &session, "AN_INFO"));
        let next = rig.create(SOS_CALL, json!({"evSubsc": once(), "afAppId": "second"})).is(201).known();
        assert_eq!(next["ueLoc"], Value::Null);
    }

    // It was not asked for the time zone.
    let (mut rig, session) = session();
    rig.successes.push(json!({"netLocAccSupp": "TZR_NOT_SUPPORTED"}));
    rig.open(SOS_CALL, json!({"evSubsc": once()}));
    assert!(rig.heard().is_empty() && is_armed(&rig, &session, "AN_INFO"));
}

#[test]
fn the_location_is_asked_for_before_a_call_has_a_rule() {
    let (mut rig, session) = session();
    rig.open(SOS_CALL, json!({"evSubsc": once(), "medComponents": null}));
    let request = the_one(rig.told());
    let rule = ids(&request).remove(0);
    assert_eq!(request["lastReqRuleData"], json!([{"refPccRuleIds": [rule], "reqData": ["USER_LOC_INFO"]}]));
    // The rule costs the RAN and the UE nothing.
    assert_eq!(request["qosDecs"][&rule]["defQosFlowIndication"], true);
    assert_eq!(request["pccRules"][&rule]["flowInfos"][0]["packetFilterUsage"], false);
    assert!(is_armed(&rig, &session, "AN_INFO"));

    report(&mut rig, &session, json!({"userLocationInfo": cell(PRESENT)}));
    assert_eq!(the_one(rig.heard())["ueLoc"], cell(PRESENT));
    assert!(ids(&rig.policy(&session)).is_empty() && !is_armed(&rig, &session, "AN_INFO"));
}

#[test]
fn each_change_of_cell_is_reported_just_while_the_policy_reads_the_cell() {
    let (mut rig, older) = session();
    assert!(!is_armed(&rig, &older, "SCELL_CH"));

    rig.pcf.set_policy_reads_cell(true);
    let newer = rig.open(IMS, json!({}));
    assert!(is_armed(&rig, &newer, "SCELL_CH"));
    for reads_cell in [true, false] {
        rig.pcf.set_policy_reads_cell(reads_cell);
        for id in rig.pcf.session_ids() {
            rig.deliver(rig.pcf.rearm(id, rig.time).unwrap().callbacks);
        }
        rig.wait(1);
        assert_eq!([&older, &newer].map(|session| is_armed(&rig, session, "SCELL_CH")), [reads_cell; 2]);
    }
}
