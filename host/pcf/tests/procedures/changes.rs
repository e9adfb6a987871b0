//! A change to a live call does not interrupt it.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::{Rig, builtin};

const PSAP: &str = "203.0.113.50";

/// An emergency session, and a call on it.
fn call(rig: &mut Rig) -> [String; 2] {
    [rig.open(SOS, json!({})), rig.open(SOS_CALL, json!({"medComponents": {"0": audio(PSAP, 4000)}}))]
}

/// Emergency sessions are confined to another P-CSCF than the samples', so a registration needs a rule.
fn confined() -> Rig {
    Rig::with(|config| config.destinations = vec!["192.0.2.22".to_owned()].try_into().unwrap())
}

fn five_qis(rig: &Rig, session: &str) -> Vec<u64> {
    let mut five_qis =
        Vec::from_iter(rig.smf[session].flows.values().map(|flow| flow.qos["5qi"].as_u64().unwrap()));
    five_qis.sort_unstable();
    five_qis
}

#[test]
fn new_ports_change_the_rule_in_place_until_its_successor_must_come_first() {
    let mut rig = Rig::new();
    let [session, call] = call(&mut rig);
    for port in (4002..4010).step_by(2) {
        rig.patch(&call, json!({"0": audio(PSAP, port)})).is(200);
        rig.policy(&session);
    }
    let steps = rig.to_smf.iter().map(|decision| {
        let sign = if only(&decision["pccRules"]).is_null() { '-' } else { '+' };
        format!("{sign}{}", ids(decision)[0].rsplit('-').next().unwrap())
    });
    assert_eq!(Vec::from_iter(steps), ["+1", "+1", "+1", "+2", "-1", "+2"]);
}

#[test]
fn voice_survives_hold_video_and_new_ports_with_all_three_seats_taken() {
    let mut rig = confined();
    let [session, call] = call(&mut rig);
    rig.open(SOS_REGISTRATION, json!({}));
    assert_eq!(five_qis(&rig, &session), [1, 5, 5]);
    for port in (4002..4020).step_by(2) {
        for media in [
            json!({"0": {"fStatus": "DISABLED"}}),
            json!({"0": audio(PSAP, port)}),
            json!({"0": {"fStatus": "ENABLED"}, "1": component(2, "VIDEO")}),
            json!({"1": null}),
        ] {
            rig.patch(&call, media).is(200);
            rig.policy(&session);
        }
        assert!(rig.smf[&session].carries_voice(&format!(" {port} ")));
    }
}

#[test]
fn voice_that_comes_last_is_not_the_one_left_out() {
    let mut rig = confined();
    let session = rig.open(SOS, json!({}));
    rig.open(SOS_REGISTRATION, json!({}));
    rig.open(SOS_CALL, json!({"medComponents": {"0": component(1, "VIDEO"), "1": component(2, "VIDEO")}}));
    let call = rig.open(SOS_CALL, json!({}));
    assert_eq!(five_qis(&rig, &session), [1, 5, 5]);

    // What made room returns.
    rig.delete(&call).is(204);
    assert_eq!(five_qis(&rig, &session), [2, 5, 5]);
}

#[test]
fn a_patch_that_cannot_be_read_changes_nothing_of_an_emergency_call() {
    let mut rig = Rig::new();
    let [session, call] = call(&mut rig);
    let before = (rig.get(&call).body, rig.policy(&session));
    let filters = |filters: Value| json!({"0": {"medSubComps": {"0": {"fDescs": filters}, "1": null}}});
    for media in [
        filters(json!(["nonsense"])),
        filters(json!([])),
        filters(json!("permit out 17 from any to any")),
        filters(json!([7])),
        json!({"0": {"medSubComps": []}}),
        json!({"0": {"fStatus": 0}}),
        json!({"0": "AUDIO"}),
        json!([]),
    ] {
        assert!(!rig.patch(&call, media.clone()).is(200).ignored.is_empty(), "{media}");
        assert_eq!((rig.get(&call).body, rig.policy(&session)), before, "{media}");
    }
    rig.send("PATCH", &call, "{").is(400);
    assert_eq!((rig.to_smf.len(), rig.policy(&session)), (1, before.1));
}

#[test]
fn emergency_media_never_has_a_5qi_that_lets_the_inactivity_timer_run() {
    for (default, expected) in [(9, 8), (8, 9), (5, 9)] {
        for media_type in ["TEXT", "DATA", "MESSAGE"] {
            let mut rig = Rig::new();
            let session = rig.open(SOS, json!({"subsDefQos": {"5qi": default}}));
            rig.open(SOS_CALL, json!({"medComponents": {"0": {"medType": media_type}}}));
            assert_eq!(five_qis(&rig, &session), [expected]);
        }
    }
}

#[test]
fn a_new_arp_reaches_open5gs_each_time() {
    let mut rig = Rig::new();
    let [session, _] = call(&mut rig);
    for emergency_level in [2, 1, 2] {
        let settings = format!("emergency_level = {emergency_level}");
        rig.pcf.decider().swap(builtin(&settings));
        rig.deliver(rig.pcf.reapply(0, rig.time).unwrap().callbacks);
        assert_eq!(level(&rig.policy(&session)), emergency_level);
    }
}
