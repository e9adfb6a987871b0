//! The shadow, the automatic rollback, the decision log and signatures, on a running PCF.

use std::fs;

use serde_json::{Value, json};

use super::harness::*;
use crate::support::{PUPPET, Scratch, arpeggio, has};

fn records(pcf: &Pcf, name: &str, count: usize) -> Vec<Value> {
    let read = || fs::read_to_string(pcf.scratch.path(name)).unwrap_or_default();
    eventually(|| read().matches('\n').count() >= count);
    read().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_shadow_decides_nothing_until_it_is_promoted() {
    let pcf = Pcf::start("");
    pcf.policy(&["promote"]).fails(1, &["no shadow policy"]);
    pcf.policy(&["load", "--shadow", "--settings", &pcf.scratch.write("s.toml", "ordinary_level = 10")])
        .exits(0);

    pcf.open(IMS, json!({}));
    for id in ["a", "b"] {
        pcf.open(CALL, json!({"afAppId": id}));
        assert_eq!(level(&pcf.smf.decision()), 9);
    }
    eventually(|| pcf.status()["shadow"]["compared"] == 3);
    let status = pcf.policy(&["status"]).exits(0).stdout;
    has(
        &status,
        &[
            "differs in 2 of 3 decisions",
            "2 × an ordinary service (AUDIO) on an ordinary session: ARP 9",
            "→ ARP 10",
        ],
    );

    assert_eq!(pcf.policy(&["promote", "--json"]).json()["shadow"], Value::Null);
    pcf.open(CALL, json!({}));
    assert_eq!(level(&pcf.smf.decision()), 10);
}

#[test]
fn a_new_policy_that_keeps_failing_is_rolled_back_loudly() {
    let pcf = Pcf::start("[rollback]\nfault_rate = 0.5\nmin_faults = 3");
    pcf.policy(&["load", &pcf.scratch.write("puppet.wasm", &*PUPPET)]).exits(0);
    let decide = |peis: &[&str]| peis.iter().for_each(|pei| drop(pcf.open(SOS, json!({"pei": pei}))));

    // Too few faults, and then too low a rate.
    decide(&["puppet panic", "puppet panic", "imei-1", "imei-1", "imei-1", "puppet panic"]);
    assert_eq!(pcf.status()["active"]["name"], "puppet");
    decide(&["puppet reject=NO"]);
    eventually(|| pcf.page("/readyz").contains("was rolled back automatically: 4 faults in 7 decisions"));
    assert_eq!(pcf.status()["active"]["name"], "emergency");
    has(&pcf.page("/metrics"), &[r#"outcome="rolled_back_automatically"} 1"#, "arpeggio_degraded 1"]);
    eventually(|| pcf.log().contains(r#""level":"ERROR","message":"rolled back a faulty policy""#));
}

#[test]
fn the_decision_log_masks_identities_and_survives_rotation() {
    let pcf = Pcf::start("[decision_log]\npath = 'decisions.jsonl'\nmax_mib = 1");
    pcf.open(SOS, json!({}));
    pcf.open(SOS_CALL, json!({}));
    let call = records(&pcf, "decisions.jsonl", 2).remove(1);
    assert_eq!(
        (&call["version"], &call["service"]["urn"], &call["session"]["supi"]),
        (&json!(1), &json!("sos.fire"), &json!("imsi-001010***"))
    );
    assert_eq!(call["decision"]["policy"]["settingsDigest"], pcf.status()["active"]["settingsDigest"]);
    assert!(!call.to_string().contains("4711") && !call.to_string().contains("5550147"), "{call}");

    // As logrotate does, and then by its own size.
    fs::rename(pcf.scratch.path("decisions.jsonl"), pcf.scratch.path("rotated")).unwrap();
    pcf.open(IMS, json!({}));
    assert_eq!(records(&pcf, "decisions.jsonl", 1)[0]["session"]["dnn"], "ims");
    (0..25).for_each(|_| drop(pcf.open(CALL, json!({"afAppId": "x".repeat(50_000), "medComponents": null}))));
    eventually(|| pcf.page("/metrics").contains("arpeggio_decision_log_records_total 28"));
    assert_eq!(records(&pcf, "decisions.jsonl.1", 1).len() + records(&pcf, "decisions.jsonl", 1).len(), 26);
    assert!(fs::metadata(pcf.scratch.path("decisions.jsonl.1")).unwrap().len() <= 1 << 20);
}

#[test]
fn a_full_disk_drops_records_and_no_call() {
    let pcf = Pcf::start("[decision_log]\npath = '/dev/full'");
    pcf.open(SOS, json!({}));
    eventually(|| pcf.page("/metrics").contains("arpeggio_decision_log_dropped_total 1"));
    eventually(|| pcf.page("/readyz").contains("the decision log cannot be written"));
}

#[test]
fn unmasked_records_replay_to_the_same_decisions_and_count_what_would_change() {
    let pcf = Pcf::start(&format!(
        "[engine]\npolicy = {:?}\n[decision_log]\npath = 'log.jsonl'\nmask = false",
        crate::support::root().join("policies/disaster")
    ));
    pcf.policy(&["switch", "disaster", "on"]).exits(0);
    let session = pcf.open(IMS, json!({"supi": "imsi-001019990000001"}));
    pcf.open(CALL, json!({}));
    pcf.update(&session, pcf.body("n7-free5gc-update-res-mo-re", json!({}))).is(200);
    pcf.open(SOS, json!({}));
    pcf.open(SOS_CALL, json!({}));
    records(&pcf, "log.jsonl", 5);

    let log = pcf.scratch.write(
        "torn.jsonl",
        fs::read_to_string(pcf.scratch.path("log.jsonl")).unwrap() + "{\"version\":1,\"mas",
    );
    let diff = |new: &str, log: &str| arpeggio(["diff", "policies/disaster", new, "--log", log, "--json"]);
    let same = diff("policies/disaster", &log).json();
    assert_eq!([&same["requests"], &same["changed"], &same["notAsRecorded"], &same["skipped"]], [5, 0, 0, 1]);
    let other: Value = serde_json::from_str(&diff("builtin", &log).exits(1).stdout).unwrap();
    assert_eq!(other["changed"], 2);
    diff("builtin", &pcf.scratch.write("later.jsonl", "{\"version\": 2}"))
        .fails(2, &["later.jsonl:1: has format version 2"]);
}

#[test]
fn a_pcf_that_trusts_a_key_refuses_the_unsigned_on_every_path() {
    let scratch = Scratch::new();
    arpeggio(["keygen", &scratch.path("operator")]).exits(0);
    let policy = scratch.write("puppet.wasm", &*PUPPET);
    let pcf = Pcf::start_in(scratch, "[engine]\npolicy = 'puppet.wasm'\n[trust]\nkeys = ['operator.pub']");
    has(&pcf.page("/readyz"), &["puppet.wasm` is not signed"]);
    let settings = pcf.scratch.write("s.toml", "emergency_level = 2");
    for load in [
        &["load"][..],
        &["load", &policy],
        &["load", &policy, "--shadow"],
        &["load", "--settings", &settings],
    ] {
        pcf.policy(load).fails(1, &["is not signed"]);
    }
    assert_eq!(pcf.status()["active"]["name"], "emergency");

    // The signature's arrival is a change of the configured files.
    arpeggio(["sign", &policy, "--key", &pcf.scratch.path("operator.key")]).exits(0);
    eventually(|| pcf.status()["active"]["name"] == "puppet");
}
