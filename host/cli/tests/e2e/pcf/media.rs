//! From media components to PCC rules.

use serde_json::{Value, json};

use super::harness::*;

fn rates(decision: &Value) -> [&str; 4] {
    ["maxbrUl", "maxbrDl", "gbrUl", "gbrDl"]
        .map(|rate| only(&decision["qosDecs"])[rate].as_str().unwrap().trim_end_matches(" Kbps"))
}

#[test]
fn filters_are_turned_and_rates_include_rtcp() {
    let pcf = Pcf::start("[rules]\nmax_audio_bit_rate = '10 Mbps'");
    pcf.open(IMS, json!({}));
    let installed = |name, changes| {
        pcf.open(name, changes);
        pcf.smf.decision()
    };

    let kamailio = installed(CALL, json!({}));
    let flows = only(&kamailio["pccRules"])["flowInfos"].as_array().unwrap();
    let flows: Vec<_> = flows
        .iter()
        .map(|flow| format!("{} {}", flow["flowDirection"], flow["flowDescription"]).replace('"', ""))
        .collect();
    assert_eq!(
        flows,
        [
            "DOWNLINK permit out 17 from 203.0.113.50/32 41000 to 198.51.100.21/32 52000",
            "DOWNLINK permit out 17 from 203.0.113.50/32 41001 to 198.51.100.21/32 52001",
            "UPLINK permit out 17 from 203.0.113.50/32 41000 to 198.51.100.21/32 52000",
            "UPLINK permit out 17 from 203.0.113.50/32 41001 to 198.51.100.21/32 52001",
        ]
    );
    // 49 and 5%; the default of 64 and 5%; 49 and 2.4 for `rsBw` and `rrBw`.
    assert_eq!(rates(&kamailio), ["52"; 4]);
    let zero =
        json!({"medComponents": {"0": {"medSubComps": {"0": {"marBwUl": "0 Kbps", "marBwDl": "0 Kbps"}}}}});
    assert_eq!(rates(&installed(CALL, zero)), ["68"; 4]);
    let minimum = json!({"medComponents": {"0": {"mirBwUl": "20 Kbps"}}});
    assert_eq!(rates(&installed("n5-open5gs-af-create-normal", minimum)), ["52", "52", "23", "52"]);

    let opensips = json!({"medComponents": {"0": {"medCompN": 0, "medSubComps": {
        "0": {"marBwUl": "3000 Kbps", "marBwDl": "5000 Kbps", "fDescs": [
            "permit in ip from 198.51.100.21 52000 to 203.0.113.50 41000", "permit out ip from 203.0.113.50 41000 to 198.51.100.21 52000"]},
        "1": {"fNum": 2, "marBwDl": "5000 Kbps", "fDescs": ["permit out icmp from any to any"]}}}}});
    let opensips = installed(CALL, opensips);
    assert_eq!(only(&opensips["pccRules"])["flowInfos"][0]["flowDirection"], "DOWNLINK");
    assert_eq!(rates(&opensips), ["3000", "10000", "3000", "10000"]);
}

