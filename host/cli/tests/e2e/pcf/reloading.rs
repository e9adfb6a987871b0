//! A reload never takes a policy's settings away, and there is always a way back to a good one.

use std::{
    fs::{self, File, Permissions},
    io::Write,
    os::unix::fs::PermissionsExt,
    time::Duration,
};

use serde_json::json;

use super::harness::*;
use crate::support::{PUPPET, Scratch, has};

fn watching(settings: &str) -> Pcf {
    let scratch = Scratch::new();
    scratch.write("settings.toml", settings);
    Pcf::start_in(scratch, "[engine]\nsettings = 'settings.toml'")
}

#[test]
fn settings_that_are_empty_missing_or_being_written_do_not_go_live() {
    let mut pcf = watching("emergency_level = 2");
    let path = pcf.scratch.path("settings.toml");
    let is_refused = |pcf: &Pcf, cause| {
        eventually(|| pcf.page("/readyz").contains(cause));
        assert_eq!((emergency_level(pcf), &pcf.status()["previous"]), (json!(2), &json!(null)));
    };
    fs::remove_file(&path).unwrap();
    is_refused(&pcf, "No such file");
    fs::write(&path, "# rendered from\n").unwrap();
    is_refused(&pcf, "is empty or missing");
    pcf.restart();
    is_refused(&pcf, "is empty or missing");

    // Its first half is valid by itself, and stands still for longer than any poll.
    let mut file = File::create(&path).unwrap();
    file.write_all(b"ordinary_level = 10\n").unwrap();
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(emergency_level(&pcf), 2);
    file.write_all(b"emergency_level = 2\n").unwrap();
    drop(file);
    eventually(|| pcf.page("/readyz") == "ready\n");
    has(&pcf.page("/metrics"), &[r#"{outcome="loaded"} 1"#]);

    // The defaults are there for the asking.
    fs::write(&path, "").unwrap();
    pcf.signal("HUP");
    eventually(|| emergency_level(&pcf) == 1);
}

#[test]
fn a_file_that_is_only_touched_does_not_undo_a_rollback() {
    let pcf = watching("emergency_level = 2");
    let path = pcf.scratch.write("settings.toml", "emergency_level = 1");
    eventually(|| emergency_level(&pcf) == 1);
    pcf.policy(&["rollback"]).exits(0);
    fs::set_permissions(path, Permissions::from_mode(0o600)).unwrap();
    eventually(|| pcf.log().contains("the configured policy is unchanged"));
    assert_eq!(emergency_level(&pcf), 2);
}

#[test]
fn a_new_version_keeps_the_settings_unless_it_is_told_not_to() {
    let pcf = Pcf::start("[emergency]\nfloor_level = 15");
    let puppet = pcf.scratch.write("p.wasm", &*PUPPET);
    pcf.policy(&["load", &puppet, "--settings", &pcf.scratch.write("s.toml", "always = 'level=3'")]).exits(0);
    // With an empty custom section.
    let newer = pcf.scratch.write("newer.wasm", [&PUPPET[..], &[0, 2, 1, b'x']].concat());
    has(&pcf.policy(&["load", &newer]).exits(0).stdout, &["s.toml"]);
    assert_eq!(emergency_level(&pcf), 3);
    pcf.policy(&["load", &newer, "--no-settings"]).exits(0);
    assert_eq!(emergency_level(&pcf), 2);

    // Another policy would not know them.
    pcf.policy(&["rollback"]).exits(0);
    assert_eq!(
        pcf.policy(&["load", "builtin", "--json"]).json()["active"]["settings"],
        "the policy's defaults"
    );
}

#[test]
fn faults_on_emergencies_roll_back_past_a_policy_that_was_never_proven() {
    let pcf = Pcf::start("[rollback]\nfault_rate = 0.5\nmin_faults = 2");
    pcf.policy(&["load", &pcf.scratch.write("p.wasm", &*PUPPET)]).exits(0);
    pcf.policy(&["load", "--settings", &pcf.scratch.write("s.toml", "always = 'grant-nothing-new'")])
        .exits(0);
    (1..20).for_each(|number| drop(pcf.open(IMS, ue(number))));
    (1..3).for_each(|id| drop(pcf.open(SOS, json!({"pei": "puppet panic", "pduSessionId": id}))));
    eventually(|| pcf.page("/readyz").contains("2 faults in 2 emergency decisions"));
    assert_eq!(pcf.status()["active"]["name"], "emergency");
}

#[test]
fn a_policy_that_would_demote_emergencies_is_loaded_corrected_and_shown_up() {
    let pcf = Pcf::start("[rollback]\nmin_faults = 1");
    let settings = pcf.scratch.write("s.toml", "emergency_level = 15");
    has(
        &pcf.policy(&["load", "--settings", &settings]).exits(0).stderr,
        &["level 15", "`emergency.floor_level`"],
    );
    assert_eq!(emergency_level(&pcf), 2);
    has(&pcf.page("/metrics"), &["arpeggio_policy_warnings 1", r#"faults_total{kind="emergency-floor"} 1"#]);
    assert_eq!((emergency_level(&pcf), pcf.page("/readyz")), (json!(2), "ready\n".into()));
}

#[test]
fn a_fault_in_the_policy_demotes_no_live_call() {
    let scratch = Scratch::new();
    scratch.write("p.wasm", &*PUPPET);
    let pcf = Pcf::start_in(scratch, "[engine]\npolicy = 'p.wasm'");
    let session = pcf.open(IMS, json!({"pei": "puppet levels=4"}));
    let call = pcf.open(CALL, json!({}));
    // One level for two components is malformed.
    pcf.patch(&call, json!({"medComponents": {"1": component(2, "VIDEO")}})).is(200);
    assert_eq!([(); 2].map(|()| level(&pcf.smf.decision())), [4, 9]);
    pcf.settle(&session);
}
