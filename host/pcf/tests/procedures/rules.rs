//! What the rules say, and what becomes of those that fail.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::Rig;

fn ue_request(request: Value) -> Value {
    body("n7-free5gc-update-res-mo-re", json!({"ueInitResReq": request}))
}

fn watched() -> Value {
    json!({"evSubsc": {"events": [{"event": "FAILED_RESOURCES_ALLOCATION"}]}})
}

fn report(id: &str, status: &str, code: &str) -> Value {
    json!({"ruleReports": [{"pccRuleIds": [id], "ruleStatus": status, "failureCode": code}]})
}

#[test]
fn precedence_follows_importance() {
    let mut rig = Rig::with(|config| config.rules.smf_capacity = 8.try_into().unwrap()).standard();
    let session = rig.open(IMS, json!({}));
    rig.update(
        &session,
        ue_request(json!({"packFiltInfo": [{"packFiltCont": "permit out ip from any to any"}]})),
    )
    .is(200);
    for kind in [json!({}), json!({"mpsId": "mps"}), json!({"servUrn": "sos"})] {
        rig.open(CALL, kind);
    }
    let policy = rig.policy(&session);
    let precedences =
        ids(&policy).into_iter().map(|id| policy["pccRules"][id]["precedence"].as_u64().unwrap());
    assert_eq!(Vec::from_iter(precedences), [230, 100, 50, 1]);
}

#[test]
fn the_403_for_a_ues_request_keeps_the_rest_of_the_update() {
    let mut rig = Rig::new().standard();
    let session = rig.open(SOS, json!({}));
    let mut update = ue_request(json!({}));
    (update["ipv4Address"], update["subsSessAmbr"]) =
        (json!("198.51.100.7"), json!({"uplink": "1 Mbps", "downlink": "1 Mbps"}));
    rig.update(&session, update).is(403);
    rig.open(SOS_CALL, json!({"ueIpv4": "198.51.100.7"}));
    assert_eq!(only(&rig.policy(&session)["sessRules"])["authSessAmbr"]["uplink"], "1000 Kbps");
}

#[test]
fn an_emergency_call_on_the_ims_dnn_raises_the_default_flow_while_it_lasts() {
    let mut rig = Rig::new().standard();
    let session = rig.open(IMS, json!({}));
    let call = rig.open(CALL, json!({"servUrn": "sos"}));
    let raised = json!({"priorityLevel": 3, "preemptCap": "MAY_PREEMPT", "preemptVuln": "NOT_PREEMPTABLE"});
    assert_eq!(default_arp(&rig.policy(&session)), &raised);
    rig.delete(&call).is(204);
    assert_eq!(default_arp(&rig.policy(&session))["priorityLevel"], 9);
}

#[test]
fn a_components_new_status_and_type_leave_nothing_of_the_old() {
    let mut rig = Rig::new().standard();
    let session = rig.open(IMS, json!({}));
    let call =
        rig.open(CALL, json!({"medComponents": {"0": {"medSubComps": {"0": {"fStatus": "DISABLED"}}}}}));
    rig.patch(&call, json!({"0": {"fStatus": "ENABLED"}})).is(200);
    assert_eq!(only(&rig.policy(&session)["traffContDecs"])["flowStatus"], "ENABLED");

    rig.patch(&call, json!({"0": {"medType": "TEXT"}})).is(200);
    assert_eq!(only(&rig.policy(&session)["qosDecs"]).get("gbrUl"), None);
}

#[test]
fn the_ue_is_sent_no_more_filters_than_it_supports_and_the_emergencys_first() {
    let mut rig = Rig::new().standard();
    let session = rig.open(IMS, json!({"numOfPackFilter": 3}));
    rig.open(CALL, json!({}));
    rig.open(CALL, json!({"servUrn": "sos"}));
    let policy = rig.policy(&session);
    let signalled = |id: String| {
        let flows = policy["pccRules"][id]["flowInfos"].as_array().unwrap().iter();
        flows.filter(|flow| flow["packetFilterUsage"] == true).count()
    };
    assert_eq!(Vec::from_iter(ids(&policy).into_iter().map(signalled)), [1, 2]);
}

