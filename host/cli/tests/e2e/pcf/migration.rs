//! What a release stored opens, whole, in this one.

use std::fs;

use serde_json::{Value, json};

use super::{
    harness::*,
    redis::{Redis, replica_at},
};
use crate::support::{Scratch, has, root};

/// The fixtures' callbacks are for a port that is not this test's, so they must stay unsent.
const UNSENT: &str = "callback_hosts = ['nowhere.invalid']";

fn fixture(name: &str) -> Vec<u8> {
    fs::read(root().join("host/cli/tests/fixtures").join(name)).unwrap()
}

fn redis_with(name: &str) -> Redis {
    let folder = Scratch::new();
    folder.write("dump.rdb", fixture(name));
    Redis::start_in(folder, "")
}

fn on(redis: &Redis) -> Pcf {
    Pcf::start(&format!("{UNSENT}\n[store]\nurl = '{}'\ntimeout_ms = 60000", redis.url()))
}

#[track_caller]
fn has_all_of(pcf: &Pcf, name: &str, more_sessions: u64, undelivered: usize) {
    let mut expected: Value = serde_json::from_slice(&fixture(name)).unwrap();
    expected["status"]["sessions"] =
        (expected["status"]["sessions"].as_u64().unwrap() + more_sessions).into();
    eventually(|| !pcf.page("/readyz").contains("degraded: the store"));
    let (found, mut status) = (pcf.status(), pcf.status());
    arpeggio_sbi::merge_patch(&mut status, expected["status"].clone());
    assert_eq!(found, status);
    eventually(|| pcf.page("/metrics").contains(&format!("arpeggio_undelivered {undelivered}\n")));
    for (path, body) in expected["resources"].as_object().unwrap() {
        assert_eq!(&pcf.get(path).is(200).body, body);
    }
    assert_eq!(emergency_level(pcf), 2);
}

#[test]
fn a_file_of_format_1_opens_whole() {
    let scratch = Scratch::new();
    scratch.write("arpeggio.db", fixture("store-1.db"));
    has_all_of(&Pcf::start_in(scratch, UNSENT), "store-1.json", 0, 4);
}

#[test]
fn a_redis_of_format_1_migrates_whole_even_if_that_is_killed() {
    let redis = redis_with("store-1.rdb");
    let copy = "for _, it in ipairs(redis.call('HVALS', KEYS[1])) do
        if it:find('\"apps\":%[%]') then for n = 1, 3000 do redis.call('HSET', KEYS[1], 'session:' .. n, it) end end end";
    redis.run(&["EVAL", copy, "1", "{arpeggio}:records"]);
    let left = || redis.ask::<u32>(&["HLEN", "{arpeggio}:records"]).unwrap();

    // Release 1 could never save what it served after the format had changed.
    redis.run(&["ZADD", "{arpeggio}:replicas", "inf", "0123456789abcdef"]);
    let mut pcf = on(&redis);
    has(&pcf.page("/readyz"), &["is in use by a PCF of release 1"]);
    pcf.create(IMS, json!({"notificationUri": "http://nowhere.invalid"})).is(503);
    assert!(left() > 3000 && redis.says(&["HGET", "{arpeggio}:meta", "format"], "1"));

    redis.run(&["DEL", "{arpeggio}:replicas"]);
    eventually(|| left() < 3000);
    pcf.restart();
    has_all_of(&pcf, "store-1.redis.json", 3000, 2);
    assert_eq!(left(), 0);
}

/// These were written with the clock in 2096, so that their sessions do not go idle as they age.
#[test]
fn a_file_and_a_redis_of_format_2_open_whole() {
    let scratch = Scratch::new();
    scratch.write("arpeggio.db", fixture("store-2.db"));
    has_all_of(&Pcf::start_in(scratch, UNSENT), "store-2.json", 0, 2);
    has_all_of(&on(&redis_with("store-2.rdb")), "store-2.redis.json", 0, 2);
}

#[test]
fn a_later_format_is_left_as_it_is() {
    let redis = Redis::start();
    redis.run(&["HSET", "{arpeggio}:meta", "format", "99"]);
    let pcf = replica_at(&redis.url(), 60_000, "");
    pcf.open(SOS, ue(1));
    has(&pcf.page("/readyz"), &["has format version 99"]);
    assert_eq!(redis.ask(&["DBSIZE"]), Ok(1));
}
