//! Rule tables and `engine.require_proof`, on a running PCF.

use serde_json::json;

use super::harness::*;
use crate::support::{Scratch, has};

const RULES: &str = "name = 'crews'\n[[rule]]\nname = 'x'\nwhen.supi.file = 'crews.csv'\ngrant.level = 4";
/// A guard would have to correct it, for a subscriber that no probe of admission has.
const FLAWED: &str =
    "name = 'flawed'\n[[rule]]\nname = 'x'\nwhen = { emergency = true, supi = 'imsi-0010155*' }\nreject = {}";

/// Of a call that then ends.
fn call_level(pcf: &Pcf) -> u64 {
    let call = pcf.open(CALL, json!({}));
    let level = level(&pcf.smf.decision());
    pcf.delete(&call).is(204);
    pcf.smf.next();
    level
}

#[test]
fn a_changed_list_goes_live_and_a_spoilt_one_does_not() {
    let scratch = Scratch::new();
    scratch.write("table/rules.toml", RULES);
    scratch.write("table/crews.csv", "imsi\n001010000000001");
    let pcf = Pcf::start_in(scratch, "[engine]\npolicy = 'table'");
    pcf.open(IMS, json!({"supi": "imsi-001010000000002"}));
    assert_eq!(call_level(&pcf), 9);

    let before = pcf.status()["active"]["digest"].take();
    pcf.scratch.write("table/crews.csv", "imsi\n001010000000001\n001010000000002");
    eventually(|| pcf.status()["active"]["digest"] != before);
    assert_eq!(call_level(&pcf), 4);

    pcf.scratch.write("table/crews.csv", "imsi\n1.01E+12");
    eventually(|| pcf.page("/readyz").contains("row 2"));
    assert_eq!(call_level(&pcf), 4);
    pcf.policy(&["rollback"]).exits(0);
    assert_eq!(call_level(&pcf), 9);
}

#[test]
fn the_gate_lets_in_only_what_is_proved() {
    let scratch = Scratch::new();
    scratch.write("good/rules.toml", RULES);
    scratch.write("good/crews.csv", "imsi\n001010000000001");
    scratch.write("flawed/rules.toml", FLAWED);
    let mut pcf = Pcf::start_in(scratch, "[engine]\npolicy = 'flawed'\nrequire_proof = true");
    let (good, flawed) = (pcf.scratch.path("good"), pcf.scratch.path("flawed"));

    // The configured policy never decides, neither during its proof nor after it.
    assert_eq!(pcf.status()["active"]["name"], "emergency");
    assert_eq!(emergency_level(&pcf), 1);
    eventually(|| pcf.page("/readyz").contains("is not proved"));
    has(&pcf.page("/readyz"), &["imsi-0010155"]);
    for load in [&["load", &flawed][..], &["load", &flawed, "--shadow"]] {
        pcf.policy(load).fails(1, &["is not proved, as `engine.require_proof` asks"]);
    }
    assert_eq!(pcf.status()["active"]["name"], "emergency");

    // What has been proved decides at once after a restart.
    pcf.policy(&["load", &good]).exits(0);
    pcf.restart();
    assert_eq!(pcf.status()["active"]["name"], "crews");
}

#[test]
fn a_configured_policy_takes_over_once_it_is_proved() {
    let scratch = Scratch::new();
    scratch.write("table/rules.toml", RULES);
    scratch.write("table/crews.csv", "imsi\n001010000000001");
    let pcf = Pcf::start_in(scratch, "[engine]\npolicy = 'table'\nrequire_proof = true");
    assert_eq!(emergency_level(&pcf), 1);
    eventually(|| pcf.status()["active"]["name"] == "crews");
    assert!(!pcf.page("/readyz").contains("degraded"));
}
