//! Proofs: they find what a sweep cannot, and say "proved" only of what is so.

use std::{process::Command, sync::LazyLock};

use serde_json::{Value, json};

use crate::support::{Run, Scratch, arpeggio, build, has, root, run};

pub(crate) static PLANTED: LazyLock<Vec<u8>> = LazyLock::new(|| build("host/cli/tests/guests/planted"));

/// So that a busy machine does not turn a proof into `unknown`.
pub(crate) const PATIENT: &str = "--timeout=1000";

/// The policy, and the settings that turn its mistake on.
fn planted(scratch: &Scratch, mistake: &str) -> (String, String) {
    (scratch.write("planted.wasm", &*PLANTED), scratch.write("s.toml", format!("mistake = '{mistake}'")))
}

#[track_caller]
fn found(run: Run) -> Value {
    serde_json::from_str(&run.exits(1).stdout).unwrap()
}

/// What the `decide` command of a finding decides.
pub(crate) fn replayed(finding: &Value) -> Value {
    let command = finding["reproduce"]["command"].as_str().unwrap();
    let command = command.replacen("arpeggio", env!("CARGO_BIN_EXE_arpeggio"), 1);
    run(Command::new("bash").args(["-c", &format!("{command} --json")]).current_dir(root())).json()
}

fn check_refutes(mistakes: &[(&str, &str, &str)]) {
    let scratch = Scratch::new();
    for (mistake, kind, clue) in mistakes {
        let (policy, settings) = planted(&scratch, mistake);
        let found = found(arpeggio(["check", &policy, "--settings", &settings, "--json", PATIENT]));
        let failure = &found["failures"][0];
        assert_eq!(found["proof"]["status"], "refuted", "{mistake}");
        assert_eq!(replayed(failure)["fault"], json!({"kind": kind, "message": failure["problem"]}));
        has(failure["reproduce"]["case"].as_str().unwrap(), &[clue]);
    }
}

#[test]
fn check_finds_a_mistake_that_hangs_on_text() {
    check_refutes(&[
        ("suffix", "trap", "4711\""),
        ("checksum", "reserved-level", "gpsi"),
        ("long-dnn", "reserved-level", "internet.corporate.customers.of.the.north.example"),
        ("urn", "emergency-floor", "sos.country-specific.kr.118"),
        ("5qi", "unsuitable-5qi", "imei-35"),
        ("loop", "fuel", "legacy-pbx"),
    ]);
}

