//! A store that is full, slow, down or damaged.

use std::{fs, process::Command};

use arpeggio_testkit::smf::Make;
use serde_json::json;

use super::{harness::*, redis::Redis};
use crate::support::{Scratch, has, run};

/// Makes an emergency call as this UE, and returns its session and its service.
#[track_caller]
fn serves_only_emergencies(pcf: &Pcf, number: u32, cause: &str) -> [String; 2] {
    let created = [pcf.open(SOS, ue(number)), pcf.open(SOS_CALL, of_ue(number))];
    assert_eq!(level(&pcf.smf.decision()), 1);
    pcf.patch(&created[1], json!({"medComponents": {"2": component(2, "VIDEO")}})).is(200);
    assert_eq!(level(&pcf.smf.decision()), 2);
    pcf.create(IMS, ue(1000)).problem(503, "NF_CONGESTION");

    eventually(|| pcf.page("/readyz").contains(cause));
    has(&pcf.page("/readyz"), &["degraded: the store", "from memory"]);
    let metrics = pcf.page("/metrics");
    has(&metrics, &["arpeggio_store_up 0", "arpeggio_degraded 1"]);
    assert!(!metrics.contains("arpeggio_served_from_memory_total 0"));
    created
}

/// Of the size of its files, which stands in for a full disk.
fn limit(pcf: &Pcf, bytes: &str) {
    run(Command::new("prlimit").args([format!("--pid={}", pcf.process.id()), format!("--fsize={bytes}:")]))
        .exits(0);
}

fn recovers(pcf: &Pcf) {
    eventually(|| {
        !pcf.page("/readyz").contains("from memory") && pcf.page("/metrics").contains("unsaved_sessions 0")
    });
}

#[test]
fn a_full_disk_stops_only_ordinary_requests_and_loses_nothing_once_there_is_room() {
    let mut pcf = Pcf::start("");
    let (kept, ended) = (pcf.open(IMS, ue(1)), pcf.open(IMS, ue(2)));
    limit(&pcf, "1");
    // This one finds out, and must leave nothing behind.
    pcf.create(IMS, ue(3)).is(503);
    let created = serves_only_emergencies(&pcf, 4, "cannot be used");
    pcf.delete(&ended).is(204);

    limit(&pcf, "unlimited");
    recovers(&pcf);
    pcf.restart();
    created.iter().chain([&kept]).for_each(|uri| drop(pcf.get(uri).is(200)));
    assert_eq!(pcf.status()["sessions"], 2);
}

#[test]
fn a_damaged_file_is_left_as_it_is_and_replaced_once_it_is_moved_away() {
    let mut pcf = Pcf::start("");
    (1..40).for_each(|number| drop(pcf.open(IMS, ue(number))));
    pcf.signal("TERM");
    assert!(pcf.process.wait().unwrap().success());
    let path = pcf.scratch.path("arpeggio.db");
    let sound = fs::read(&path).unwrap();
    let with = |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();

    let mut created = Default::default();
    for (bytes, cause) in [
        (b"not a database".to_vec(), "is damaged (it is no SQLite database)"),
        (sound[..sound.len() / 2].to_vec(), "is damaged"),
        (with(60, &99u32.to_be_bytes()), "has format version 99"),
    ] {
        pcf.kill();
        fs::write(&path, &bytes).unwrap();
        pcf.restart();
        created = serves_only_emergencies(&pcf, 100, cause);
        eventually(|| pcf.log().contains(cause));
        assert!(fs::read(&path).unwrap() == bytes, "{cause}");
    }

    fs::rename(&path, pcf.scratch.path("damaged.db")).unwrap();
    recovers(&pcf);
    pcf.restart();
    created.iter().for_each(|uri| drop(pcf.get(uri).is(200)));
}

