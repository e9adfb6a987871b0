//! `arpeggio sim`.

use std::fs;

use serde_json::Value;

use crate::support::{PUPPET, Run, Scratch, arpeggio, has, root};

fn traffic(kind: &str, calls_per_s: f64) -> String {
    format!("[[traffic]]\nkind = '{kind}'\ncalls_per_s = {calls_per_s}\nmean_hold_s = 60\n")
}

fn sim(scenario: &str, args: &[&str]) -> Run {
    let scratch = Scratch::new();
    arpeggio([&["sim", &scratch.write("scenario.toml", scenario)], args].concat())
}

fn shipped(name: &str) -> String {
    fs::read_to_string(root().join(format!("examples/scenarios/{name}.toml"))).unwrap()
}

fn count(row: &Value, member: &str) -> f64 {
    row[member].as_f64().unwrap()
}

/// Erlang's loss formula, by its recurrence.
fn erlang_b(erlangs: f64, circuits: u32) -> f64 {
    (1..=circuits).fold(1.0, |loss, circuit| erlangs * loss / (f64::from(circuit) + erlangs * loss))
}

#[test]
fn blocking_follows_erlangs_formula_for_one_class_and_for_the_top_class() {
    // Blocked calls come in bursts, which about doubles the binomial error. This allows three of those.
    let agrees = |row: &Value, expected: f64| {
        let (attempts, found) = (count(row, "attempts"), count(row, "blocked") / count(row, "attempts"));
        assert!(
            (found - expected).abs() < 6.0 * (expected * (1.0 - expected) / attempts).sqrt(),
            "{found}, not {expected}: {row}"
        );
    };
    let cell = "seed = 1\nduration_s = 100000\ncell.voice_flows = 5\n";
    let alone = sim(&format!("{cell}{}", traffic("ordinary", 0.1)), &["--json"]).json();
    agrees(&alone["traffic"][0], erlang_b(6.0, 5));

    // Emergency calls pre-empt, so to them the cell looks as if the others were not there. And all
    // calls hold alike, so together they are lost as one class is.
    let both =
        sim(&format!("{cell}{}{}", traffic("emergency", 0.05), traffic("ordinary", 0.05)), &["--json"])
            .json();
    let (emergency, ordinary) = (&both["traffic"][0], &both["traffic"][1]);
    agrees(emergency, erlang_b(3.0, 5));
    agrees(ordinary, erlang_b(6.0, 5));
    assert!(count(emergency, "preempted") == 0.0 && count(ordinary, "preempted") > 500.0);
}

#[test]
fn a_seed_repeats_and_an_ordinary_arp_loses_calls_that_the_built_in_connects() {
    let scenario = format!(
        "duration_s = 2000\ncell.voice_flows = 10\n{}{}[[expect]]\nkind = 'emergency'\nmax_blocked = 0",
        traffic("emergency", 0.02),
        traffic("ordinary", 0.5)
    );
    let first = sim(&scenario, &[]).exits(0).stdout;
    assert_eq!(first, sim(&scenario, &[]).exits(0).stdout);
    assert_ne!(first, sim(&scenario, &["--seed", "2"]).exits(0).stdout);

    let scratch = Scratch::new();
    let (puppet, settings) =
        (scratch.write("p.wasm", &*PUPPET), scratch.write("s.toml", "always = 'level=9'"));
    let run =
        sim(&scenario, &["--policy", &puppet, "--settings", &settings, "--against", "builtin", "--json"]);
    let found: Value = serde_json::from_str(&run.exits(1).stdout).unwrap();
    let (poor, good) = (&found["traffic"][0], &found["against"]["traffic"][0]);
    assert_eq!([&poor["attempts"], &good["connected"]], [&good["attempts"]; 2]);
    assert!(count(poor, "blocked") > count(poor, "attempts") / 2.0, "{poor}");
}

#[test]
fn the_shipped_scenarios_meet_their_expectations() {
    for name in ["stadium", "failing-pcscf"] {
        has(&sim(&shipped(name), &[]).exits(0).stdout, &["met: emergency"]);
    }
    let found =
        arpeggio(["sim", "examples/scenarios/earthquake.toml", "--against", "builtin", "--json"]).json();
    let (swapped, unchanged) = (&found["traffic"][2], &found["against"]["traffic"][2]);
    assert!(
        count(swapped, "rejected") > 0.0 && count(swapped, "blocked") < count(unchanged, "blocked"),
        "{found}"
    );
    assert_eq!(count(unchanged, "rejected"), 0.0);
}