#[test]
fn check_finds_a_mistake_that_hangs_on_a_number_or_a_mix() {
    check_refutes(&[
        ("cell", "reserved-level", "123456789"),
        ("hour", "emergency-preemptable", "time = "),
        ("overflow", "trap", "downlink"),
        ("division", "trap", "uplink = 0"),
        ("index", "trap", "MESSAGE"),
        ("switches", "emergency-rejected", r#"["b", "e", "g"]"#),
        ("priority", "identities-withheld", "abcdef"),
    ]);
}

#[test]
fn diff_lists_each_change_in_words_and_with_a_request() {
    let scratch = Scratch::new();
    for (mistake, words) in [
        ("area", &["tracking area 001-01-0001f4", "9 → 3"][..]),
        ("night", &["9 → 10"]),
        ("vip", &["999"]),
        ("third", &["free"]),
    ] {
        let (policy, settings) = planted(&scratch, mistake);
        let found =
            found(arpeggio(["diff", "builtin", &policy, "--new-settings", &settings, "--json", PATIENT]));
        assert_eq!(json!([found["proof"]["status"], found["proof"]["complete"]]), json!(["refuted", true]));
        let differences = found["proof"]["differences"].as_array().unwrap();
        has(&json!([differences[0]["when"], differences[0]["changes"]]).to_string(), words);
        for difference in differences {
            assert_ne!(difference["old"]["media"], difference["new"]["media"]);
            assert_eq!(replayed(difference)["media"], difference["new"]["media"]);
        }
    }
}

#[test]
fn a_policy_in_other_words_is_proved_equal() {
    let scratch = Scratch::new();
    let (policy, settings) = planted(&scratch, "none");
    let text = arpeggio(["diff", "builtin", &policy, "--new-settings", &settings, PATIENT]).exits(0).stdout;
    assert!(text.starts_with("the same: proved") && text.ends_with("every request alike\n"), "{text}");
}

#[test]
fn the_shipped_policies_are_proved() {
    for policy in ["policies/minimal", "policies/disaster", "examples/flood"] {
        let proof = arpeggio(["check", policy, "--json", PATIENT]).json()["proof"].take();
        assert_eq!(json!([proof["status"], proof["bounds"]["mediaComponents"]]), json!(["proved", 3]));
    }
}

#[test]
fn without_time_it_is_a_sweep_and_says_so() {
    let scratch = Scratch::new();
    let (policy, settings) = planted(&scratch, "suffix");
    let check = ["check", &policy, "--settings", &settings, "--timeout=0"];
    let proof = arpeggio([&check[..], &["--json"]].concat()).json()["proof"].take();
    assert_eq!(proof["status"], "unknown");
    has(proof["cause"].as_str().unwrap(), &["time"]);
    has(&arpeggio(check).exits(0).stdout, &["but NOT PROVED: it was only swept"]);
    has(&arpeggio(["diff", "builtin", "builtin", "--timeout=0"]).exits(0).stdout, &["but NOT PROVED"]);
}

#[test]
fn a_policy_that_remembers_is_never_proved() {
    let scratch = Scratch::new();
    let config = scratch.write("c.toml", "engine.isolation = 'reuse'");
    assert_eq!(arpeggio(["check", "--config", &config, "--json"]).json()["proof"]["status"], "unknown");
}

#[test]
fn a_property_is_proved_or_refuted_by_a_case_that_can_be_pasted() {
    let scratch = Scratch::new();
    let cases = scratch.write(
        "cases.toml",
        "[[property]]\nname = 'roamers'\nwhen = { roaming = 'inbound', emergency = false }\nexpect.best_level = 9\n\
         [[property]]\nname = 'of nothing'\nwhen = { media = 'VIDEO', dnn = { all = ['a', 'b'] } }\nexpect.level = 1",
    );
    let test = |settings: &str| {
        let settings = scratch.write("s.toml", settings);
        found(arpeggio(["test", "builtin", "--cases", &cases, "--settings", &settings, "--json", PATIENT]))
    };
    let strict = test("");
    assert_eq!(strict["properties"][0]["proof"]["status"], "proved");
    has(strict["properties"][1]["failure"].as_str().unwrap(), &["no request"]);

    let broken = test("partner_plmns = ['262-07']")["properties"][0].take();
    assert_eq!(broken["proof"]["status"], "refuted");
    let case = broken["reproduce"]["case"].as_str().unwrap();
    has(case, &["imsi-26207"]);
    let pasted = scratch.write("pasted.toml", format!("[[case]]\nname = 'x'\n{case}\nexpect.reason = ''"));
    arpeggio(["test", "builtin", "--cases", &pasted, "--settings", &scratch.path("s.toml")]).exits(0);
}

#[test]
fn test_shows_a_panic_with_its_place_and_the_built_component_does_not_carry_that() {
    let scratch = Scratch::new();
    let (folder, policy) = ("host/cli/tests/guests/planted", planted(&scratch, "suffix"));
    let cases = scratch.write(
        "cases.toml",
        "[[case]]\nname = 'x'\nsession.supi = 'imsi-001010000014711'\nservice.media = [{ type = 'AUDIO' }]\nexpect.level = 9",
    );
    let test =
        |what: &str| arpeggio(["test", what, "--cases", &cases, "--settings", &policy.1]).exits(1).stdout;
    has(&test(folder), &["no plan for this subscriber", "src/lib.rs:"]);
    has(&test(&policy.0), &["test its folder to see where"]);
}
