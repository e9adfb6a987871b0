//! Rule tables, as an author without Rust uses them.

use std::fs;

use arpeggio_engine::{Config, DecidedBy, model::*};
use serde_json::Value;

use crate::{
    proof::PATIENT,
    support::{Run, Scratch, arpeggio, build, command, has, load, run},
};

/// With no program to call.
fn alone(args: &[&str]) -> Run {
    run(command(args).env("PATH", ""))
}

fn table(scratch: &Scratch, rules: &str) -> String {
    scratch.write("table/rules.toml", rules);
    scratch.path("table")
}

#[test]
fn a_new_table_is_tested_and_built_by_the_binary_alone_to_the_same_bytes() {
    let (one, other) = (Scratch::new(), Scratch::new());
    let [first, second] = [&one, &other].map(|scratch| {
        alone(&["new", &scratch.path("storm"), "--rules"]).exits(0);
        let printed = alone(&["build", &scratch.path("storm")]).exits(0).stdout;
        assert_eq!(printed.lines().last().unwrap(), scratch.path("storm/storm.wasm"));
        fs::read(scratch.path("storm/storm.wasm")).unwrap()
    });
    assert!(first == second);

    // The lists are inside.
    fs::remove_dir_all(one.path("storm")).unwrap();
    let (policy, cases) = (one.write("p.wasm", first), other.path("storm/cases/flood.toml"));
    let text = alone(&["test", &policy, "--cases", &cases, PATIENT]).exits(0).stdout;
    has(&text, &["proved  the switch changes nothing for an emergency", "4 passed, 0 failed"]);
}

#[test]
fn the_first_rule_that_matches_decides_and_leaves_emergencies_alone_unless_it_names_them() {
    let scratch = Scratch::new();
    let rules = "[[rule]]\nname = 'fire'\nwhen.urn = 'sos.fire'\ngrant.level = 2\n\
        [[rule]]\nname = 'night'\nwhen = { hours = '22:00-06:00 +01:00', supi = { not = 'imsi-0010177*' } }\nreject = {}\n\
        [[rule]]\nname = 'fast'\nwhen.media.max_bit_rates.downlink = { from = '2 Mbps' }\ngrant.level = 14\n\
        [[rule]]\nname = 'things'\nfor = 'session'\nwhen.dnn = 'iot*'\ngrant.level = 15";
    let policy = load(Config::default(), &build(&table(&scratch, rules)), "").unwrap();
    let decide = |session: Session, question: Question, time: u64| {
        let mut request = Request::new(session, question);
        request.arrival.time = time;
        let decision = policy.decide(&request);
        assert_eq!(decision.decided_by, DecidedBy::Policy);
        decision.reason.into_owned()
    };
    let (voice, night, noon) = (Service::call([MediaType::Audio]), 21 * 3600, 12 * 3600);
    let call = |session, service: &Service, time| decide(session, Question::Service(service.clone()), time);
    let mut fast = voice.clone();
    fast.media[0].max_bit_rates.downlink = Some(2_000_000);

    assert_eq!(call(Session::ims(), &fast, night), "night");
    assert_eq!(call(Session::ims(), &fast, night - 1), "fast");
    assert_eq!(call(Session::ims().with_supi("imsi-001017700000001"), &fast, night), "fast");
    assert_eq!(call(Session::ims(), &voice, noon), "ordinary call");
    assert_eq!(call(Session::sos(), &fast.clone().with_urn("sos"), night), "emergency call");
    assert_eq!(call(Session::sos(), &voice.clone().with_urn("sos.fire.forest"), night), "fire");
    assert_eq!(decide(Session::ims().with_dnn("iot.meters"), Question::Session, night), "things");
    assert_ne!(decide(Session::ims(), Question::Session, night), "night");
}

#[test]
fn disaster_as_a_table_is_proved_to_decide_as_its_code() {
    let found = arpeggio(["diff", "policies/disaster", "examples/disaster", "--json", PATIENT]).json();
    assert_eq!(found["proof"]["status"], "proved");
}

#[test]
fn the_sweep_tries_what_a_table_names() {
    let found = arpeggio(["check", "examples/flood", PATIENT, "--json"]).json();
    has(&found["tables"][0].to_string(), &["001-01-00002b", "imsi-00101777…", "TEMPORARILY_NOT_AUTHORIZED"]);
}

#[test]
fn check_shows_a_rules_hours_and_says_which_rules_it_does_not_show() {
    let scratch = Scratch::new();
    let rules = "[[rule]]\nname = 'night'\nwhen = { urn = 'sos', hours = '22:00-06:00 UTC' }\n\
        grant = { level = 12, media = 'VIDEO' }\n\
        [[rule]]\nname = 'fast'\nwhen.media.max_bit_rates.downlink = { from = '2 Mbps' }\ngrant.level = 14";
    let text = arpeggio(["check", &table(&scratch, rules), PATIENT]).exits(0).stdout;
    has(
        &text,
        &["22:00–06:00", "warning: emergency ranks below", "leave out these rules: `fast`.", ": proved"],
    );
}