#[test]
fn every_media_type_gets_a_rule_in_notifications_of_eight() {
    let pcf = Pcf::start("");
    // An SMF with ProvAFsignalFlow is sent a rule for signalling too.
    let session = pcf.open(IMS, json!({"suppFeat": "80"}));
    let types = ["AUDIO", "VIDEO", "DATA", "APPLICATION", "CONTROL", "TEXT", "MESSAGE", "OTHER", "HAPTIC"];
    let mut components: Value =
        (1..).zip(types).map(|(number, kind)| (number.to_string(), component(number, kind))).collect();
    components["0"] = Value::Null;
    components["no filters"] = json!({"medCompN": 99, "medType": "AUDIO"});
    pcf.open(CALL, json!({"medComponents": components}));

    assert_eq!([(); 2].map(|()| ids(&pcf.smf.decision()).len()), [8, 1]);
    let policy = pcf.get(&session).body["policy"].clone();
    let of_each = |map: &str, member: &str| {
        policy[map].as_object().unwrap().values().map(|it| it[member].as_u64().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(of_each("qosDecs", "5qi"), [1, 2, 9, 2, 5, 9, 9, 9, 9]);
    assert_eq!(std::collections::BTreeSet::from_iter(of_each("pccRules", "precedence")).len(), 9);
}

#[test]
fn a_patch_pushes_only_what_changed() {
    let pcf = Pcf::start("");
    let session = pcf.open(IMS, json!({}));
    let call = pcf.open("n5-open5gs-af-create-normal", json!({}));
    let first = ids(&pcf.smf.decision());
    let audio = |changes: Value| pcf.patch(&call, json!({"medComponents": {"0": changes}})).is(200);

    // On hold the gate closes, and RTCP moves to a rule that stays open.
    audio(json!({"fStatus": "DISABLED"}));
    let gate =
        |decision: Value| (ids(&decision) == first, only(&decision["traffContDecs"])["flowStatus"].clone());
    assert_eq!(
        [(); 2].map(|()| gate(pcf.smf.decision())),
        [(false, json!("ENABLED")), (true, json!("DISABLED"))]
    );
    audio(json!({"fStatus": "ENABLED"}));
    assert!(only(&pcf.smf.decision()["pccRules"]).is_null());
    assert_eq!(ids(&pcf.smf.decision()), first);

    // Without the wrapper, and labelled as plain JSON.
    pcf.raw(
        "PATCH",
        &call,
        &[("content-type", "application/json")],
        r#"{"medComponents": {"0": {"marBwDl": "80 Kbps"}}}"#,
    )
    .is(200);
    let faster = pcf.smf.decision();
    assert_eq!((ids(&faster), rates(&faster)), (first.clone(), ["52", "83", "52", "83"]));

    // Other filters change it in place.
    audio(
        json!({"medSubComps": {"0": {"fDescs": ["permit out 17 from 203.0.113.9 to 198.51.100.21 6000"]}}}),
    );
    assert_eq!(ids(&pcf.smf.decision()), first);

    // Emergency status is fixed at create.
    assert_eq!(pcf.patch(&call, json!({"servUrn": "sos"})).is(200).body["ascReqData"].get("servUrn"), None);
    audio(Value::Null);
    assert!(only(&pcf.smf.decision()["pccRules"]).is_null());
    assert!(pcf.rules(&session).is_empty());
}

#[test]
fn a_refused_patch_changes_nothing() {
    let pcf =
        Pcf::start(&format!("[engine]\npolicy = {:?}", crate::support::root().join("policies/disaster")));
    let session = pcf.open(IMS, json!({}));
    let call = pcf.open(CALL, json!({}));
    pcf.smf.next();
    let state = || (pcf.get(&call).body, pcf.get(&session).body);
    let before = state();

    pcf.policy(&["switch", "disaster", "on"]).exits(0);
    let video = json!({"afAppId": "changed", "medComponents": {"1": component(2, "VIDEO")}});
    let refused =
        pcf.patch(&call, video.clone()).problem(403, "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED");
    assert_eq!(refused.header("retry-after"), "300");
    let barred =
        json!({"medComponents": {"0": {"medSubComps": {"0": {"fDescs": ["deny out ip from any to any"]}}}}});
    pcf.patch(&call, barred).problem(400, "FILTER_RESTRICTIONS");
    assert_eq!(state(), before);
    pcf.smf.has_nothing();

    // The UE leaves the area.
    let elsewhere = json!({"userLocationInfo": {"nrLocation": {"tai": {"plmnId": {"mcc": "001", "mnc": "01"}, "tac": "000001"}}}});
    pcf.update(&session, elsewhere).is(200);
    pcf.patch(&call, video).is(200);
}
