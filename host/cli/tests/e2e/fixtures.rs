//! What a release compiled and wrote, which every later one must take. The store is in
//! `pcf::migration`. Never change a file in `tests/fixtures`: add another.

use serde_json::json;

use crate::support::arpeggio;

#[test]
fn a_version_1_policy_replays_a_version_1_decision_log() {
    let [policy, settings, log] = ["policy-1.wasm", "settings-1.toml", "decisions-1.jsonl"]
        .map(|name| format!("host/cli/tests/fixtures/{name}"));
    let settings = ["--old-settings", &settings, "--new-settings", &settings];
    let found =
        arpeggio([&["diff", &policy, &policy, "--log", &log, "--json"], &settings[..]].concat()).json();
    assert_eq!(
        json!([found["requests"], found["notAsRecorded"], found["skipped"], found["faults"]]),
        json!([12, 0, 0, 0])
    );
}
