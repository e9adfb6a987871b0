//! The PCF's procedures without a server: limits, time, and bodies that are nearly right.

use arpeggio_engine::{BUILTIN, Engine, Isolation, Policy};
use arpeggio_pcf::{Delivery, Message, Pcf};
use serde_json::{Value, json};

use crate::{
    pcf::harness::{CALL, IMS, N5, N7, SOS, SOS_CALL, component, ids, only},
    support::{config, load, root, wire},
};

fn builtin() -> Policy {
    load(config(Isolation::Reuse), BUILTIN, "").unwrap()
}

fn pcf(policy: &Policy) -> Pcf {
    Pcf::new(Engine::new(policy.clone()), Default::default(), Default::default())
}

fn body(name: &str, changes: Value) -> Value {
    let mut body = serde_json::from_slice(&std::fs::read(root().join(wire(name))).unwrap()).unwrap();
    arpeggio_sbi::merge_patch(&mut body, changes);
    body
}

/// The status, the body and the path of what was created. Every callback is accepted.
fn send_at(pcf: &Pcf, time: u64, method: &str, path: &str, body: &Value) -> (u16, Value, String) {
    let body = body.to_string();
    let mut message = Message::new(method, path, body.as_bytes());
    (message.api_root, message.time) = ("", time);
    let mut reply = pcf.handle(&message);
    while let Some(callback) = reply.callbacks.pop() {
        reply.callbacks.extend(pcf.answered(callback, Delivery::Answered(204, b""), time));
    }
    let location = reply.header("location").unwrap_or_default().into();
    (reply.status, serde_json::from_slice(&reply.body).unwrap_or_default(), location)
}

fn send(pcf: &Pcf, method: &str, path: &str, body: &Value) -> (u16, Value, String) {
    send_at(pcf, 0, method, path, body)
}

fn policy_of(pcf: &Pcf, session: &str) -> Value {
    send(pcf, "GET", session, &json!({})).1["policy"].take()
}

#[test]
fn an_ended_session_waits_two_minutes_for_its_services_to_be_deleted() {
    let pcf = pcf(&builtin());
    let session = send(&pcf, "POST", N7, &body(IMS, json!({}))).2;
    let calls = [(); 2].map(|()| send(&pcf, "POST", N5, &body(CALL, json!({}))).2 + "/delete");
    send_at(&pcf, 1000, "POST", &format!("{session}/delete"), &json!({}));
    assert_eq!(send_at(&pcf, 1120, "POST", &calls[0], &json!({})).0, 204);
    assert_eq!(send_at(&pcf, 1121, "POST", &calls[1], &json!({})).0, 404);
    assert_eq!(pcf.session_ids(), [0; 0]);
}

#[test]
fn at_128_rules_a_new_service_displaces_the_oldest_and_a_patch_is_refused() {
    let pcf = pcf(&builtin());
    let session = send(&pcf, "POST", N7, &body(IMS, json!({}))).2;
    let media = |count| (2..=count).map(|number: u16| (number.to_string(), component(number, "TEXT")));
    let call = |count| body(CALL, json!({"ascReqData": {"medComponents": Value::from_iter(media(count))}}));
    let calls = [16, 16, 16, 16, 16, 16, 16, 15, 1].map(|count| send(&pcf, "POST", N5, &call(count)).2);
    assert_eq!(ids(&policy_of(&pcf, &session)).len(), 128);

    assert_eq!(send(&pcf, "PATCH", &calls[8], &call(2)).1["cause"], "INSUFFICIENT_RESOURCES");
    assert_eq!(send(&pcf, "POST", N5, &call(1)).0, 201);
    assert_eq!([0, 1].map(|index| send(&pcf, "GET", &calls[index], &json!({})).0), [404, 200]);
}

#[test]
fn a_ue_edits_its_filters_and_has_eight_rules_at_most() {
    let pcf = pcf(&builtin());
    let session = send(&pcf, "POST", N7, &body(IMS, json!({}))).2;
    let ask = |operation: &str, port: u16| {
        let filters = json!([{"packFiltCont": format!("permit out 17 from any {port} to any")}]);
        let changes = json!({"ueInitResReq": {"ruleOp": operation, "packFiltInfo": filters}});
        send(&pcf, "POST", &format!("{session}/update"), &body("n7-free5gc-update-res-mo-re", changes)).0
    };
    let filters = || {
        let flows = only(&policy_of(&pcf, &session)["pccRules"])["flowInfos"].as_array().unwrap().clone();
        Vec::from_iter(flows.iter().map(|flow| flow["flowDescription"].clone()))
    };
    assert_eq!([ask("CREATE_PCC_RULE", 1), ask("MODIFY_PCC_RULE_AND_ADD_PACKET_FILTERS", 2)], [200, 200]);
    assert_eq!(filters().len(), 2);
    assert_eq!(ask("MODIFY_PCC_RULE_AND_DELETE_PACKET_FILTERS", 1), 200);
    assert_eq!(filters(), ["permit out 17 from any 2 to any"]);

    assert!((3..10).all(|port| ask("CREATE_PCC_RULE", port) == 200));
    assert_eq!(ask("CREATE_PCC_RULE", 10), 403);
}

#[test]
fn a_gate_can_be_open_one_way() {
    let pcf = pcf(&builtin());
    let session = send(&pcf, "POST", N7, &body(IMS, json!({}))).2;
    let call = send(&pcf, "POST", N5, &body(CALL, json!({}))).2;
    for gate in ["ENABLED-UPLINK", "ENABLED-DOWNLINK"] {
        send(
            &pcf,
            "PATCH",
            &call,
            &json!({"medComponents": {"0": {"medSubComps": {"0": {"fStatus": gate}}}}}),
        );
        assert_eq!(only(&policy_of(&pcf, &session)["traffContDecs"])["flowStatus"], gate);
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
    let (policy, mut random) = (builtin(), fastrand::Rng::with_seed(1));
    let (pcf, twin) = (pcf(&policy).with_journal(1), pcf(&policy));
    let (mut accepted, mut refused) = (0, 0);
    for round in 0..1500 {
        let mut send_like = |method, path: &str, name| {
            let mut body = body(name, json!({}));
            mutate(&mut body, &mut random);
            let (status, _, location) = send(&pcf, method, path, &body);
            *(if status < 300 { &mut accepted } else { &mut refused }) += 1;
            location
        };
        let [session, call] = [[SOS, SOS_CALL], [IMS, CALL]][round % 2];
        let [session, call] = [send_like("POST", N7, session), send_like("POST", N5, call)];
        send_like("PATCH", &call, "n5-kamailio-patch-add-video");
        send_like("POST", &format!("{session}/update"), "n7-free5gc-update-res-mo-re");

        while let Some(record) = pcf.next_unsaved() {
            twin.restore(record.session, record.json.as_deref()).unwrap();
            pcf.settle(record, true);
        }
        for path in [session, call] {
            assert_eq!(send(&twin, "GET", &path, &json!({})), send(&pcf, "GET", &path, &json!({})));
        }
        assert_eq!((twin.counts(), twin.session_ids()), (pcf.counts(), pcf.session_ids()));
    }
    assert!(accepted > 1000 && refused > 1000, "{accepted} and {refused}");
}
