//! Calls as they really go: forked, mission-critical, called back, with priority, or restored.

use std::collections::BTreeSet;

use arpeggio_engine::Engine;
use arpeggio_pcf::{BitRate, Message, Pcf, QosReference};
use arpeggio_testkit::{bodies::*, schema};
use serde_json::{Value, json};

use super::rig::{ALL_FEATURES, Rig, builtin};

/// An SMF with this feature is sent every rule for signalling.
const PROV_AF_SIGNAL_FLOW: &str = "80";

fn qos(rig: &mut Rig, session: &str, member: &str) -> Vec<Value> {
    let policy = rig.policy(session);
    policy["qosDecs"]
        .as_object()
        .unwrap()
        .values()
        .map(|qos| qos.pointer(member).cloned().unwrap_or_default())
        .collect()
}

fn remotes<'a>(rig: &'a Rig, session: &str) -> BTreeSet<&'a str> {
    rig.filters(session).into_iter().filter_map(|filter| filter.split([' ', '/']).nth(5)).collect()
}

#[test]
fn a_forked_call_covers_every_dialogue_until_one_is_chosen() {
    let mut rig = Rig::new().standard();
    let session = rig.open(SOS, json!({}));
    let dialogue = |remote, rate| {
        let mut media = audio(remote, 4000);
        media["marBwDl"] = json!(rate);
        json!({"0": media})
    };
    let call = rig.open(SOS_CALL, json!({"medComponents": dialogue("192.0.2.1", "100 Kbps")}));
    let patch = |rig: &mut Rig, changes| rig.send("PATCH", &call, json!({"ascReqData": changes})).is(200);

    let mut second = dialogue("192.0.2.2", "40 Kbps");
    second["1"] = component(2, "VIDEO");
    patch(&mut rig, json!({"sipForkInd": "SEVERAL_DIALOGUES", "medComponents": second}));
    patch(
        &mut rig,
        json!({"sipForkInd": "SEVERAL_DIALOGUES", "medComponents": dialogue("192.0.2.3", "20 Kbps")}),
    );
    patch(&mut rig, json!({"resPrio": "PRIO_2"}));
    assert_eq!(remotes(&rig, &session), ["192.0.2.1", "192.0.2.2", "192.0.2.3", "203.0.113.50"].into());
    assert_eq!(qos(&mut rig, &session, "/gbrDl")[0], "105 Kbps");

    patch(&mut rig, json!({"medComponents": dialogue("192.0.2.3", "20 Kbps")}));
    assert_eq!(remotes(&rig, &session), ["192.0.2.3"].into());
    assert_eq!(qos(&mut rig, &session, "/gbrDl"), ["21 Kbps"]);
}

#[test]
fn mission_critical_media_has_its_own_5qis_if_the_policy_honours_it() {
    let media = json!({"1": component(2, "VIDEO"), "2": component(3, "CONTROL"), "3": component(4, "DATA")});
    for (supi, five_qis) in
        [("imsi-001010000000001", [65, 67, 69, 70]), ("imsi-999990000000001", [1, 2, 5, 9])]
    {
        let mut rig = Rig::new().standard();
        let session = rig.open(IMS, json!({"supi": supi, "suppFeat": PROV_AF_SIGNAL_FLOW}));
        rig.open(CALL, json!({"mcpttId": "mcpttp", "medComponents": media}));
        assert_eq!(qos(&mut rig, &session, "/5qi"), five_qis);
        assert_eq!(qos(&mut rig, &session, "/gbrDl").iter().filter(|rate| rate.is_string()).count(), 2);
        rig.told();
    }
}

#[test]
fn a_qos_reference_gives_its_5qi_and_rates_unless_they_would_harm_an_emergency() {
    let references = [
        ("radio".into(), QosReference::new(66, Some(BitRate(48_000)), Some(BitRate(24_000))).unwrap()),
        ("cheap".into(), QosReference::new(9, None, None).unwrap()),
    ];
    for (names, reference, five_qi, guaranteed) in [
        ([IMS, CALL], "radio", 66, json!("24 Kbps")),
        ([IMS, CALL], "cheap", 9, Value::Null),
        ([IMS, CALL], "unknown", 1, json!("52 Kbps")),
        ([SOS, SOS_CALL], "cheap", 1, json!("52 Kbps")),
    ] {
        let mut rig = Rig::with(|config| config.qos_references = references.clone().into());
        let session = rig.open(names[0], json!({}));
        rig.open(names[1], json!({"medComponents": {"0": {"qosReference": reference}}}));
        assert_eq!(
            [qos(&mut rig, &session, "/5qi"), qos(&mut rig, &session, "/gbrUl")],
            [[json!(five_qi)], [guaranteed]]
        );
    }
    assert!(
        QosReference::new(9, Some(BitRate(48_000)), None).is_err()
            && QosReference::new(0, None, None).is_err()
    );
}

