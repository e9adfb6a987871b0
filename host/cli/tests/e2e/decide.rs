//! `arpeggio decide`, and the configuration file.

use serde_json::{Value, json};

use crate::support::{PUPPET, Run, Scratch, arpeggio, has, root, wire};

const SOS: &str = "n7-open5gs-create-emergency";
const CALL: &str = "n5-kamailio-call-emergency-synthetic";
const STOCK_CALL: &str = "n5-kamailio-call-stock-on-emergency-pdu";

fn decide(session: &str, more: &[&str]) -> Run {
    arpeggio([&["decide", "--session", &wire(session)], more].concat())
}

fn arp(level: u8) -> Value {
    json!({"priorityLevel": level, "preemptCap": "MAY_PREEMPT", "preemptVuln": "NOT_PREEMPTABLE"})
}

#[test]
fn an_emergency_call_shows_arp_identities_and_reason() {
    let text = decide(SOS, &["--service", &wire(CALL)]).exits(0).stdout;
    has(
        &text,
        &["201 granted", "ARP 1, may pre-empt", "free of charge", "imsi-001010000004711", "emergency call"],
    );

    let mut found = decide(SOS, &["--service", &wire(CALL), "--json"]).json();
    let policy = found.as_object_mut().unwrap().remove("policy").unwrap();
    assert_eq!((&policy["name"], policy["digest"].as_str().unwrap().len()), (&json!("emergency"), 7 + 64));
    let expected = json!({
        "status": 201, "decidedBy": "policy", "reason": "emergency call",
        "media": [{"medCompN": 1, "freeOfCharge": true, "arp": arp(1)}],
        "ueIds": [{"supi": "imsi-001010000004711", "gpsi": "msisdn-12025550147"}],
    });
    assert_eq!(found, expected);
}

#[test]
fn every_example_body_gets_its_decision() {
    let scratch = Scratch::new();
    let puppet = scratch.write("puppet.wasm", &*PUPPET);
    let mut bodies = 0;
    for entry in std::fs::read_dir(root().join("examples/wire")).unwrap() {
        let file = entry.unwrap().file_name().into_string().unwrap();
        let Some(name) = file.strip_suffix(".json") else { continue };
        let session = if name.contains("emergency") || name.contains("update") {
            SOS
        } else {
            "n7-free5gc-create-normal"
        };
        let common = ["--json", "--policy", &puppet];
        let found = match name {
            _ if name.starts_with("n5") => {
                decide(session, &[&common[..], &["--service", &wire(name)]].concat())
            }
            _ if name.contains("create") => decide(name, &common),
            _ => decide(session, &[&common[..], &["--update", &wire(name)]].concat()),
        }
        .json();
        let (status, cause) = match name {
            STOCK_CALL => (403, json!("UNAUTHORIZED_NON_EMERGENCY_SESSION")),
            "n7-free5gc-update-res-mo-re" => (403, json!("ERROR_TRAFFIC_MAPPING_INFO_REJECTED")),
            _ if name.contains("update") || name.contains("delete") => (200, Value::Null),
            _ => (201, Value::Null),
        };
        assert_eq!((&found["status"], &found["problem"]["cause"]), (&json!(status), &cause), "{name}");
        bodies += 1;
    }
    assert_eq!(bodies, 17);
}

#[test]
fn the_configuration_reaches_policy_and_guards() {
    let scratch = Scratch::new();
    scratch.write("etc/levels.toml", "emergency_level = 2");
    let config = "[engine]\nsettings = 'levels.toml'\nisolation = 'reuse'\n\
        [emergency]\ndnns = ['IMS']\nmissing_serv_urn = 'assume-sos'";
    let config = scratch.write("etc/arpeggio.toml", config);
    let found =
        decide("n7-open5gs-create-normal", &["--service", &wire(STOCK_CALL), "--config", &config, "--json"]);
    assert_eq!(found.json()["media"][0]["arp"], arp(2));
}

#[test]
fn a_late_fault_is_reported_beside_the_fallback_and_a_refusal_exits_with_1() {
    let scratch = Scratch::new();
    let puppet = scratch.write("puppet.wasm", &*PUPPET);
    let body = std::fs::read_to_string(root().join(wire(SOS))).unwrap();
    let session =
        scratch.write("session.json", body.replacen('{', r#"{"pei": "puppet loop", "ratType2": 1,"#, 1));
    let found = arpeggio(["decide", "--policy", &puppet, "--session", &session, "--json"]).json();
    assert_eq!(
        (&found["decidedBy"], &found["fault"]["kind"], &found["arp"]),
        (&json!("fallback"), &json!("fuel"), &arp(1))
    );

    let settings = scratch.write("settings.toml", "always = 'panic'");
    decide(SOS, &["--policy", &puppet, "--settings", &settings])
        .fails(1, &["is refused", "emergency session", "panicked"]);
    decide(SOS, &["--policy", &puppet, "--switch", "disaster"]).fails(2, &["has no switch `disaster`"]);
}

#[test]
fn unusable_input_is_named_with_its_place() {
    let scratch = Scratch::new();
    for (config, parts) in [
        ("[emergency]\nfalback_level = 1", ["c.toml:2:", "did you mean `fallback_level`?"]),
        ("[emergncy]", ["c.toml:1:", "did you mean `emergency`?"]),
        ("[emergency]\nreserved_levels = [1, 15]", ["c.toml:2:", "1 to 14"]),
        ("[emergency]\n\ndnns = ['sos, ims']", ["c.toml:3:", "emergency.dnns"]),
        ("[engine.limits]\nstack_kib = 4096", ["c.toml:2:", "choose 16 to 1024"]),
        ("[network]\nhome_plmns = ['00101']", ["c.toml:2:", "such as `001-01`"]),
    ] {
        decide(SOS, &["--config", &scratch.write("c.toml", config)]).fails(2, &parts);
    }
    decide(CALL, &[]).fails(2, &[CALL, "/supi is missing"]);
    decide(SOS, &["--service", &wire(SOS)]).fails(2, &[SOS, "/ascReqData is missing"]);
    decide(SOS, &["--service", &scratch.write("cut.json", "{\n\"ascReqData\": {")])
        .fails(2, &["cut.json", "line 2"]);

    let error: Value = serde_json::from_str(&decide("gone", &["--json"]).exits(2).stdout).unwrap();
    has(error["error"].as_str().unwrap(), &["gone.json: cannot be read"]);
}

#[test]
fn completions_know_the_flags() {
    has(&arpeggio(["completions", "bash"]).exits(0).stdout, &["--session", "inspect"]);
}
