//! Two PCFs on one Redis.

use arpeggio_testkit::smf::Make;
use serde_json::json;

use super::{
    harness::*,
    mock::Mock,
    redis::{Redis, replica_at},
};
use crate::support::{PUPPET, Scratch, has};

fn pair() -> (Redis, Pcf, Pcf) {
    let redis = Redis::start();
    let (a, b) = (redis.replica(60_000), redis.replica(60_000));
    (redis, a, b)
}

#[test]
fn they_share_sessions_policies_and_switches() {
    let (_redis, a, b) = pair();
    // The address has gone to another UE, and the newer session must win whatever their ids.
    for [older, newer] in [[&a, &b], [&b, &a]] {
        older.open(SOS, json!({"supi": "imsi-001010000000001", "pduSessionId": 9}));
        let session = newer.open(SOS, json!({"supi": "imsi-001010000000002"}));
        let call = older.open(SOS_CALL, json!({}));
        eventually(|| newer.smf.next().body["resourceUri"] == session);
        newer.delete(&session).is(204);
        assert_eq!(older.af.next().body["resUri"], call);
        older.delete(&call).is(204);
    }
    assert_eq!([&a, &b].map(|pcf| pcf.status()["sessions"].clone()), [1, 1]);

    a.policy(&["load", &a.scratch.write("puppet.wasm", &*PUPPET)]).exits(0);
    eventually(|| emergency_level(&b) == 2);
    b.policy(&["switch", "disaster", "on"]).exits(0);
    b.policy(&["rollback"]).exits(0);
    eventually(|| emergency_level(&a) == 1);
    assert_eq!(a.status(), b.status());
    assert_eq!(a.status()["switches"], json!(["disaster"]));
}

#[test]
fn racing_changes_to_one_session_all_land_and_reach_its_smf_in_order() {
    let (_redis, a, b) = pair();
    let session = a.open(SOS, json!({}));
    a.smf.session(&session, |it| it.make = Make::Standard);
    let body = a.body(SOS_CALL, json!({"afAppId": "ID"})).to_string();
    let churn = |root: &str| {
        let client = client();
        let post =
            |uri: &str, body: &str| super::mock::RUNTIME.block_on(exchange(&client, "POST", uri, &[], body));
        for round in 0..30 {
            let call =
                post(&format!("{root}{N5}"), &body.replace("\"ID\"", &format!("\"{root} {round}\""))).is(201);
            if round % 10 != 0 {
                post(&format!("{}/delete", call.header("location")), "").is(204);
            }
        }
    };
    std::thread::scope(|scope| drop([&a.root, &b.root].map(|root| scope.spawn(|| churn(root)))));

    [&a, &b, &a]
        .into_iter()
        .for_each(|pcf| eventually(|| pcf.page("/metrics").contains("arpeggio_undelivered 0\n")));
    a.settle(&session);
    assert_eq!([&a, &b].map(|pcf| pcf.rules(&session).len()), [6, 6]);
}

#[test]
fn a_dead_replicas_callbacks_are_taken_over() {
    let (_redis, mut a, b) = pair();
    a.open(SOS, json!({}));
    let stall = a.smf.stall();
    b.delete(&a.open(SOS_CALL, json!({}))).is(204);
    let unanswered = a.smf.decision();
    a.smf.has_nothing();

    a.kill();
    drop(stall);
    assert_eq!(a.smf.decision()["pccRules"], json!({&ids(&unanswered)[0]: null}));
}

#[test]
fn memory_is_a_bounded_cache_of_all_that_a_request_or_a_reapply_can_find() {
    let redis = Redis::start();
    let [a, b] = [(); 2].map(|()| replica_at(&redis.url(), 60_000, "cache_sessions = 5"));
    let routed = a.open(IMS, json!({"ipv4FrameRouteList": ["192.0.2.64/26"]}));
    let sessions = Vec::from_iter((0..30).map(|number| a.open(IMS, ue(number))));
    let calls = Vec::from_iter((0..30).map(|number| b.open(CALL, of_ue(number))));
    b.open(CALL, json!({"ueIpv4": "192.0.2.70"}));
    b.open(IMS, json!({"supi": ue(0)["supi"], "ipv4Address": "10.9.9.9"}));
    a.get(&sessions[0]).is(404);

    let settings = a.scratch.write("s.toml", "ordinary_level = 10");
    let status = a.policy(&["load", "--settings", &settings, "--reapply", "--json"]).json();
    assert_eq!(
        (&status["reapplied"], &status["sessions"]),
        (&json!({"sessions": 31, "changed": 30}), &json!(31))
    );
    assert_eq!(level(&b.get(&routed).body["policy"]), 10);

    calls.iter().for_each(|call| drop(a.delete(call).is(204)));
    // What has been evicted is out of reach without Redis.
    redis.run(&["ACL", "SETUSER", "default", "-@read"]);
    eventually(|| sessions.iter().filter(|session| a.get(session).status == 200).count() <= 5);
}