#[test]
fn a_psap_callback_succeeds_only_inside_the_inactivity_timer() {
    let scratch = Scratch::new();
    let (page, scenario) = (scratch.path("page.html"), scratch.write("<b>.toml", shipped("single-call")));
    arpeggio(["sim", &scenario, "--html", &page]).exits(0);
    let page = fs::read_to_string(page).unwrap();
    has(
        &page,
        &[
            "<h1>&lt;b&gt;</h1>",
            "201 with ueIds",
            "rule: 5QI 1, ARP 1",
            "INVITE: callback",
            "inactivity timer expired",
            "TS 29.514 B.5",
        ],
    );
    assert!(!page.contains("http") && !page.contains("<script"));

    let late = sim(&shipped("single-call").replace("callback_after_s = 30", "callback_after_s = 121"), &[])
        .exits(1)
        .stdout;
    has(&late, &["psap-callback: 1 failed, as the inactivity timer had ended the session", "NOT MET"]);
}

#[test]
fn the_smf_forwards_a_ues_request_and_reports_a_video_without_room() {
    let scenario = shipped("single-call")
        .replace("voice_flows = 10", "voice_flows = 4")
        .replace("calls = 1", "calls = 1\nue_requests = 1.0\nvideo = 1.0");
    let call = &sim(&scenario, &["--json"]).json()["traffic"][0];
    assert_eq!([&call["connected"], &call["ueRequestsRejected"], &call["videoLost"]], [1, 1, 1]);
}

#[test]
fn a_silent_pcscf_loses_calls_unless_emerg_reg_outlasts_the_transaction() {
    let failed = |from: &str, to: &str| {
        let found: Value =
            serde_json::from_str(&sim(&shipped("failing-pcscf").replace(from, to), &["--json"]).stdout)
                .unwrap();
        found["traffic"][0]["failures"]["emerg-reg expired"].as_u64()
    };
    assert!(failed("transaction_timeout_s = 6", "").unwrap() > 30);
    assert_eq!(failed("transaction_timeout_s = 6", "uicc_emerg_reg_s = 40"), None);
}

#[test]
fn a_run_that_shows_nothing_does_not_pass_for_one_that_does() {
    let scenario =
        format!("duration_s = 10\nswitches = ['disastr']\ncell.voice_flows = 1\n{}", traffic("mps", 0.0));
    let run = sim(&format!("{scenario}[[expect]]\nkind = 'mps'\nmax_blocked = 0"), &[]).exits(1);
    has(
        &(run.stdout + &run.stderr),
        &["NOT MET: mps max_blocked = 0, found no such calls", "no policy of this run has that switch"],
    );
}

#[test]
fn an_impossible_value_is_an_error_with_its_line() {
    let valid = format!("duration_s = 10\n[cell]\nvoice_flows = 10\n{}", traffic("mps", 0.1));
    for (from, to, parts) in [
        ("= 0.1", "= -1", ["scenario.toml:6: traffic.0.calls_per_s", "choose 0 to"]),
        ("= 60", "= nan", ["scenario.toml:7:", "out of range"]),
        ("flows = 10", "flows = 0", ["scenario.toml:3:", "choose 1 to"]),
        ("'mps'", "'urgent'", ["scenario.toml:5:", "mission-critical"]),
        ("= 60", "= 60\nwithout_sim = 0.5", ["scenario.toml:8:", "only emergency traffic"]),
        ("= 60", "= 60\n[ue]\nemerg_reg_s = 51", ["scenario.toml:9:", "choose 8 to 50"]),
        (
            "= 60",
            "= 60\n[[expect]]\nkind = 'emergency'\nmax_blocked = 0",
            ["scenario.toml:9:", "could not fail"],
        ),
    ] {
        sim(&valid.replace(from, to), &[]).fails(2, &parts);
    }
}

#[test]
fn redials_add_attempts_of_the_same_callers_and_a_retry_after_puts_them_off() {
    let run = |redial: &str| {
        let cell =
            "duration_s = 600\ncell = { voice_flows = 5, tai = '001-01-00002a' }\nswitches = ['disaster']\n";
        let change = "[[change]]\nat_s = 250\nswitches = []";
        let scenario =
            format!("{cell}{}video = 1\nuntil_s = 100\n{redial}\n{change}", traffic("ordinary", 0.5));
        sim(&scenario, &["--policy", "policies/disaster", "--json"]).json()["traffic"][0].take()
    };
    let (once, callers) = (run(""), count(&run(""), "attempts"));
    assert_eq!((count(&once, "callers"), count(&once, "rejected")), (callers, callers));

    let eager = run("redial = { times = 2, after_s = 1, honour_retry_after = 0 }");
    assert_eq!(
        [count(&eager, "callers"), count(&eager, "attempts"), count(&eager, "connected")],
        [callers, 3.0 * callers, 0.0]
    );
    // The 300 s that the policy asks for outlast the switch.
    let patient = run("redial = { times = 2, after_s = 1 }");
    assert_eq!([count(&patient, "callers"), count(&patient, "rejected")], [callers; 2]);
    assert!(count(&patient, "connected") > 0.0 && count(&patient, "redials") > callers, "{patient}");
}
