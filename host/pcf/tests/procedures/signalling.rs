//! SIP always has a way, and is never worse off than on the default flow.

use arpeggio_testkit::bodies::*;
use serde_json::json;

use super::rig::{ALL_FEATURES, Rig, events};

fn default_flow(five_qi: u8) -> serde_json::Value {
    let arp = json!({"priorityLevel": 3, "preemptCap": "NOT_PREEMPT", "preemptVuln": "NOT_PREEMPTABLE"});
    json!({"subsDefQos": {"5qi": five_qi, "arp": arp}})
}

#[test]
fn the_rule_that_lets_sip_pass_stays_through_a_call_of_voice_video_and_text() {
    for media in [["AUDIO", "VIDEO", "TEXT"], ["VIDEO", "TEXT", "AUDIO"], ["TEXT", "AUDIO", "VIDEO"]] {
        let destinations = vec!["192.0.2.21".to_owned()].try_into().unwrap();
        let mut rig = Rig::with(|config| config.destinations = destinations).standard();
        let session = rig.open(SOS, json!({"notificationUri": "http://127.0.0.1:7790/smf"}));
        let for_sip = ids(&rig.policy(&session)).remove(0);

        let call = rig.open(SOS_CALL, json!({"medComponents": null}));
        for (number, kind) in (1..).zip(media) {
            rig.patch(&call, json!({number.to_string(): component(number, kind)})).is(200);
        }
        assert_eq!(ids(&rig.policy(&session)).len(), 4, "{media:?}");
        assert!(rig.told().iter().all(|decision| !ids(decision).contains(&for_sip)), "{media:?}");
    }
}

#[test]
fn signalling_that_the_default_flow_serves_as_well_takes_no_place_at_open5gs() {
    for (session, registration, changes) in [
        (IMS, REGISTRATION, default_flow(5)),
        (IMS, REGISTRATION, json!({})),
        (SOS, SOS_REGISTRATION, json!({})),
    ] {
        let mut rig = Rig::new();
        let session = rig.open(session, changes);
        let registration = rig.open(registration, json!({}));
        assert!(ids(&rig.policy(&session)).is_empty());
        rig.delete(&registration).is(204);
        assert!(rig.told().is_empty());
    }
}

#[test]
fn a_rule_for_signalling_ranks_as_the_default_flow_does() {
    // One SMF asks for such rules, and the other session's default flow is not for signalling.
    let mut with_feature = default_flow(5);
    with_feature["suppFeat"] = ALL_FEATURES.into();
    for changes in [with_feature, default_flow(9)] {
        let mut rig = Rig::new().standard();
        let session = rig.open(IMS, changes);
        rig.open(REGISTRATION, json!({}));
        let policy = rig.policy(&session);
        let qos = only(&policy["qosDecs"]);
        assert_eq!((&qos["5qi"], &qos["arp"]), (&json!(5), default_arp(&policy)));
        assert_eq!((level(&policy), &qos["arp"]["preemptVuln"]), (3, &json!("NOT_PREEMPTABLE")));
    }
}

#[test]
fn a_registration_with_a_pcscf_that_is_no_destination_gets_its_rule() {
    for (destination, rules) in [("192.0.2.0/24", 1), ("192.0.2.22", 2)] {
        let destinations = vec![destination.to_owned()].try_into().unwrap();
        let mut rig = Rig::with(|config| config.destinations = destinations).standard();
        let session = rig.open(SOS, json!({}));
        rig.open(SOS_REGISTRATION, json!({}));
        assert_eq!(ids(&rig.policy(&session)).len(), rules, "{destination}");
    }
}

#[test]
fn an_emergency_call_that_raises_the_default_flow_does_not_remove_the_rule_for_sip() {
    let mut rig = Rig::new();
    let session = rig.open(IMS, json!({"subsDefQos": {"arp": {"priorityLevel": 12}}}));
    rig.open(REGISTRATION, json!({}));
    let for_sip = ids(&rig.policy(&session)).remove(0);
    rig.open(CALL, json!({"servUrn": "sos"}));
    rig.wait(5);
    assert!(rig.smf[&session].flows.contains_key(&for_sip));
}

#[test]
fn a_registration_that_subscribes_to_its_resources_gets_a_rule_to_report_on() {
    let mut rig = Rig::new().standard();
    rig.open(IMS, json!({"notificationUri": "http://127.0.0.1:7790/smf"}));
    rig.open(REGISTRATION, json!({"evSubsc": events(&["SUCCESSFUL_RESOURCES_ALLOCATION"])}));
    assert_eq!(rig.told()[0]["lastReqRuleData"][0]["reqData"], json!(["SUCC_RES_ALLO"]));
}