#[test]
fn rates_keep_between_what_a_call_needs_and_the_operators_cap() {
    let rate = |mut rig: Rig, media_type: &str, asked: &str| {
        let session = rig.open(SOS, json!({}));
        let media = json!({"medType": media_type, "medSubComps": {"0": {"marBwDl": asked}}});
        rig.open(SOS_CALL, json!({"medComponents": {"0": media}}));
        only(&rig.policy(&session)["qosDecs"])["gbrDl"].clone()
    };
    assert_eq!(rate(Rig::new(), "AUDIO", "49 Gbps"), "512 Kbps");
    assert_eq!(rate(Rig::new(), "VIDEO", "49 Gbps"), "25000 Kbps");
    assert_eq!(rate(Rig::new(), "AUDIO", "49 bps"), "68 Kbps");
    let useless = Rig::with(|config| config.rules.audio_bit_rate = "1 bps".parse().unwrap());
    assert_eq!(rate(useless, "AUDIO", "0 Kbps"), "68 Kbps");

    let starved = Rig::new().create(SOS, json!({"subsSessAmbr": {"uplink": "0 bps"}})).is(201).body;
    assert_eq!(
        only(&starved["sessRules"])["authSessAmbr"],
        json!({"uplink": "10000 Kbps", "downlink": "4000 Kbps"})
    );
}

#[test]
fn a_passing_answer_ends_no_emergency_call() {
    let refusal = |status, cause: &str| (status, json!({"error": {"cause": cause}}));
    for answer in [
        (404, json!({"cause": "RESOURCE_URI_STRUCTURE_NOT_FOUND"})),
        (404, json!("<html>Not Found</html>")),
        (404, Value::Null),
        (403, Value::Null),
        (401, Value::Null),
        (502, Value::Null),
        refusal(400, "PCC_QOS_FLOW_EVENT"),
        refusal(400, "RULE_TEMPORARY_ERROR"),
        refusal(403, "PENDING_TRANSACTION"),
    ] {
        let mut rig = Rig::new();
        let session = rig.open(SOS, json!({}));
        rig.answers = vec![answer.clone(); 5];
        rig.open(SOS_CALL, watched());
        (0..6).for_each(|_| rig.wait(1));
        assert_eq!((ids(&rig.policy(&session)).len(), rig.to_af.len()), (1, 0), "{answer:?}");
    }
}

#[test]
fn the_smfs_own_word_ends_a_session() {
    let mut rig = Rig::new();
    let session = rig.open(SOS, json!({}));
    rig.answers.push((404, json!({"cause": "CONTEXT_NOT_FOUND"})));
    rig.open(SOS_CALL, json!({}));
    assert_eq!(
        (rig.get(&session).status, &rig.to_af[0]["termCause"]),
        (404, &json!("PDU_SESSION_TERMINATION"))
    );
}

#[test]
fn emergency_voice_that_lacks_resources_is_tried_until_it_has_them() {
    let mut rig = Rig::new().standard();
    let session = rig.open(SOS, json!({}));
    rig.answers = vec![(200, json!([report("1-1", "INACTIVE", "RES_ALLO_FAIL")])); 3];
    rig.open(SOS_CALL, watched());
    (0..3).for_each(|_| rig.wait(1));
    assert_eq!(ids(&rig.policy(&session)), ["1-1"]);
    let told = Vec::from_iter(rig.to_af.iter().map(|told| &told["evNotifs"][0]["event"]));
    assert_eq!(told, ["FAILED_RESOURCES_ALLOCATION"]);
}

#[test]
fn a_change_that_fails_leaves_the_old_rule_active() {
    for answer in [
        (400, json!({"error": {"cause": "PCC_RULE_EVENT"}})),
        (200, json!([report("1-1", "ACTIVE", "UNSUCC_QOS_VAL")])),
    ] {
        let mut rig = Rig::new().standard();
        let (session, call) = (rig.open(IMS, json!({})), rig.open(CALL, watched()));
        let before = rig.policy(&session);
        rig.answers.push(answer);
        rig.patch(&call, json!({"0": audio("203.0.113.9", 6000)})).is(200);
        assert_eq!(rig.policy(&session), before);
        let told =
            Vec::from_iter(rig.to_af.iter().map(|it| &it["failedResourcAllocReports"][0]["mcResourcStatus"]));
        assert_eq!(told, ["ACTIVE"]);
    }
}

#[test]
fn a_lost_rules_data_is_removed() {
    let mut rig = Rig::new().standard();
    let session = rig.open(IMS, json!({}));
    rig.open(CALL, json!({}));
    rig.smf.get_mut(&session).unwrap().flows.clear();
    let answer = rig.update(&session, report("1-1", "INACTIVE", "RES_LIM")).is(200).body;
    assert_eq!((&answer["qosDecs"], ids(&rig.policy(&session)).len()), (&json!({"1-1": null}), 0));
}