#[test]
fn damage_costs_only_the_records_that_it_has_hit() {
    let mut pcf = Pcf::start("");
    let sessions = Vec::from_iter((0..40).map(|number| pcf.open(IMS, ue(number))));
    pcf.signal("TERM");
    assert!(pcf.process.wait().unwrap().success());
    let path = pcf.scratch.path("arpeggio.db");
    let sound = fs::read(&path).unwrap();
    let identity = sound.windows(10).position(|window| window == b"0000000020").unwrap();

    let key = format!("`session:{}`", sessions[20].rsplit('/').next().unwrap());
    let page = identity / 4096 * 4096;
    for (damaged, loss, most) in
        [(identity..identity + 1, &*key, 1), (page..page + 4096, "a part of the file", 4)]
    {
        pcf.kill();
        let mut bytes = sound.clone();
        bytes[damaged].fill(b'9');
        let _ = fs::remove_file(format!("{path}-wal"));
        fs::write(&path, bytes).unwrap();
        pcf.restart();
        eventually(|| pcf.page("/readyz").contains(loss) && pcf.log().contains(loss));
        let new = pcf.open(IMS, ue(100));

        pcf.restart();
        let lost = sessions.iter().chain([&new]).filter(|session| pcf.get(session).status != 200).count();
        assert!((1..=most).contains(&lost), "{lost}");
    }
}

#[test]
fn a_second_pcf_on_one_file_waits_for_it() {
    let mut first = Pcf::start("");
    let session = first.open(IMS, ue(1));
    let second = Pcf::start_in(
        Scratch::new(),
        &format!("[store]\nurl = 'file:{}'", first.scratch.path("arpeggio.db")),
    );
    serves_only_emergencies(&second, 2, "in use by another process");
    second.get(&session).is(503);
    first.kill();
    eventually(|| second.get(&session).status == 200);
}

#[test]
fn emergencies_are_served_whatever_befalls_redis() {
    let mut redis = Redis::start();
    let (a, b) = (redis.replica(2000), redis.replica(2000));
    let mut created = vec![a.open(SOS, ue(1))];
    let mut ride_out = |redis: &mut Redis, number, cause, mend: fn(&mut Redis)| {
        created.extend(serves_only_emergencies(&a, number, cause));
        mend(redis);
        recovers(&a);
        created.iter().for_each(|uri| eventually(|| b.get(uri).status == 200));
    };

    signal(&redis.process, "STOP");
    ride_out(&mut redis, 2, "answer", |redis| signal(&redis.process, "CONT"));
    redis.kill();
    ride_out(&mut redis, 4, "refused", |redis| redis.restart_with(redis.copy()));
    redis.kill();
    ride_out(&mut redis, 5, "refused", |redis| redis.restart_with(Scratch::new()));

    // The replicas have given back all that it lost.
    let newcomer = redis.replica(60_000);
    created.iter().for_each(|uri| drop(newcomer.get(uri).is(200)));
    assert!(!a.log().contains("hunter2"));
}

#[test]
fn a_full_redis_still_takes_emergencies_and_deletes() {
    let redis = Redis::start();
    let a = redis.replica(60_000);
    let ended = a.open(IMS, ue(1));
    redis.run(&["CONFIG", "SET", "maxmemory", "1"]);
    eventually(|| a.page("/readyz").contains("is full"));
    a.create(IMS, ue(2)).is(503);
    a.open(SOS, json!({}));
    a.delete(&ended).is(204);

    let b = redis.replica(60_000);
    b.open(SOS_CALL, json!({}));
    b.get(&ended).is(404);
    has(&b.page("/metrics"), &["arpeggio_store_up 0"]);
    redis.run(&["CONFIG", "SET", "maxmemory", "0"]);
    eventually(|| a.create(IMS, ue(2)).status == 201);
}

#[test]
fn what_redis_loses_of_the_last_writes_is_saved_again() {
    let mut redis = Redis::start();
    let a = redis.replica(60_000);
    let (ended, _) = (a.open(IMS, ue(1)), a.open(SOS, json!({})));
    let earlier = redis.copy();
    a.delete(&ended).is(204);
    let call = a.open(SOS_CALL, json!({}));

    redis.restart_with(earlier);
    let b = redis.replica(60_000);
    eventually(|| [&call, &ended].map(|uri| b.get(uri).status) == [200, 404]);
}

