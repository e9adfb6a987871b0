//! Two PCFs on one Redis.

use serde_json::json;

use super::{harness::*, redis::Redis};
use crate::support::PUPPET;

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
        assert_eq!(newer.smf.next().body["resourceUri"], session);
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
    a.smf.session(&session, |it| it.make = crate::smf::Make::Standard);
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
fn a_replica_that_slept_through_the_end_of_a_session_forgets_it() {
    let (redis, a, b) = pair();
    let (ended, live) = (a.open(IMS, ue(1)), a.open(IMS, ue(2)));
    b.get(&ended).is(200);
    b.signal("STOP");
    // As if so many others had ended since that Redis keeps no trace of this one.
    let fill = "for n = 1, 100000 do redis.call('ZADD', KEYS[1], 1e12 + n, n) end";
    redis.run(&["EVAL", fill, "1", "{arpeggio}:removed"]);
    a.delete(&ended).is(204);
    b.signal("CONT");
    eventually(|| b.get(&ended).status == 404);
    b.get(&live).is(200);
}