#[test]
fn a_delete_that_found_the_store_away_is_carried_out_when_it_returns() {
    let (mut redis, a, b) = pair();
    let session = a.open(IMS, json!({}));
    redis.kill();
    b.delete(&session).is(503);
    redis.restart_with(redis.copy());
    eventually(|| a.get(&session).status == 404);
}

#[test]
fn no_replica_undoes_the_others_policy_by_accident() {
    let mut redis = Redis::start();
    let start = |redis: &Redis, level: u8| {
        let scratch = Scratch::new();
        scratch.write("s.toml", format!("ordinary_level = {level}"));
        let config = "[engine]\nsettings = 's.toml'\n[rollback]\nmin_faults = 1\n[store]\ntimeout_ms = 60000";
        Pcf::start_in(scratch, &format!("{config}\nurl = '{}'", redis.url()))
    };
    let digest = |pcf: &Pcf, which| pcf.status()[which]["settingsDigest"].clone();
    let a = start(&redis, 10);
    a.scratch.write("s.toml", "ordinary_level = 11");
    let newer = a.policy(&["load", "--json"]).json()["active"]["settingsDigest"].take();

    let mut b = start(&redis, 10);
    assert_eq!([digest(&a, "active"), digest(&b, "active")], [newer.clone(), newer.clone()]);
    has(&b.page("/readyz"), &["the other replicas have replaced what these files say"]);

    // A load while the store is unread keeps the stored policy as the way back.
    redis.kill();
    b.restart();
    b.policy(&["load", &b.scratch.write("p.wasm", &*PUPPET), "--no-settings"]).exits(0);
    redis.restart_with(redis.copy());
    eventually(|| a.status()["active"]["name"] == "puppet");
    assert_eq!(digest(&a, "previous"), newer);

    b.open(SOS, json!({"pei": "puppet panic"}));
    eventually(|| a.page("/readyz").contains("was rolled back automatically"));
}

#[test]
fn only_the_last_replica_deregisters_the_instance_that_they_share() {
    let (redis, nrf) = (Redis::start(), Mock::start());
    let shared = format!("[nrf]\nuri = '{}'\ninstance_id = '00000000-0000-4000-8000-000000000001'", nrf.uri);
    let pcfs = [(); 2].map(|()| replica_at(&redis.url(), 60_000, &shared));
    let deregisters = |mut pcf: Pcf| {
        pcf.signal("TERM");
        pcf.process.wait().unwrap();
        nrf.drain().iter().any(|received| received.method == "DELETE")
    };
    assert_eq!(pcfs.map(deregisters), [false, true]);
}

#[test]
fn the_commands_in_the_manual_are_enough_and_a_lax_redis_is_warned_of() {
    let manual = std::fs::read_to_string(crate::support::root().join("docs/store.md")).unwrap();
    let rule = manual
        .split("ACL SETUSER")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap()
        .replace("PASSWORD", "hunter2");
    let redis = Redis::start_with("--appendfsync everysec");
    redis.run(&[&["ACL", "SETUSER"][..], &Vec::from_iter(rule.split_whitespace())].concat());
    let [a, b] = [(); 2].map(|()| redis.replica_as("arpeggio", 60_000));
    let (session, call) = (a.open(SOS, json!({})), b.open(SOS_CALL, json!({})));
    a.delete(&call).is(204);
    b.delete(&session).is(204);
    assert_eq!(a.policy(&["switch", "x", "on", "--reapply", "--json"]).json()["problems"], json!([]));
    let denied: Vec<std::collections::HashMap<String, redis::Value>> = redis.ask(&["ACL", "LOG"]).unwrap();
    let optional = ["info", "config"];
    assert!(
        denied.iter().all(|it| optional.iter().any(|name| format!("{:?}", it["object"]).contains(name))),
        "{denied:?}"
    );

    let warned = redis.replica(60_000);
    eventually(|| warned.log().contains("Redis has `appendfsync everysec`"));
}

#[test]
fn a_call_that_has_moved_to_its_callers_session_is_found_by_the_other_replica() {
    let (_redis, a, b) = pair();
    let stale = a.open(SOS, json!({"supi": "imsi-001010000000001"}));
    let live = a.open(SOS, json!({"supi": "imsi-001010000000002", "dnn": "ims"}));
    a.settle(&stale);
    let forgotten = stale.clone();
    a.smf.answer(move |request| match request.body["resourceUri"] == forgotten {
        true => (404, json!({"cause": "CONTEXT_NOT_FOUND"})),
        false => (204, json!(null)),
    });

    let call = a.open(SOS_CALL, json!({"gpsi": null}));
    eventually(|| b.rules(&live).len() == 1 && b.get(&stale).status == 404);
    b.patch(&call, json!({"medComponents": {"1": component(2, "VIDEO")}})).is(200);
    assert_eq!(b.rules(&live).len(), 2);
    b.delete(&call).is(204);
    eventually(|| a.rules(&live).is_empty());
    a.af.has_nothing();
}
