//! What `kill -9` leaves.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::{Value, json};

use super::harness::*;
use crate::support::{PUPPET, Scratch, has};

#[test]
fn a_live_call_and_its_unsent_callbacks_survive() {
    let mut pcf = Pcf::start("callback_timeout_ms = 60000");
    let (session, gone) = (pcf.open(SOS, json!({})), pcf.open(IMS, ue(1)));
    pcf.delete(&gone).is(204);
    let stall = pcf.smf.stall();
    let call = pcf.open(SOS_CALL, json!({}));
    pcf.patch(&call, json!({"medComponents": {"2": component(2, "VIDEO")}})).is(200);
    let (unanswered, before) = (pcf.smf.decision(), [&session, &call].map(|uri| pcf.get(uri).body));

    pcf.restart();
    drop(stall);
    assert_eq!(pcf.smf.decision(), unanswered);
    assert_eq!(level(&pcf.smf.decision()), 2);
    assert_eq!([&session, &call].map(|uri| pcf.get(uri).body), before);
    pcf.get(&gone).is(404);
    let id = |uri: &str| uri.rsplit('/').next().unwrap().parse::<u64>().unwrap();
    assert!(id(&pcf.open(IMS, ue(2))) > id(&call));

    pcf.patch(&call, json!({"medComponents": {"2": null}})).is(200);
    assert!(only(&pcf.smf.decision()["pccRules"]).is_null());
    pcf.delete(&session).is(204);
    assert_eq!(pcf.af.next().body["resUri"], call);
    pcf.delete(&call).is(204);
    assert_eq!(fs::metadata(pcf.scratch.path("arpeggio.db")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_loaded_policy_stays_until_the_configured_one_changes() {
    let scratch = Scratch::new();
    scratch.write("puppet.wasm", &*PUPPET);
    scratch.write("settings.toml", "always = 'level=3'");
    let mut pcf = Pcf::start_in(
        scratch,
        "[engine]\npolicy = 'puppet.wasm'\nsettings = 'settings.toml'\n[emergency]\nfloor_level = 15",
    );
    let restart_with = |pcf: &mut Pcf, file: &str, contents: &str| {
        pcf.kill();
        pcf.scratch.write(file, contents);
        pcf.restart();
    };
    pcf.policy(&["load", "--settings", &pcf.scratch.write("by-hand.toml", "always = 'level=4'")]).exits(0);
    pcf.policy(&["switch", "disaster", "on"]).exits(0);
    let before = pcf.status();

    restart_with(&mut pcf, "settings.toml", "always = 'level=3' # only a comment is new");
    assert_eq!(pcf.status(), before);
    assert_eq!((emergency_level(&pcf), &before["switches"]), (json!(4), &json!(["disaster"])));

    restart_with(&mut pcf, "settings.toml", "always = 'level=5'");
    assert_eq!(emergency_level(&pcf), 5);
    pcf.policy(&["rollback"]).exits(0);

    // Better what worked last than the built-in policy.
    restart_with(&mut pcf, "puppet.wasm", "damaged");
    assert_eq!((emergency_level(&pcf), &pcf.status()["previous"]), (json!(4), &Value::Null));
    has(&pcf.page("/readyz"), &["degraded", "puppet.wasm` is not a WebAssembly component"]);
    assert_eq!(fs::read(pcf.scratch.path("puppet.wasm")).unwrap(), b"damaged");
}
