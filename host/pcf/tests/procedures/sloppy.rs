//! An emergency is served whenever it can be told whose it is. Any other request gets the right
//! rule, or an error that names the member.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::Rig;

fn with_filters(filters: Value) -> Value {
    json!({"medComponents": {"0": {"medSubComps": {"0": {"fDescs": filters}}}}})
}

/// The filters and the QoS of the one rule that an emergency call gets.
#[track_caller]
fn served(call: impl ToString) -> (Vec<String>, Value) {
    let mut rig = Rig::new();
    let session = rig.open(SOS, json!({}));
    rig.send("POST", N5, call).is(201);
    let qos = only(&rig.policy(&session)["qosDecs"]).clone();
    (rig.filters(&session).into_iter().map(String::from).collect(), qos)
}

#[test]
fn an_emergency_call_gets_its_usual_rule_despite_a_slip() {
    let right = body(SOS_CALL, json!({})).to_string();
    let changed = [
        json!({"suppFeat": null}),
        json!({"suppFeat": "0x2"}),
        json!({"notifUri": null}),
        json!({"notifUri": "pcscf"}),
        json!({"ueIpv4": "198.51.100.121:5060"}),
        json!({"ueIpv4": null}),
        json!({"servUrn": "<urn:service:sos.fire>"}),
        json!({"servUrn": " URN:SERVICE:SOS;lr"}),
        json!({"medComponents": {"0": {"medType": null}}}),
        json!({"medComponents": {"0": {"medType": "audio"}}}),
    ];
    let rewritten = [
        ("fDescs", "FDescs"),
        ("medSubComps", "medsubcomps"),
        ("servUrn", "serv_urn"),
        ("ascReqData", "AscReqData"),
        (r#""dnn":"ims""#, r#""dnn":"ims","dnn":"ims""#),
        (r#""medType":"AUDIO""#, r#""medType":"AUDIO","medType":null"#),
    ];
    let calls = changed.map(|changes| body(SOS_CALL, changes).to_string());
    for call in calls.into_iter().chain(rewritten.map(|(from, to)| right.replace(from, to))) {
        assert_ne!(call, right);
        assert_eq!(served(&call), served(&right), "{call}");
    }
}

#[test]
fn an_emergency_call_gets_filters_that_match_its_packets() {
    let downlink = |ends: &str| format!("DOWNLINK permit out 17 from {ends}");
    let to_ue = |port| downlink(&format!("203.0.113.50/32 {port} to 198.51.100.121/32 52000"));
    for (filter, expected) in [
        (
            "permit out 17 from 203.0.113.50 41000,41001 to 198.51.100.121 52000",
            vec![to_ue(41000), to_ue(41001)],
        ),
        ("permit out 17 from 203.0.113.50:41000 to 198.51.100.121:52000", vec![to_ue(41000)]),
        (
            "permit out 17 from 198.51.100.121 52000 to 203.0.113.50 41000",
            vec![to_ue(41000).replace("DOWN", "UP")],
        ),
        ("permit in 17 from 203.0.113.50 41000 to 198.51.100.121 52000", vec![to_ue(41000)]),
    ] {
        assert_eq!(served(body(SOS_CALL, with_filters(json!([filter])))).0, expected, "{filter}");
    }

    let many =
        (0..16).map(|at| format!("permit out 17 from 203.0.113.50 {} to 198.51.100.121 52000", 41000 + at));
    let (filters, _) = served(body(SOS_CALL, with_filters(many.collect())));
    assert_eq!((filters.len(), filters[7].clone()), (8, to_ue(41007).replace("41007", "41007-41015")));
}

#[test]
fn an_emergency_session_needs_only_its_dnn_and_an_address_to_answer() {
    let least = json!({"dnn": "sos", "notificationUri": "http://127.0.0.1:7790/smf"});
    let created = Rig::new().send("POST", N7, least).is(201);
    assert_eq!(created.ignored, ["/supi", "/pduSessionId", "/pduSessionType", "/sliceInfo"]);
    Rig::new().send("POST", N7, json!({"dnn": "sos"})).is(400);
}

#[test]
fn an_ordinary_call_gets_the_right_rule_or_is_told_what_is_wrong() {
    let mut rig = Rig::new();
    let session = rig.open(IMS, json!({}));
    let right = body(CALL, json!({})).to_string();
    let list = with_filters(json!(["permit out 17 from 203.0.113.50 41000,41001 to 198.51.100.21"]));
    rig.create(CALL, list).blames("/ascReqData/medComponents/0/medSubComps/0/fDescs/0");
    rig.create(CALL, json!({"suppFeat": null})).blames("/ascReqData/suppFeat");
    let repeated = rig.send("POST", N5, right.replace(r#""dnn":"ims""#, r#""dnn":"ims","dnn":"x""#)).is(400);
    let detail = repeated.body["detail"].as_str().unwrap();
    assert!(detail.contains("/ascReqData/dnn") && detail.contains("duplicate"), "{detail}");
    assert!(rig.to_smf.is_empty());

    let call = rig.send("POST", N5, right.replace("fDescs", "FDescs")).is(201).path;
    assert_eq!(rig.filters(&session).len(), 4);
    rig.delete(&call).is(204);
    rig.open(CALL, with_filters(json!(["permit out 17 from 198.51.100.21 52000 to 203.0.113.50 41000"])));
    assert_eq!(
        rig.filters(&session),
        ["UPLINK permit out 17 from 203.0.113.50/32 41000 to 198.51.100.21/32 52000"]
    );
}

#[test]
fn a_rule_report_counts_in_whatever_shape_it_comes() {
    let report = json!({"pccRuleIds": ["1-1"], "ruleStatus": "INACTIVE", "failureCode": "UNK_RULE_ID"});
    for answer in
        [json!([{"ruleReports": [report]}]), json!({"ruleReports": [report]}), json!({"ruleReports": report})]
    {
        let mut rig = Rig::new().standard();
        let session = rig.open(IMS, json!({}));
        rig.answers.push((200, answer.clone()));
        rig.open(CALL, json!({}));
        assert_eq!((ids(&rig.policy(&session)).len(), rig.to_af.len()), (0, 1), "{answer}");
    }
}

#[test]
fn a_ue_gets_no_more_by_itself_than_the_configuration_allows() {
    let ask = |rig: &mut Rig, qos: Value| {
        let session = rig.open(IMS, json!({}));
        rig.update(&session, body("n7-free5gc-update-res-mo-re", json!({"ueInitResReq": {"reqQos": qos}})))
            .status
    };
    let wishes =
        || [json!({"5qi": 65}), json!({"5qi": 5}), json!({"gbrDl": "9 Tbps"}), json!({"gbrUl": "3 Mbps"})];
    assert_eq!(wishes().map(|qos| ask(&mut Rig::new(), qos)), [403; 4]);

    let mut generous = Rig::with(|config| {
        (config.rules.ue_5qis, config.rules.ue_max_bit_rate) =
            (vec![1, 65].into(), "3 Mbps".parse().unwrap());
    });
    assert_eq!(wishes().map(|qos| ask(&mut generous, qos)), [200, 403, 403, 200]);
}
