//! What the SMF reports reaches the application function that has subscribed to it.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::{ALL_FEATURES, Rig, cell, events, the_one};

/// An emergency session of an SMF that has every feature, a call on it, and the id of its rule.
fn call(subscription: Value) -> (Rig, String, String, String) {
    let mut rig = Rig::new().standard();
    let session = rig.open(SOS, json!({"suppFeat": ALL_FEATURES}));
    let call = rig.open(SOS_CALL, json!({"evSubsc": subscription}));
    let rule = ids(&rig.policy(&session)).remove(0);
    (rig, session, call, rule)
}

fn armed(rig: &mut Rig, session: &str) -> Vec<String> {
    let triggers: Vec<String> =
        serde_json::from_value(rig.policy(session)["policyCtrlReqTriggers"].take()).unwrap();
    triggers.into_iter().skip_while(|trigger| trigger != "SUCC_RES_ALLO").skip(1).collect()
}

#[test]
fn the_callers_location_is_in_the_answer_although_the_smf_can_report_none() {
    let mut rig = Rig::new();
    let session = rig.open(SOS, json!({}));
    let known = rig.create(SOS_CALL, json!({"evSubsc": events(&["ANI_REPORT"])})).is(201).known();
    assert_eq!(known["ueLoc"]["nrLocation"]["ncgi"]["nrCellId"], "000004d20");
    assert_eq!((&known["ueTimeZone"], &known["noNetLocSupp"]), (&json!("+00:00"), &Value::Null));
    assert_eq!(known["evNotifs"], json!([{"event": "ANI_REPORT"}]));
    assert_eq!(armed(&mut rig, &session), [""; 0]);

    rig.open(SOS, json!({"userLocationInfo": null, "ueTimeZone": null, "pduSessionId": 4}));
    let known = rig.create(SOS_CALL, json!({})).is(201).known();
    assert_eq!(
        (&known["noNetLocSupp"], &known["plmnId"]["mcc"]),
        (&json!("ANR_NOT_SUPPORTED"), &json!("001"))
    );
}

#[test]
fn a_location_that_may_be_another_subscribers_is_kept_back() {
    let mut rig = Rig::new();
    rig.open(SOS, json!({}));
    let answer = rig.create(SOS_CALL, json!({"supi": "imsi-001010000000002"})).is(201).body;
    assert_eq!(answer["evsNotif"]["ueLoc"], Value::Null, "{answer}");
}

#[test]
fn a_location_is_asked_for_with_the_rule_reported_once_and_then_disarmed() {
    let once =
        json!({"events": [{"event": "ANI_REPORT", "notifMethod": "ONE_TIME"}], "reqAnis": ["USER_LOCATION"]});
    let (mut rig, session, call, rule) = call(once.clone());
    let asked = json!([{"refPccRuleIds": [rule], "reqData": ["USER_LOC_INFO"]}]);
    assert_eq!(the_one(rig.told())["lastReqRuleData"], asked);
    assert_eq!(armed(&mut rig, &session), ["AN_INFO"]);

    let time = "2026-03-04T05:06:07Z";
    let report = json!({"repPolicyCtrlReqTriggers": ["AN_INFO"], "userLocationInfo": cell("000000001"), "userLocationInfoTime": time});
    rig.update(&session, report.clone()).is(200);
    let heard = the_one(rig.heard());
    assert_eq!(
        (&heard["ueLoc"], &heard["ueLocTime"], &heard["ueTimeZone"]),
        (&cell("000000001"), &json!(time), &Value::Null)
    );
    assert_eq!(armed(&mut rig, &session), [""; 0]);
    rig.update(&session, report).is(200);
    assert_eq!((rig.heard(), rig.told()), (vec![], vec![]));

    // The same subscription again asks again.
    let answer = rig.send("PUT", &format!("{call}/events-subscription"), once).is(200).body;
    assert_eq!(answer["ueLoc"], cell("000000001"));
    assert_eq!(rig.told()[0]["lastReqRuleData"], asked);
}

#[test]
fn changes_of_the_session_are_passed_on_and_what_stays_the_same_is_not() {
    let (mut rig, session, ..) = call(events(&["ACCESS_TYPE_CHANGE", "PLMN_CHG", "SAT_CATEGORY_CHG"]));
    for (change, event, member, value) in [
        (
            json!({"accessType": "NON_3GPP_ACCESS", "ratType": "WLAN"}),
            "ACCESS_TYPE_CHANGE",
            "ratType",
            json!("WLAN"),
        ),
        (
            json!({"servingNetwork": {"mcc": "001", "mnc": "02"}}),
            "PLMN_CHG",
            "plmnId",
            json!({"mcc": "001", "mnc": "02"}),
        ),
        (json!({"satBackhaulCategory": "LEO"}), "SAT_CATEGORY_CHG", "satBackhaulCategory", json!("LEO")),
    ] {
        rig.update(&session, change.clone()).is(200);
        rig.update(&session, change).is(200);
        let heard = the_one(rig.heard());
        assert_eq!((&heard["evNotifs"], &heard[member]), (&json!([{"event": event}]), &value));
    }
}