#[test]
fn a_call_soon_after_its_subscribers_emergency_call_is_raised_while_it_lasts() {
    let policy = builtin("callback_window_s = 600");
    let mut rig =
        Rig::around(Pcf::new(Engine::new(policy), Default::default(), Default::default())).standard();
    let (own, other) = (rig.open(IMS, json!({})), rig.open(IMS, ue(2)));
    let emergency = rig.open(SOS, json!({}));
    rig.open(SOS_CALL, json!({}));
    rig.time += 3000;
    rig.delete(&emergency).is(204);

    rig.time += 599;
    let callback = rig.open(CALL, json!({}));
    rig.open(CALL, of_ue(2));
    assert_eq!([level(&rig.policy(&own)), level(&rig.policy(&other))], [3, 9]);
    assert_eq!(default_arp(&rig.policy(&own))["priorityLevel"], 3);
    rig.time += 1;
    rig.patch(&callback, json!({"0": audio("192.0.2.1", 4000)})).is(200);
    assert_eq!(level(&rig.policy(&own)), 3);
    rig.delete(&callback);
    rig.open(CALL, json!({}));
    assert_eq!(level(&rig.policy(&own)), 9);
}

#[test]
fn priority_without_media_raises_the_default_and_signalling_flows() {
    let mut rig = Rig::new().standard();
    let session = rig.open(IMS, json!({"suppFeat": PROV_AF_SIGNAL_FLOW}));
    rig.open(REGISTRATION, json!({}));
    let levels = |rig: &mut Rig| {
        let policy = rig.policy(&session);
        [default_arp(&policy)["priorityLevel"].as_u64().unwrap(), level(&policy)]
    };
    let (usual, without_media) = (levels(&mut rig), json!({"medComponents": null, "resPrio": "PRIO_5"}));
    let with = |member: &str, value: &str| {
        let mut changes = without_media.clone();
        changes[member] = value.into();
        changes
    };
    rig.priorities.clear();
    let service = rig.open(CALL, with("mpsId", "mps"));
    assert_eq!(levels(&mut rig), [7, 7]);
    rig.delete(&service).is(204);
    assert_eq!(levels(&mut rig), usual);
    assert_eq!(rig.priorities, [Some(3); 2]);

    let mut for_data = with("mpsAction", "ENABLE_MPS_FOR_DTS");
    for_data["evSubsc"] = json!({"events": [{"event": "SUCCESSFUL_QOS_UPDATE"}]});
    let service = rig.open(CALL, for_data);
    assert_eq!(levels(&mut rig), [7, 7]);
    rig.update(&session, json!({"repPolicyCtrlReqTriggers": ["SUCC_QOS_UPDATE"]})).is(200);
    assert_eq!(rig.heard()[0]["evNotifs"], json!([{"event": "SUCCESSFUL_QOS_UPDATE"}]));
    rig.send("PATCH", &service, json!({"ascReqData": {"mpsAction": "DISABLE_MPS_FOR_DTS"}})).is(200);
    assert_eq!(levels(&mut rig), usual);
    rig.told();
}

#[test]
fn an_emergencys_callback_never_has_a_poor_message_priority() {
    let mut rig = Rig::new();
    rig.open(SOS, json!({}));
    let call = body(SOS_CALL, json!({})).to_string();
    let mut message = Message::new("POST", N5, call.as_bytes());
    message.priority = Some("31");
    assert_eq!(rig.pcf.handle(&message).callbacks[0].priority, Some(4));
}

#[test]
fn media_that_a_whole_patch_leaves_out_is_freed_only_if_that_is_set() {
    for (drops, rules) in [(false, 2), (true, 1)] {
        let mut rig = Rig::with(|config| config.rules.drop_omitted_media = drops);
        let session = rig.open(SOS, json!({}));
        let call = rig.open(SOS_CALL, json!({"medComponents": {"1": component(2, "VIDEO")}}));
        rig.patch(&call, json!({"0": {"fStatus": "ENABLED"}})).is(200);
        rig.send(
            "PATCH",
            &call,
            body(SOS_CALL, json!({"medComponents": {"0": null, "1": component(2, "VIDEO")}})),
        );
        assert_eq!(ids(&rig.policy(&session)).len(), 2);
        rig.send("PATCH", &call, body(SOS_CALL, json!({}))).is(200);
        assert_eq!(ids(&rig.policy(&session)).len(), rules);
    }
}

