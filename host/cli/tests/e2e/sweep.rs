//! `check` and `diff`, and the mistakes that they are there to show.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::{
    proof::PATIENT,
    support::{Scratch, arpeggio, has, root, run},
};

/// With single spaces, so that the width of columns does not matter.
fn squeezed(text: &str) -> String {
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

/// What `diff` prints, with each paragraph on one line.
fn changes(args: &[&str]) -> String {
    squeezed(&arpeggio([&["diff", PATIENT], args].concat()).exits(1).stdout.replace("\n  ", " "))
}

#[test]
fn the_built_in_policy_passes_and_its_table_fits_a_screen() {
    let text = arpeggio(["check", PATIENT]).exits(0).stdout;
    has(
        &squeezed(&text),
        &[
            "session URN priority service caller resPrio media gets\n",
            "emergency sos… any any any voice, ARP 1, pre-empts, protected, free,\ntext, identities\n",
            "ordinary not sos MPS home, no SIM 5–8 any ARP 7, pre-empts\n",
            "ordinary roamer 9–15 as subscribed\n",
        ],
    );
    assert!(text.starts_with("passed: proved") && text.lines().next() == text.lines().last(), "{text}");
    assert!(text.lines().count() < 70 && text.lines().all(|line| line.chars().count() <= 120), "{text}");
}

#[test]
fn five_mistakes_in_settings_show() {
    let scratch = Scratch::new();
    let diff = |policy: &str, old: &str, new: &str| {
        let (old, new) = (scratch.write("old.toml", old), scratch.write("new.toml", new));
        changes(&[policy, policy, "--old-settings", &old, "--new-settings", &new])
    };
    // 1. A stray digit.
    let checked = arpeggio(["check", "--settings", &scratch.write("s.toml", "emergency_video_level = 12")])
        .exits(0)
        .stdout;
    has(
        &checked,
        &["warning: emergency ranks below or with ordinary traffic: ARP 12 for service `sos` (VIDEO)"],
    );

    // 2. A partner's code with a third digit. 3. A misspelt sub-service. 4. A misspelt id.
    let changes = diff(
        "builtin",
        "partner_plmns = ['262-01']\nsub_services.'sos.ecall'.video_level = 1\nmps.ids = ['wps']",
        "partner_plmns = ['262-001']\nsub_services.'sos.ecal'.video_level = 1\nmps.ids = ['wsp']",
    );
    let row = |parts: &[&str]| {
        assert!(
            changes.lines().any(|line| parts.iter().all(|part| line.contains(part))),
            "{parts:?} in\n{changes}"
        )
    };
    row(&["roaming outbound", "3–8 → 9, no longer pre-empts", "serving_plmn = \"262-01\""]);
    row(&["urn sos.ecall or sos.ecall.*", ": 1 → 2"]);
    row(&["3–8 → 9", "mps_id = \"wps\""]);

    // 5. One wrong tracking area among many.
    let areas = |last| {
        format!(
            "areas = {:?}",
            (1..20).chain([last]).map(|tac| format!("001-01-{tac:06x}")).collect::<Vec<_>>()
        )
    };
    has(
        &diff("policies/disaster", &areas(0x2a), &areas(0xa2)),
        &["tracking area 001-01-00002a", "retry after 300 s → granted"],
    );
}

#[test]
fn five_mistakes_in_code_show() {
    let scratch = Scratch::new();
    let folder = scratch.path("planted");
    arpeggio(["new", &folder]).exits(0);
    let source = |name: &str| fs::read_to_string(root().join("policies/emergency/src").join(name)).unwrap();
    scratch.write("planted/src/settings.rs", source("settings.rs"));
    let plant = |mistakes: &[(&str, &str)]| {
        let code = mistakes.iter().fold(
            source("lib.rs").replace("#[cfg(feature = \"export\")]", ""),
            |code, (right, wrong)| {
                has(&code, &[right]);
                code.replacen(right, wrong, 1)
            },
        );
        scratch.write("planted/src/lib.rs", code);
        arpeggio(["build", &folder]).exits(0).stdout.trim().to_owned()
    };

    // 6. Emergency can be pre-empted. 7. An index that is out of range for one `resPrio`, which no
    // probe of admission has. 8. A reserved level for one sub-service off the emergency session.
    let policy = plant(&[
        ("MediaGrant::free(Arp::preempting(level))", "MediaGrant::free(Arp::yielding(level))"),
        ("let step = self", "let _ = [(); 15][usize::from(res_prio.get() % 16 + 13) % 16];\nlet step = self"),
        (
            "let level = if session.emergency {",
            "let level = if session.emergency || urn.as_str() == \"sos.police\" {",
        ),
    ]);
    let found: Value = serde_json::from_str(&arpeggio(["check", &policy, "--json"]).exits(1).stdout).unwrap();
    let failures = found["failures"].as_array().unwrap();
    assert_eq!(failures.len(), 3);
    for (failure, kind) in failures.iter().zip(["emergency-preemptable", "reserved-level", "trap"]) {
        let command = failure["reproduce"]["command"].as_str().unwrap().replacen(
            "arpeggio",
            env!("CARGO_BIN_EXE_arpeggio"),
            1,
        );
        let decided = run(Command::new("bash").args(["-c", &format!("{command} --json")])).json();
        assert_eq!(decided["fault"], json!({"kind": kind, "message": failure["problem"]}));
    }

    // 9. Text is no longer essential. 10. Outbound roamers are forgotten.
    let policy = plant(&[
        ("MediaType::Audio | MediaType::Text", "MediaType::Audio"),
        ("Roaming::Outbound => partners", "Roaming::Outbound => true || partners"),
    ]);
    has(
        &changes(&["builtin", &policy]),
        &["emergency call, media TEXT", ": 1 → 2", "subscribed level 1 to 9 or none: 9 → 3–8"],
    );
}

#[test]
fn tight_fuel_is_warned_of_and_no_change_is_no_finding() {
    let scratch = Scratch::new();
    let puppet = scratch.write("puppet.wasm", &*crate::support::PUPPET);
    let lenient = scratch.write("lenient.toml", "emergency.floor_level = 15");
    let most =
        arpeggio(["check", &puppet, "--json", "--config", &lenient]).json()["mostFuel"].as_u64().unwrap();
    let config = scratch
        .write("c.toml", format!("emergency.floor_level = 15\nengine.limits.fuel = {}", most * 19 / 10));
    has(&arpeggio(["check", &puppet, "--config", &config]).exits(0).stdout, &["fuel is near its limit"]);
    assert_eq!(arpeggio(["diff", &puppet, &puppet, "--json"]).json()["changed"], 0);
}