#[test]
fn reports_on_a_rule_reach_its_service_with_its_media() {
    let all = ["EPS_FALLBACK", "QOS_NOTIF", "CHARGING_CORRELATION", "SUCCESSFUL_RESOURCES_ALLOCATION"];
    let (mut rig, session, call, rule) = call(events(&all));
    let install = the_one(rig.told());
    assert_eq!(install["lastReqRuleData"][0]["reqData"], json!(["SUCC_RES_ALLO", "EPS_FALLBACK", "CH_ID"]));
    assert_eq!(install["qosDecs"][&rule]["qnc"], true);
    assert_eq!(armed(&mut rig, &session), ["EPS_FALLBACK", "QOS_NOTIF", "AN_CH_COR"]);

    let flows = json!([{"medCompN": 1}]);
    for (event, report, member, value) in [
        (
            all[0],
            json!({"repPolicyCtrlReqTriggers": ["EPS_FALLBACK"], "ruleReports": [{"pccRuleIds": [rule], "ruleStatus": "ACTIVE"}]}),
            "qncReports",
            Value::Null,
        ),
        (
            all[1],
            json!({"qncReports": [{"refPccRuleIds": [rule, "another"], "notifType": "NOT_GUARANTEED"}]}),
            "qncReports",
            json!([{"notifType": "NOT_GUARANTEED", "flows": flows}]),
        ),
        (
            all[2],
            json!({"accNetChIds": [{"accNetChaIdValue": 7, "refPccRuleIds": [rule]}]}),
            "anChargIds",
            json!([{"accNetChaIdValue": 7, "flows": flows}]),
        ),
    ] {
        rig.update(&session, report).is(200);
        let heard = the_one(rig.heard());
        assert_eq!(
            (&heard["evNotifs"], &heard[member]),
            (&json!([{"event": event, "flows": flows}]), &value)
        );
    }

    rig.send("DELETE", &format!("{call}/events-subscription"), "").is(204);
    assert_eq!(armed(&mut rig, &session), [""; 0]);
    assert_eq!(rig.policy(&session)["qosDecs"][&rule]["qnc"], false);
}

#[test]
fn a_trigger_stays_armed_while_any_service_wants_it() {
    let (mut rig, session, first, _) = call(events(&["QOS_NOTIF"]));
    let second = rig.open(SOS_CALL, json!({"evSubsc": events(&["QOS_NOTIF"]), "afAppId": "second"}));
    rig.delete(&first).is(204);
    assert_eq!(armed(&mut rig, &session), ["QOS_NOTIF"]);
    rig.told();
    rig.delete(&second).is(204);
    assert_eq!((rig.told().len(), armed(&mut rig, &session)), (1, vec![]));
}

#[test]
fn the_charging_id_of_the_whole_session_is_in_the_answer() {
    let mut rig = Rig::new();
    let address = json!({"anChargIpv4Addr": "192.0.2.4"});
    let session = rig.open(
        SOS,
        json!({"accNetChId": {"accNetChaIdValue": 9, "sessionChScope": true}, "chargEntityAddr": address}),
    );
    let known = rig.create(SOS_CALL, json!({"evSubsc": events(&["CHARGING_CORRELATION"])})).known();
    assert_eq!((&known["anChargIds"], &known["anChargAddr"]), (&json!([{"accNetChaIdValue": 9}]), &address));
    assert_eq!(armed(&mut rig, &session), [""; 0]);
}

#[test]
fn a_handover_to_cs_ends_the_service_and_its_delete_gets_the_last_report() {
    let causes = json!([{"5gSmCause": 36}]);
    for by_rule in [true, false] {
        let (mut rig, session, call, rule) = call(events(&["RAN_NAS_CAUSE"]));
        let failure = json!({"pccRuleIds": [rule], "ruleStatus": "INACTIVE", "failureCode": "PS_TO_CS_HAN", "ranNasRelCauses": causes});
        let (operation, mut body) = match by_rule {
            true => ("update", json!({"ruleReports": [failure]})),
            false => ("delete", json!({"pduSessRelCause": "PS_TO_CS_HO", "ranNasRelCauses": causes})),
        };
        body["userLocationInfo"] = cell("000000003");
        rig.send("POST", &format!("{session}/{operation}"), body);
        let heard = rig.heard();
        assert_eq!((&heard[0]["ranNasRelCauses"], &heard[1]["termCause"]), (&causes, &json!("PS_TO_CS_HO")));

        let last = rig.send("POST", &format!("{call}/delete"), events(&["ANI_REPORT"])).is(200).known();
        assert_eq!((&last["ranNasRelCauses"], &last["ueLoc"]), (&causes, &cell("000000003")));
    }
}

#[test]
fn the_release_of_removed_media_is_asked_for_and_passed_on() {
    let (mut rig, session, call, _) = call(events(&["RAN_NAS_CAUSE"]));
    rig.patch(&call, json!({"1": component(2, "VIDEO")})).is(200);
    rig.patch(&call, json!({"1": null})).is(200);
    let removal = rig.told().pop().unwrap();
    assert_eq!(
        removal["lastReqRuleData"],
        json!([{"refPccRuleIds": ids(&removal), "reqData": ["RES_RELEASE"]}])
    );
    let report = json!({"pccRuleIds": ids(&removal), "ruleStatus": "INACTIVE", "ranNasRelCauses": [{"5gSmCause": 26}]});
    rig.update(&session, json!({"ruleReports": [report]})).is(200);
    assert_eq!(
        the_one(rig.heard())["evNotifs"],
        json!([{"event": "RAN_NAS_CAUSE", "flows": [{"medCompN": 2}]}])
    );
}

#[test]
fn features_are_agreed_and_a_usage_is_answered() {
    let mut rig = Rig::new();
    assert_eq!(rig.create(SOS, json!({})).body["suppFeat"], "0");
    let created = rig.create(IMS, json!({"suppFeat": "fff", "subsDefQos": {"5qi": 9}}));
    assert_eq!(created.body["suppFeat"], "1e0");
    let updated = rig.update(&created.path, json!({"qosFlowUsage": "IMS_SIG"})).is(200).body;
    assert_eq!(
        (&updated["qosFlowUsage"], &only(&updated["sessRules"])["authDefQos"]["5qi"]),
        (&json!("IMS_SIG"), &json!(5))
    );
}