#[test]
fn the_signalling_protocol_reaches_the_rule_and_a_restoration_the_smf() {
    let mut rig = Rig::new();
    rig.open(IMS, json!({"suppFeat": PROV_AF_SIGNAL_FLOW}));
    let mut signalling = component(0, "CONTROL");
    signalling["medSubComps"]["1"]["afSigProtocol"] = json!("SIP");
    rig.open(CALL, json!({"medComponents": {"0": null, "1": signalling}}));
    assert_eq!(only(&rig.told()[0]["pccRules"])["afSigProtocol"], "SIP");

    let restore = |rig: &mut Rig, body| rig.send("POST", &format!("{N5}/pcscf-restoration"), body);
    restore(&mut rig, json!({"ueIpv4": "198.51.100.21"})).is(204);
    assert_eq!(Vec::from_iter(rig.told().iter().map(|it| &it["pcscfRestIndication"])), [true]);
    restore(&mut rig, json!({"ueIpv4": "198.51.100.99"})).is(500);
    restore(&mut rig, json!({})).blames("/ueIpv4");
    rig.open(CALL, json!({"servUrn": "sos"}));
    restore(&mut rig, json!({"ueIpv4": "198.51.100.21"})).is(403);
}

#[test]
fn an_offer_gets_its_rule_once_it_is_final() {
    for last_word in
        [json!({"servInfStatus": "FINAL"}), json!({"medComponents": {"0": {"marBwDl": "30 Kbps"}}})]
    {
        let mut rig = Rig::new().standard();
        let session = rig.open(IMS, json!({}));
        let call = rig.open(CALL, json!({"servInfStatus": "PRELIMINARY"}));
        assert_eq!(rig.open(CALL, json!({"servInfStatus": "PRELIMINARY"})), call);
        assert!(rig.told().is_empty());
        rig.send("PATCH", &call, json!({"ascReqData": last_word})).is(200);
        assert_eq!(remotes(&rig, &session), ["203.0.113.50"].into());

        // A new offer leaves the call as it is.
        let offer = json!({"servInfStatus": "PRELIMINARY", "medComponents": {"0": audio("192.0.2.1", 4000)}});
        rig.send("PATCH", &call, json!({"ascReqData": offer})).is(200);
        assert_eq!(remotes(&rig, &session), ["203.0.113.50"].into());
    }
}

#[test]
fn an_emergency_has_its_rule_whether_or_not_an_offer_becomes_final() {
    let mut rig = Rig::new().standard();
    let session = rig.open(SOS, json!({}));
    let call = rig.open(SOS_CALL, json!({"servInfStatus": "PRELIMINARY"}));
    assert_eq!(remotes(&rig, &session), ["203.0.113.50"].into());
    let offer = json!({"servInfStatus": "PRELIMINARY", "medComponents": {"0": audio("192.0.2.1", 4000)}});
    rig.send("PATCH", &call, json!({"ascReqData": offer})).is(200);
    assert_eq!(remotes(&rig, &session), ["192.0.2.1", "203.0.113.50"].into());
    rig.send("PATCH", &call, json!({"ascReqData": {"servInfStatus": "FINAL"}})).is(200);
    assert_eq!(remotes(&rig, &session), ["192.0.2.1"].into());
}

#[test]
fn a_map_or_a_list_that_a_patch_empties_is_left_out_of_the_answer() {
    for (patch, emptied) in [
        (json!({"medComponents": {"0": null}}), "/medComponents"),
        (
            json!({"medComponents": {"0": {"medSubComps": {"0": null, "1": null}}}}),
            "/medComponents/0/medSubComps",
        ),
        (json!({"medComponents": {"0": {"codecs": []}}}), "/medComponents/0/codecs"),
        (json!({"evSubsc": {"events": []}}), "/evSubsc"),
    ] {
        let mut rig = Rig::new();
        rig.open(IMS, json!({}));
        let call = rig.open(CALL, json!({"medComponents": {"0": audio("192.0.2.1", 4000)}}));
        let answer = rig.send("PATCH", &call, json!({"ascReqData": patch})).is(200).body;
        assert_eq!(answer["ascReqData"].pointer(emptied), None);
        schema::check("AppSessionContext", &answer);
    }
}

#[test]
fn each_feature_that_is_served_on_n5_is_agreed() {
    let mut rig = Rig::new();
    rig.open(IMS, json!({}));
    let answer = rig.create(CALL, json!({"suppFeat": ALL_FEATURES})).is(201).body;
    let agreed = u128::from_str_radix(answer["ascRespData"]["suppFeat"].as_str().unwrap(), 16).unwrap();
    let numbers = Vec::from_iter((1..128).filter(|number| agreed >> (number - 1) & 1 == 1));
    assert_eq!(numbers, [5, 6, 7, 9, 10, 14, 17, 19, 22, 26, 28, 29, 33, 39]);
}
