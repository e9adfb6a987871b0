//! Hot-swap, the NRF, metrics, logs and shutdown.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use serde_json::{Value, json};

use super::{harness::*, mock::Mock};
use crate::support::{PUPPET, Scratch, arpeggio, has};

#[test]
fn a_load_takes_effect_a_refusal_changes_nothing_and_a_rollback_goes_back() {
    let pcf = Pcf::start("");
    assert_eq!(fs::metadata(pcf.scratch.path("arpeggio.sock")).unwrap().permissions().mode() & 0o777, 0o600);
    pcf.policy(&["rollback"]).fails(1, &["no previous policy"]);

    let puppet = pcf.scratch.write("puppet.wasm", &*PUPPET);
    has(&pcf.policy(&["load", &puppet]).exits(0).stdout, &["active: puppet 1", "previous  emergency"]);
    assert_eq!(emergency_level(&pcf), 2);

    // The same again keeps the way back.
    pcf.policy(&["load", &puppet]).exits(0);
    let broken = pcf.scratch.write("broken.toml", "always = 'loop'");
    pcf.policy(&["load", "--settings", &broken]).fails(1, &["puppet.wasm` is refused", "ran out of fuel"]);
    pcf.policy(&["load", &broken]).fails(1, &["is not a WebAssembly component"]);
    assert_eq!((emergency_level(&pcf), &pcf.status()["previous"]["name"]), (json!(2), &json!("emergency")));

    assert_eq!(pcf.policy(&["rollback", "--json"]).json()["active"]["name"], "emergency");
    assert_eq!(emergency_level(&pcf), 1);
    has(&pcf.policy(&["switch", "disaster", "on"]).exits(0).stderr, &["does not declare it"]);

    let config = pcf.scratch.path("arpeggio.toml");
    arpeggio(["serve", "--config", &config]).fails(2, &["admin.socket", "another PCF is running"]);
    pcf.status();
}

#[test]
fn changed_files_and_sighup_reload_and_a_broken_file_leaves_calls_served() {
    // As Kubernetes lays out a ConfigMap.
    let scratch = Scratch::new();
    let folder = scratch.path("");
    let publish = |version: &str, component: &[u8], settings: &str| {
        let at = |name: &str| Path::new(&folder).join(name);
        fs::create_dir(at(version)).unwrap();
        fs::write(at(version).join("policy.wasm"), component).unwrap();
        fs::write(at(version).join("settings.toml"), settings).unwrap();
        symlink(version, at("new")).unwrap();
        fs::rename(at("new"), at("data")).unwrap();
    };
    publish("v1", b"damaged", "");
    let pcf = Pcf::start_in(
        scratch,
        "[engine]\npolicy = 'data/policy.wasm'\nsettings = 'data/settings.toml'\n[emergency]\nfloor_level = 15",
    );
    assert_eq!(emergency_level(&pcf), 1);
    has(&pcf.page("/readyz"), &["degraded", "policy.wasm` is not a WebAssembly component"]);

    publish("v2", &PUPPET, "");
    eventually(|| emergency_level(&pcf) == 2);
    assert_eq!(pcf.page("/readyz"), "ready\n");

    pcf.scratch.write("v2/settings.toml", "always = 'panic'");
    eventually(|| pcf.status()["problems"][0].as_str().is_some_and(|problem| problem.contains("panicked")));
    assert_eq!(emergency_level(&pcf), 2);
    pcf.scratch.write("v2/settings.toml", "always = 'level=14'");
    eventually(|| emergency_level(&pcf) == 14);

    pcf.policy(&["rollback"]).exits(0);
    assert_eq!(emergency_level(&pcf), 2);
    pcf.signal("HUP");
    eventually(|| emergency_level(&pcf) == 14);
}