#[test]
fn an_identity_is_the_same_however_a_rule_or_a_case_writes_it() {
    let scratch = Scratch::new();
    let (mut rules, mut cases) = (String::new(), String::new());
    for (level, (in_rule, in_case)) in (3..).zip([
        ("gpsi = '+1 (202) 555-0148'", "gpsi = '+12025550148'"),
        ("supi = 'imsi-001017770000001'", "supi = '001017770000001'"),
        ("pei = 'imei-490154203237518'", "pei = 'imeisv-4901542032375101'"),
        ("pei = 'imei-86*'", "pei = '861234567890120'"),
    ]) {
        rules += &format!("[[rule]]\nname = 'x'\nfor = 'session'\nwhen.{in_rule}\ngrant.level = {level}\n");
        cases += &format!("[[case]]\nname = 'x'\nsession.{in_case}\nexpect.level = {level}\n");
    }
    alone(&["test", &table(&scratch, &rules), "--cases", &scratch.write("cases.toml", cases)]).exits(0);
}

#[test]
fn check_names_the_rules_that_never_decide() {
    let scratch = Scratch::new();
    let rule =
        |name: &str, when: &str| format!("[[rule]]\nname = '{name}'\nwhen = {when}\ngrant.level = 5\n");
    let rules = [
        rule("crews", "{ supi = 'imsi-0010177*' }"),
        rule("chief", "{ supi = 'imsi-001017700000001', media = 'AUDIO' }"),
        rule("nobody", "{ dnn = { all = ['ims', 'internet'] } }"),
        rule("video", "{ media = 'VIDEO' }"),
    ];
    let found = arpeggio(["check", &table(&scratch, &rules.concat()), "--json", PATIENT]).json();
    let warnings = found["warnings"].to_string();
    has(&warnings, &["`chief` (", "rules.toml:6) never decides, since it is hidden by `crews`"]);
    has(&warnings, &["`nobody` (", "rules.toml:10) can never match"]);
    assert!(!warnings.contains("`video`"), "{warnings}");
}

#[test]
fn a_mistake_in_a_table_is_shown_at_its_line_with_the_fix() {
    let scratch = Scratch::new();
    scratch.write("table/areas.csv", "tai\n001-01-00002a");
    scratch.write("table/none.csv", "tai");
    for (line, advice) in [
        ("when.media = 'VIDOE'", "did you mean `VIDEO`?"),
        ("when.switch = 'flod'", "did you mean `flood`?"),
        ("when.imsi = 'imsi-00101*'", "did you mean `supi`?"),
        ("when.tai.file = 'area.csv'", "did you mean `areas.csv`?"),
        ("when.5qi = 2", "for = \"ue_request\""),
        ("when.hours = '22:00-06:00'", "offset from UTC"),
        ("when.supi = 1017770000001", "leading zeros"),
        ("when.supi = 'imsi-00101'", "end a prefix with `*`"),
        ("when.supi = 'imsi-0010l*'", "`l` among its digits"),
        ("when.supi = { from = 'imsi-001010000000001' }", "no ranges"),
        ("when.gpsi = '+44 (0)20 7946 0000'", "no part of the number"),
        ("when.dnn = 'ims, iot'", "is not one name"),
        ("when.urn = 'sso.fire'", "did you mean `sos`?"),
        ("when.tai.not.file = 'none.csv'", "everything would match"),
        ("grant.level = 1", "did you mean 3"),
        ("grant.levle = 4", "did you mean `level`?"),
    ] {
        let rules = format!("switches = ['flood']\n[[rule]]\nname = 'x'\n\n{line}\ngrant.may_preempt = true");
        arpeggio(["build", &table(&scratch, &rules)]).fails(2, &["rules.toml:5", advice]);
    }
    arpeggio(["build", &table(&scratch, "")]).fails(2, &["has 0 rules"]);
}

#[test]
fn a_misspelt_value_in_a_case_is_an_input_error() {
    let scratch = Scratch::new();
    for (facts, meant) in [
        ("service.media = [{ type = 'VIDOE' }]", "`VIDEO`"),
        ("service.media = [{ type = 'AUDIO', usage = 'RTPC' }]", "`RTCP`"),
        ("session.rat_type = 'EUTRAN'", "`EUTRA`"),
        ("update.operation = 'CREATE_PCC_RULES'", "`CREATE_PCC_RULE`"),
    ] {
        let cases = scratch.write("cases.toml", format!("[[case]]\nname = 'x'\n{facts}\nexpect.level = 9"));
        alone(&["test", "builtin", "--cases", &cases]).fails(2, &["cases.toml:3", "did you mean", meant]);
    }
}

#[test]
fn a_folder_is_signed_as_the_hint_says_and_a_changed_list_voids_that() {
    let scratch = Scratch::new();
    let (folder, config) = (scratch.path("storm"), scratch.write("c.toml", "trust.keys = ['operator.pub']"));
    alone(&["new", &folder, "--rules"]).exits(0);
    alone(&["keygen", &scratch.path("operator")]).exits(0);
    let inspect = || alone(&["inspect", &folder, "--config", &config]);
    inspect().fails(1, &["is not signed", "arpeggio sign"]);
    alone(&["sign", &folder, "--key", &scratch.path("operator.key")]).exits(0);
    inspect().exits(0);
    alone(&["verify", &folder, "--config", &config]).exits(0);

    scratch.write("storm/areas.csv", "tai\n001-01-000001");
    inspect().exits(1);
    alone(&["verify", &folder, "--config", &config]).exits(1);
}

#[test]
fn a_bad_flag_is_json_too() {
    let run = alone(&["check", "--timeot", "3", "--json"]).exits(2);
    has(serde_json::from_str::<Value>(&run.stdout).unwrap()["error"].as_str().unwrap(), &["--timeot"]);
}
