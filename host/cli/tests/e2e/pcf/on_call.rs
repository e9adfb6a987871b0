//! Nothing that an operator asks for is silently ignored, and the way back always works.

use std::{
    fs,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

use serde_json::{Value, json};

use super::{harness::*, mock::Mock};
use crate::support::{PUPPET, Scratch, arpeggio, command, has};

fn edit(pcf: &Pcf, from: &str, to: &str) {
    let text = fs::read_to_string(pcf.scratch.path("arpeggio.toml")).unwrap();
    has(&text, &[from]);
    pcf.scratch.write("arpeggio.toml", text.replace(from, to));
}

#[test]
fn a_revoked_key_loads_nothing_and_any_other_edit_asks_for_a_restart() {
    let scratch = Scratch::new();
    let policy = scratch.write("p.wasm", &*PUPPET);
    ["old", "new"].iter().for_each(|name| drop(arpeggio(["keygen", &scratch.path(name)]).exits(0)));
    arpeggio(["sign", &policy, "--key", &scratch.path("old.key")]).exits(0);
    let pcf = Pcf::start_in(scratch, "[trust]\nkeys = ['old.pub']\n[emergency]\ndnns = ['sos']");
    pcf.policy(&["load", &policy]).exits(0);

    edit(&pcf, "old.pub", "new.pub");
    pcf.policy(&["load", &policy]).fails(1, &["p.wasm` is signed by"]);
    has(&pcf.page("/readyz"), &["the active policy still decides"]);
    pcf.policy(&["rollback"]).exits(0);
    assert_eq!(pcf.page("/readyz"), "ready\n");

    edit(&pcf, "['sos']", "['sos', 'e911']");
    eventually(|| {
        pcf.page("/readyz").contains("the edit of `emergency.dnns` in the configuration takes a restart")
    });
}

#[test]
fn the_way_back_needs_no_sound_configuration_and_no_other_policys_settings() {
    let scratch = Scratch::new();
    scratch.write("p.wasm", &*PUPPET);
    scratch.write("s.toml", "always = 'level=15'");
    let pcf = Pcf::start_in(
        scratch,
        "[engine]\npolicy = 'p.wasm'\nsettings = 's.toml'\n[admin]\nsocket = 'other.sock'",
    );
    assert_eq!(pcf.policy(&["load", "builtin", "--json"]).json()["active"]["name"], "emergency");

    edit(&pcf, "[engine]", "[engine");
    let back = pcf.policy(&["rollback"]).exits(0);
    has(&back.stderr, &["arpeggio.toml:"]);
    has(&back.stdout, &["active: puppet", "a restart would fail"]);

    pcf.signal("STOP");
    has(&pcf.policy(&["status"]).exits(2).stderr, &["has not answered in 10 s"]);
}

#[test]
fn a_mistyped_switch_and_a_faulty_shadow_get_a_warning() {
    let pcf = Pcf::start("");
    pcf.policy(&["switch", "storm", "on"]).exits(0);
    has(
        &pcf.policy(&["switch", "strom", "off"]).exits(0).stderr,
        &["`strom` was not on", "still on: `storm`"],
    );
    assert_eq!(pcf.policy(&["switch", "storm", "off"]).exits(0).stderr, "");

    pcf.policy(&["load", &pcf.scratch.write("p.wasm", &*PUPPET), "--shadow"]).exits(0);
    pcf.open(IMS, json!({"pei": "puppet panic"}));
    eventually(|| pcf.status()["shadow"]["compared"] == 1);
    has(&pcf.policy(&["promote"]).exits(0).stderr, &["faulted in 1 of 1 decisions"]);
}

#[test]
fn systemd_hears_that_requests_get_through() {
    let scratch = Scratch::new();
    let path = scratch.path("notify");
    for (name, address) in [
        (path.clone(), SocketAddr::from_pathname(&path)),
        (format!("@{path}"), SocketAddr::from_abstract_name(&path)),
    ] {
        let systemd = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        let mut serve =
            command(["serve", "--config", &scratch.write("arpeggio.toml", "sbi.listen = '127.0.0.1:0'")]);
        let null = std::process::Stdio::null;
        let mut process = serve.env("NOTIFY_SOCKET", &name).stdout(null()).stderr(null()).spawn().unwrap();
        systemd.set_read_timeout(Some(super::mock::PATIENCE)).unwrap();
        let heard = [(); 2].map(|()| {
            let mut text = [0; 64];
            systemd.recv(&mut text).map(|length| String::from_utf8_lossy(&text[..length]).into_owned()).ok()
        });
        process.kill().and_then(|()| process.wait()).unwrap();
        assert_eq!(heard, [(); 2].map(|()| Some("READY=1\nWATCHDOG=1\n".into())), "{name}");
    }
}

#[test]
fn the_nrf_is_followed_and_its_reasons_are_shown() {
    let (old, new) = (Mock::start(), Mock::start());
    let location = format!("{}/moved", new.uri);
    old.answer(|_| (400, json!({"cause": "MANDATORY_IE_INCORRECT", "detail": "no such PLMN"})));
    new.answer(|received| (200, json!({"heartBeatTimer": if received.method == "PUT" { 1 } else { 3600 }})));
    let pcf = Pcf::start(&format!("api_root = 'http://pcf:7777'\n[nrf]\nuri = '{}'", old.uri));
    eventually(|| pcf.page("/readyz").contains("status 400: MANDATORY_IE_INCORRECT: no such PLMN"));

    old.answer(move |_| (308, json!({"location": location})));
    let profile = new.next().body;
    assert_eq!((&profile["fqdn"], &profile["ipv4Addresses"]), (&Value::Null, &json!(["127.0.0.1"])));
    old.drain();
    assert_eq!(new.next().method, "PATCH");
    std::thread::sleep(std::time::Duration::from_secs(1));
    [old, new].iter().for_each(Mock::has_nothing);
}

#[test]
fn counters_exist_from_the_start_and_the_decision_log_masks_every_kind_of_number() {
    let pcf = Pcf::start("[decision_log]\npath = 'log.jsonl'");
    let at_zero =
        [r#"outcome="failed"} 0"#, r#"{operation="n5_create",status="503"} 0"#, r#"{outcome="dropped"} 0"#];
    has(&pcf.page("/metrics"), &at_zero);

    pcf.open(IMS, json!({}));
    pcf.open(
        CALL,
        json!({"mcpttId": "sip:ada@example.org", "mcVideoId": "2025550147", "afAppId": "+1 202-555-0147"}),
    );
    let (path, log) =
        (pcf.scratch.path("log.jsonl"), || fs::read_to_string(pcf.scratch.path("log.jsonl")).unwrap());
    eventually(|| log().contains("mcptt_id"));
    assert!(!log().contains("ada") && !log().contains("0147"), "{}", log());
    has(
        &arpeggio(["diff", "builtin", "policies/disaster", "--log", &path]).stderr,
        &["2 records are masked"],
    );
}
