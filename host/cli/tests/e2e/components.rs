//! What builds produce, and files that are no policy.

use std::process::Command;

use arpeggio_engine::{BUILTIN, Config, DecidedBy, Limits, Policy, model::*};
use arpeggio_rules::component;
use proptest::prelude::*;

use crate::{
    any::{for_any, request},
    support::{PUPPET, Scratch, arpeggio, build, load, root, run, target},
};

fn decide_alike(one: &Policy, other: &Policy, advice: &str) {
    for_any(1500, request(), |request| {
        let (one, other) = (one.decide(&request), other.decide(&request));
        prop_assert_eq!(&one.decided_by, &DecidedBy::Policy);
        prop_assert_eq!(
            (one.verdict, one.reason, one.decided_by),
            (other.verdict, other.reason, other.decided_by),
            "{}",
            advice
        );
        Ok(())
    });
}

fn shipped_settings(policy: &str) -> String {
    std::fs::read_to_string(root().join("policies").join(policy).join("settings.toml")).unwrap()
}

#[test]
fn the_built_in_policy_decides_as_a_fresh_build_of_its_source() {
    let fresh = build("policies/emergency");
    let every_key = "emergency_level = 2\nemergency_video_level = 1\nordinary_level = 12\nordinary_video_level = 15\n\
        partner_plmns = ['001-02']\nsub_services = { 'sos.ecall' = { level = 1, video_level = 2 } }\n\
        mps = { levels = { PRIO_1 = 7, PRIO_4 = 3 }, preemptable = false }\nmission_critical.ids = ['a', 'b']";
    // The first pair also shows that the shipped settings are the defaults, as they say.
    for (builtin_settings, fresh_settings) in
        [("", shipped_settings("emergency").as_str()), (every_key, every_key)]
    {
        let builtin = load(Config::default(), BUILTIN, builtin_settings).unwrap();
        let fresh = load(Config::default(), &fresh, fresh_settings).unwrap();
        assert_eq!(builtin.info().version, fresh.info().version);
        decide_alike(&builtin, &fresh, "run scripts/rebuild-builtin");
    }
}

#[test]
fn the_shipped_interpreter_of_tables_decides_as_a_fresh_build_of_its_source() {
    let (shipped, empty) = (build("examples/disaster"), build("policies/rules"));
    let fresh = component::embedded(&empty, &component::table_of(&shipped).unwrap()).unwrap();
    let [shipped, fresh] = [shipped, fresh].map(|wasm| load(Config::default(), &wasm, "").unwrap());
    decide_alike(&shipped, &fresh, "run scripts/rebuild-builtin");
}

#[test]
#[ignore = "needs cargo-component, which .ci/run installs"]
fn cargo_component_builds_policies_that_decide_the_same() {
    for name in ["disaster", "emergency", "minimal"] {
        let mut cargo = Command::new("cargo");
        cargo.args(["component", "build", "--release", "--target", "wasm32-unknown-unknown"]);
        run(cargo.current_dir(root().join("policies").join(name)).env("CARGO_TARGET_DIR", target())).exits(0);

        let theirs =
            std::fs::read(target().join(format!("wasm32-unknown-unknown/release/{name}.wasm"))).unwrap();
        let ours = build(&format!("policies/{name}"));
        let [ours, theirs] =
            [ours, theirs].map(|wasm| load(Config::default(), &wasm, &shipped_settings(name)).unwrap());
        decide_alike(&ours, &theirs, name);
    }
}

#[test]
fn every_fact_reaches_a_policy_unchanged() {
    let mirror = load(Config::default(), &build("host/cli/tests/guests/mirror"), "").unwrap();
    for_any(1000, request(), |request| {
        let Request { session, arrival, switches, .. } = &request;
        let facts = match &request.question {
            Question::Service(service) => format!("{:?}", (session, service)),
            Question::UeRequest(wanted) => format!("{:?}", (session, wanted)),
            _ => format!("{session:?}"),
        };
        let sent = format!(
            "({facts}, {arrival:?}, {:?}, {})",
            ReservedLevels::default(),
            switches.contains("disaster")
        );
        let hash = sent.bytes().fold(0u64, |hash, byte| hash.wrapping_mul(131).wrapping_add(byte.into()));
        let decision = mirror.decide(&request);
        // That also shows that the SDK's standard answers never meet a guard.
        prop_assert_eq!((decision.decided_by, decision.reason), (DecidedBy::Policy, hash.to_string().into()));
        Ok(())
    });
}