#[test]
fn a_replica_that_is_cut_off_undoes_nothing_that_another_has_acknowledged() {
    let redis = Redis::start();
    redis.run(&["ACL", "SETUSER", "a", "on", ">hunter2", "~*", "+@all"]);
    let (a, b) = (redis.replica_as("a", 60_000), redis.replica(60_000));
    let (session, first) = (a.open(IMS, json!({})), a.open(CALL, json!({})));
    a.smf.next();
    // Apart from each other, the two cannot keep the gap between their notifications.
    a.smf.session(&session, |it| it.make = Make::Standard);

    redis.run(&["ACL", "SETUSER", "a", "-@all"]);
    a.delete(&first).is(204);
    let second = b.open(CALL, json!({}));
    redis.run(&["ACL", "SETUSER", "a", "+@all"]);
    eventually(|| b.get(&first).status == 404);
    assert_eq!([&a, &b].map(|pcf| (pcf.get(&second).status, pcf.rules(&session).len())), [(200, 1); 2]);
}

#[test]
fn an_update_that_got_a_503_reaches_the_smf_once_it_is_saved() {
    let pcf = Pcf::start("");
    let session = pcf.open(IMS, json!({}));
    limit(&pcf, "1");
    pcf.update(&session, json!({"subsSessAmbr": {"uplink": "7 Kbps", "downlink": "7 Kbps"}})).is(503);
    pcf.smf.has_nothing();
    limit(&pcf, "unlimited");
    assert_eq!(only(&pcf.smf.decision()["sessRules"])["authSessAmbr"]["uplink"], "7 Kbps");
}

#[test]
fn emergency_calls_that_two_replicas_served_from_memory_both_survive() {
    let mut redis = Redis::start();
    let (a, b) = (redis.replica(60_000), redis.replica(60_000));
    let (session, ended) = (a.open(SOS, json!({})), a.open(SOS_CALL, json!({"medComponents": null})));
    b.get(&ended).is(200);
    a.smf.session(&session, |it| it.make = Make::Standard);
    redis.kill();
    let calls = [&a, &b].map(|pcf| pcf.open(SOS_CALL, json!({})));
    [&a, &b].iter().for_each(|pcf| drop(pcf.delete(&ended).is(204)));
    assert_eq!(ids(&a.smf.decision()), ids(&a.smf.decision()));

    redis.restart_with(redis.copy());
    for pcf in [&a, &b] {
        eventually(|| calls.iter().all(|call| pcf.get(call).status == 200));
        pcf.get(&ended).is(404);
    }
    // They gave out the same id, so the SMF gets both rules anew.
    eventually(|| a.smf.session(&session, |it| it.flows.len() == 2));
}

#[test]
fn a_call_is_told_that_another_replica_ended_its_session_during_an_outage() {
    let redis = Redis::start();
    redis.run(&["ACL", "SETUSER", "a", "on", ">hunter2", "~*", "+@all"]);
    let (a, b) = (redis.replica_as("a", 60_000), redis.replica(60_000));
    // Without a service to wait for, an ended session leaves no record.
    for (number, caller, ender, lingers) in [(1, &a, &b, false), (2, &a, &b, true), (3, &b, &a, false)] {
        let session = a.open(SOS, ue(number));
        lingers.then(|| ender.open(SOS_CALL, of_ue(number)));
        a.get(&session).is(200);

        redis.run(&["ACL", "SETUSER", "a", "-@all"]);
        let call = caller.open(SOS_CALL, of_ue(number));
        ender.delete(&session).is(204);
        redis.run(&["ACL", "SETUSER", "a", "+@all"]);
        // The other call's notice may come again first.
        eventually(|| caller.af.next().body["resUri"] == call);
        recovers(&a);
        assert_eq!([&a, &b].map(|pcf| pcf.get(&session).status), [404; 2]);
    }
}
