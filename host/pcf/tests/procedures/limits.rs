//! Limits, time, and bodies that are nearly right.

use arpeggio_engine::Engine;
use arpeggio_pcf::Pcf;
use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::{POLICY, Rig};

#[test]
fn an_ended_session_waits_two_minutes_for_its_services_to_be_deleted() {
    let mut rig = Rig::new();
    let session = rig.open(IMS, json!({}));
    let calls = ["a", "b"].map(|id| rig.open(CALL, json!({"afAppId": id})));
    rig.delete(&session).is(204);
    rig.time += 120;
    rig.delete(&calls[0]).is(204);
    rig.time += 1;
    rig.delete(&calls[1]).is(404);
    assert_eq!(rig.pcf.session_ids(), [0; 0]);
}

#[test]
fn at_128_rules_a_new_service_displaces_the_oldest_and_a_patch_is_refused() {
    let mut rig = Rig::new().standard();
    let session = rig.open(IMS, json!({}));
    let media = |count| {
        Value::from_iter((2..=count).map(|number: u16| (number.to_string(), component(number, "TEXT"))))
    };
    let call = |(id, count): (usize, u16)| json!({"afAppId": id.to_string(), "medComponents": media(count)});
    let counts = [16, 16, 16, 16, 16, 16, 16, 15, 1].into_iter().enumerate();
    let calls = Vec::from_iter(counts.map(|it| rig.open(CALL, call(it))));
    assert_eq!(ids(&rig.policy(&session)).len(), 128);

    assert_eq!(rig.patch(&calls[8], media(2)).body["cause"], "INSUFFICIENT_RESOURCES");
    rig.open(CALL, call((9, 1)));
    assert_eq!([0, 1].map(|index| rig.get(&calls[index]).status), [404, 200]);
}

#[test]
fn a_ue_edits_its_filters_and_has_eight_rules_at_most() {
    let mut rig = Rig::new();
    let session = rig.open(IMS, json!({}));
    let ask = |rig: &mut Rig, operation: &str, port: u16| {
        let filters = json!([{"packFiltCont": format!("permit out 17 from any {port} to any")}]);
        let changes = json!({"ueInitResReq": {"ruleOp": operation, "packFiltInfo": filters}});
        rig.update(&session, body("n7-free5gc-update-res-mo-re", changes)).status
    };
    assert_eq!(ask(&mut rig, "CREATE_PCC_RULE", 1), 200);
    assert_eq!(ask(&mut rig, "MODIFY_PCC_RULE_AND_ADD_PACKET_FILTERS", 2), 200);
    assert_eq!(rig.filters(&session).len(), 2);
    assert_eq!(ask(&mut rig, "MODIFY_PCC_RULE_AND_DELETE_PACKET_FILTERS", 1), 200);
    assert_eq!(rig.filters(&session), ["BIDIRECTIONAL permit out 17 from any 2 to any"]);

    assert!((3..10).all(|port| ask(&mut rig, "CREATE_PCC_RULE", port) == 200));
    assert_eq!(ask(&mut rig, "CREATE_PCC_RULE", 10), 403);
}

#[test]
fn a_gate_can_be_open_one_way() {
    let mut rig = Rig::new().standard();
    let (session, call) = (rig.open(IMS, json!({})), rig.open(CALL, json!({})));
    for gate in ["ENABLED-UPLINK", "ENABLED-DOWNLINK"] {
        rig.patch(&call, json!({"0": {"medSubComps": {"0": {"fStatus": gate}}}}));
        assert_eq!(only(&rig.policy(&session)["traffContDecs"])["flowStatus"], gate);
    }
}

/// Replaces a few members, at any depth, with values from the edges of their types.
fn mutate(body: &mut Value, random: &mut fastrand::Rng) {
    let odd = json!([
        null,
        true,
        0,
        -1,
        255,
        256,
        1e300,
        u64::MAX,
        "",
        "0",
        "\u{0}\"é",
        [],
        {},
        [[]],
        "::/0",
        "ffff::1",
        "18446744073709551615 bps",
        "1 bps",
        "permit in ip from any 0-65535 to ::1",
        "REMOVED",
        "DISABLED",
        "RTCP"
    ]);
    for _ in 0..random.usize(..3) {
        let mut node = &mut *body;
        while let Some(count @ 1..) = node.as_object().map(|it| it.len()).or(node.as_array().map(Vec::len)) {
            node = match node {
                Value::Object(members) => members.values_mut().nth(random.usize(..count)).unwrap(),
                items => &mut items[random.usize(..count)],
            };
            if random.u8(..8) == 0 {
                break;
            }
        }
        *node = random.choice(odd.as_array().unwrap()).unwrap().clone();
    }
}

#[test]
fn whatever_a_pcf_accepts_it_can_save_and_restore() {
    let new = || Pcf::new(Engine::new(POLICY.clone()), Default::default(), Default::default());
    let (mut rig, mut twin) = (Rig::around(new().with_journal(1, None)).standard(), Rig::around(new()));
    let (mut accepted, mut refused, mut random) = (0, 0, fastrand::Rng::with_seed(1));
    for round in 0..1500 {
        let mut send_like = |method, path: &str, name| {
            let mut body = body(name, json!({}));
            mutate(&mut body, &mut random);
            let answer = rig.send(method, path, body);
            *(if answer.status < 300 { &mut accepted } else { &mut refused }) += 1;
            answer.path
        };
        let [session, call] = [[SOS, SOS_CALL], [IMS, CALL]][round % 2];
        let [session, call] = [send_like("POST", N7, session), send_like("POST", N5, call)];
        send_like("PATCH", &call, "n5-kamailio-patch-add-video");
        send_like("POST", &format!("{session}/update"), "n7-free5gc-update-res-mo-re");

        while let Some(unsaved) = rig.pcf.next_unsaved() {
            let record = unsaved.record(false).unwrap();
            twin.pcf.restore(unsaved.session(), record.json.as_deref()).unwrap();
            rig.pcf.settle(&unsaved, &record);
        }
        for path in [session, call] {
            assert_eq!(twin.get(&path).body, rig.get(&path).body);
        }
        assert_eq!((twin.pcf.counts(), twin.pcf.session_ids()), (rig.pcf.counts(), rig.pcf.session_ids()));
    }
    assert!(accepted > 1000 && refused > 1000, "{accepted} and {refused}");
}
