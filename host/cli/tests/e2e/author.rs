//! The author's loop: `new`, `test`, `build`, `decide`.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use crate::support::{Scratch, arpeggio, command, has, run, target, wire};

fn edit(path: &str, from: &str, to: &str) {
    let text = fs::read_to_string(path).unwrap();
    has(&text, &[from]);
    fs::write(path, text.replace(from, to)).unwrap();
}

#[test]
fn the_shipped_policies_pass_their_cases_as_components() {
    for policy in ["policies/minimal", "policies/emergency", "policies/disaster"] {
        has(&arpeggio(["test", policy]).exits(0).stdout, &[" 0 failed", "% of the fuel limit"]);
    }
}

#[test]
fn an_edit_to_a_new_policy_shows_in_its_tests_and_its_decisions() {
    let scratch = Scratch::new();
    let folder = scratch.path("My Policy");
    let (source, cases) = (format!("{folder}/src/lib.rs"), format!("{folder}/cases/calls.toml"));
    arpeggio(["new", &folder]).exits(0);
    arpeggio(["new", &folder]).fails(2, &["is not empty"]);

    edit(&source, "Level::of::<10>()", "Level::of::<13>()");
    let failure =
        ["cases/calls.toml:4: an ordinary call", "expected  found", "> level           10        13"];
    has(&arpeggio(["test", &folder]).exits(1).stdout, &failure);
    let native =
        run(Command::new("cargo").arg("test").current_dir(&folder).env("CARGO_TARGET_DIR", target()));
    has(&native.exits(101).stdout, &failure);

    edit(&cases, "level = 10", "level = 13");
    assert_eq!(arpeggio(["test", &folder, "--json"]).json()["passed"], 3);

    let built = arpeggio(["build", &folder]).exits(0).stdout;
    let (session, call) = (wire("n7-open5gs-create-normal"), wire("n5-kamailio-call-normal"));
    let found =
        arpeggio(["decide", "--json", "--policy", built.trim(), "--session", &session, "--service", &call])
            .json();
    assert_eq!(found["policy"]["name"], "my-policy");
    assert_eq!(found["media"][0]["arp"]["priorityLevel"], 13);

    for (case, parts) in [
        ("expect = {}", ["calls.toml:2:", "`expect` is empty"]),
        ("expect = { levle = 1 }", ["calls.toml:3:", "did you mean `level`?"]),
        ("session = { dn = 'sos' }\nexpect = { level = 1 }", ["calls.toml:3:", "did you mean `dnn`?"]),
        ("session = 'gone.json'\nexpect = { level = 1 }", ["gone.json", "cannot be read"]),
    ] {
        fs::write(&cases, format!("[[case]]\nname = 'x'\n{case}")).unwrap();
        arpeggio(["test", &folder]).fails(2, &parts);
    }

    edit(&source, "Level::of::<13>()", "Level::of::<16>()");
    has(&arpeggio(["build", &folder]).exits(2).stderr, &["an ARP level is 1 to 15", "does not compile"]);
}

#[test]
fn bench_shows_time_fuel_and_memory() {
    let found = arpeggio(["bench", "--json"]).json();
    let [session, call] = [0, 1].map(|row| &found["decisions"][row]);
    assert!(
        session["fuel"].as_u64().unwrap() > 0 && session["fuel"].as_u64() < call["fuel"].as_u64(),
        "{found}"
    );
    assert!(call["freshNs"].as_u64().unwrap() > 0 && call["reuseNs"].as_u64().unwrap() > 0, "{found}");
    assert_eq!((&found["memoryBytes"], &call["decidedBy"]), (&65536.into(), &"policy".into()));
}

#[test]
fn a_missing_target_gets_the_rustup_command() {
    let scratch = Scratch::new();
    scratch.write("p/Cargo.toml", "[package]\nname = 'p'\nedition = '2024'\n[workspace]");
    scratch.write("p/src/lib.rs", "");
    // The real compiler, with no standard library for the target.
    let sysroot = run(Command::new("rustc").args(["--print", "sysroot"])).exits(0).stdout;
    let script =
        format!("#!/bin/sh\nshift\nexec '{}/bin/rustc' \"$@\" --sysroot /nonexistent\n", sysroot.trim());
    let rustc = scratch.write("rustc", script);
    fs::set_permissions(&rustc, fs::Permissions::from_mode(0o755)).unwrap();

    let mut build = command(["build", &scratch.path("p")]);
    build.env("RUSTC_WRAPPER", rustc).env("CARGO_TARGET_DIR", scratch.path("target"));
    has(&run(&mut build).exits(2).stderr, &["rustup target add wasm32-unknown-unknown"]);
}