#[test]
fn reapplying_pushes_only_what_changed_and_drops_no_emergency_call() {
    let pcf = Pcf::start("[emergency]\npolicy_may_reject = true");
    let (sos, ims) = (pcf.open(SOS, json!({})), pcf.open(IMS, json!({})));
    pcf.open(SOS_CALL, json!({"medComponents": {"1": component(2, "VIDEO")}}));
    let emergency_rules = ids(&pcf.smf.decision());
    let video = pcf.open("n5-kamailio-patch-add-video", json!({}));
    pcf.smf.next();
    let idle = pcf.open(IMS, json!({"supi": "imsi-001010000000002", "ipv4Address": "198.51.100.2"}));

    let settings = pcf.scratch.write("settings.toml", "emergency_video_level = 1");
    let done = pcf.policy(&["load", "--settings", &settings, "--reapply", "--json"]).json();
    assert_eq!(done["reapplied"], json!({"sessions": 3, "changed": 1}));
    let pushed = pcf.smf.decision();
    assert_eq!((&ids(&pushed)[..], level(&pushed)), (&emergency_rules[1..], 1));

    pcf.policy(&["load", "policies/disaster"]).exits(0);
    pcf.policy(&["switch", "disaster", "on", "--reapply"]).exits(0);
    assert_eq!(pcf.af.next().body, json!({"termCause": "ALL_SDF_DEACTIVATION", "resUri": video}));
    assert!(pcf.rules(&ims).is_empty());
    // Callbacks have an order only within a session.
    let mut pushed = [(); 2].map(|()| ids(&pcf.smf.decision()).len());
    pushed.sort_unstable();
    assert_eq!(pushed, [1, 2]);

    // A policy that rejects everything, with an emergency call on the IMS session as well.
    pcf.open(CALL, json!({"servUrn": "sos"}));
    let on_ims = ids(&pcf.smf.decision());
    let (puppet, settings) =
        (pcf.scratch.write("p.wasm", &*PUPPET), pcf.scratch.write("s.toml", "always = 'refuse'"));
    pcf.policy(&["load", &puppet, "--settings", &settings, "--reapply"]).exits(0);
    let ended = pcf.smf.next();
    assert_eq!((ended.path.as_str(), &ended.body["resourceUri"]), ("/smf/terminate", &json!(idle)));
    assert_eq!((pcf.rules(&sos), pcf.rules(&ims)), (emergency_rules, on_ims));
    pcf.smf.has_nothing();
    pcf.af.has_nothing();
}

#[test]
fn it_registers_with_the_nrf_beats_registers_again_and_deregisters() {
    let nrf = Mock::start();
    let mut answers = [503, 201, 204, 404, 201].into_iter();
    nrf.answer(move |_| {
        answers
            .next()
            .filter(|&status| status != 204)
            .map_or((204, Value::Null), |status| (status, json!({"heartBeatTimer": 1})))
    });
    let mut pcf = Pcf::start(&format!("[nrf]\nuri = '{}'", nrf.uri));

    let seen = [(); 5].map(|()| nrf.next());
    assert_eq!(
        seen.each_ref().map(|request| request.method.as_str()),
        ["PUT", "PUT", "PATCH", "PATCH", "PUT"]
    );
    let profile = &seen[0].body;
    assert_eq!(
        seen[0].path,
        format!("/nnrf-nfm/v1/nf-instances/{}", profile["nfInstanceId"].as_str().unwrap())
    );

    pcf.signal("TERM");
    assert_eq!(
        std::iter::repeat_with(|| nrf.next()).find(|request| request.method == "DELETE").unwrap().path,
        seen[0].path
    );
    assert!(pcf.process.wait().unwrap().success());
}

#[test]
fn metrics_and_logs_show_who_decided_and_hide_who_called() {
    let scratch = Scratch::new();
    scratch.write("puppet.wasm", &*PUPPET);
    let pcf = Pcf::start_in(scratch, "[engine]\npolicy = 'puppet.wasm'\n[log]\nlevel = 'debug'");
    pcf.open(SOS, json!({"pei": "puppet panic"}));
    pcf.open(SOS_CALL, json!({}));
    assert_eq!(level(&pcf.smf.decision()), 1);
    pcf.open(IMS, json!({"dnn": "a\nb"}));

    assert_eq!(pcf.page("/healthz"), "ok\n");
    has(
        &pcf.page("/metrics"),
        &[
            r#"arpeggio_decisions_total{point="service",emergency="true",outcome="granted",decided_by="fallback"} 1"#,
            r#"arpeggio_decisions_total{point="session",emergency="false",outcome="granted",decided_by="policy"} 1"#,
            r#"arpeggio_faults_total{kind="trap"} 2"#,
            r#"arpeggio_faults_total{kind="fuel"} 0"#,
            "arpeggio_decision_seconds_count 3",
            r#"arpeggio_requests_total{operation="n7_create",status="201"} 2"#,
            r#"arpeggio_policy_info{name="puppet",version="1",digest="sha256:"#,
            "arpeggio_emergency_sessions 1",
        ],
    );
    eventually(|| pcf.log().contains(r#""message":"answered""#));
    let log = pcf.log();
    has(&log, &["`emergency.destinations` is empty", r#""ue":"imsi-***711""#, "the policy panicked"]);
    assert!(!log.contains("0000004711") && !log.contains("12025550147"), "{log}");
    assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
}