#[test]
fn the_built_in_policy_fits_one_page_and_large_settings_still_load() {
    assert_eq!(load(Config::default(), BUILTIN, "").unwrap().memory_bytes(), 64 << 10);

    let areas: Vec<String> = (0..50_000).map(|tac| format!("001-01-{tac:06x}")).collect();
    let policy = load(Config::default(), &build("policies/disaster"), &format!("areas = {areas:?}")).unwrap();
    let session = Session::ims().with_tai(areas[49_999].parse::<Tai>().unwrap());
    let request = Request::new(session, Question::Service(Service::call([MediaType::Video])));
    assert!(policy.decide(&request.with_switches(Switches::new(["disaster"]).unwrap())).verdict.is_err());
}

#[test]
fn a_file_that_is_no_policy_gets_one_line_of_advice() {
    let wat = |text: &str| wat::parse_str(text).unwrap();
    let exporting =
        |name: &str| wat(&format!(r#"(component (instance $i) (export "{name}" (instance $i)))"#));
    // The same length, so that the component stays valid.
    let renamed = |from: &[u8], to: &[u8]| {
        let mut wasm = PUPPET.clone();
        while let Some(at) = wasm.windows(from.len()).position(|window| window == from) {
            wasm[at..at + to.len()].copy_from_slice(to);
        }
        wasm
    };
    let scratch = Scratch::new();
    for (contents, parts) in [
        (Vec::new(), ["is not a WebAssembly component", "arpeggio build"]),
        (b"fn main() {}".to_vec(), ["is not a WebAssembly component", "arpeggio build"]),
        (wat("(module)"), ["is a core WebAssembly module", "arpeggio build"]),
        (vec![0; Limits::COMPONENT_BYTES + 1], ["larger than the limit of 8 MiB", "build it optimised"]),
        (PUPPET[..PUPPET.len() / 2].to_vec(), ["cannot be run", "build it again"]),
        (
            wat(r#"(component (import "wasi:cli/environment@0.2.0" (instance)))"#),
            ["imports `wasi:cli/environment@0.2.0`", "wasm32-unknown-unknown"],
        ),
        (renamed(b"@1.0.0", b"@2.0.0"), ["targets arpeggio:policy@2.0.0", "rebuild it"]),
        (exporting("other:thing/api@1.0.0"), ["does not export arpeggio:policy", "export_policy!"]),
        (exporting("arpeggio:policy/decisions@1.0.0"), ["does not match", "rebuild it"]),
        (renamed(b"established", b"establishex"), ["does not match", "rebuild it"]),
        (renamed(b"puppet", b"pup\npe"), ["describes itself wrongly", "1 to 64 letters"]),
    ] {
        arpeggio(["inspect", &scratch.write("policy.wasm", contents)])
            .fails(2, &[&parts[..], &["policy.wasm"]].concat());
    }
    arpeggio(["inspect", "gone.wasm"]).fails(2, &["`gone.wasm` cannot be read", "No such file"]);
    arpeggio(["inspect", &scratch.write("v1.7.wasm", renamed(b"@1.0.0", b"@1.7.0"))]).exits(0);
}

#[test]
fn refused_settings_are_shown_at_their_line() {
    for (settings, message) in [
        ("\nemergency_level = 16", "settings.toml:2: emergency_level: `16` is not an ARP level, 1 to 15"),
        ("emergency_lvl = 1", "unknown key `emergency_lvl`; did you mean `emergency_level`?"),
        ("[mps.levels]\nPRIO_1 = 2", "settings.toml:2: mps.levels.PRIO_1: level 2 is reserved for emergency"),
        ("partner_plmns = [\n'001-02',\n'262']", "settings.toml:3: partner_plmns.1: `262` is not a PLMN"),
        ("ordinary_level = 5", "5 is a priority level; choose 9 to 15"),
    ] {
        crate::support::has(&load(Config::default(), BUILTIN, settings).unwrap_err().to_string(), &[message]);
    }
}
