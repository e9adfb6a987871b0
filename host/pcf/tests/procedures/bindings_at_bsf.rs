//! The BSF leads each live address to the PCF, however sessions share and pass on addresses.

use arpeggio_engine::Engine;
use arpeggio_pcf::{Config, Pcf};
use arpeggio_testkit::{
    bodies::*,
    bsf::{Bsf, Dialect},
};
use serde_json::{Value, json};

use super::rig::{POLICY, Rig};

const DIALECTS: [Dialect; 3] = [Dialect::Conforming, Dialect::Open5gs, Dialect::Free5gc];
const ADDRESS: &str = "198.51.100.121";

fn with_bsf(dialect: Dialect) -> Rig {
    let mut config = Config::default();
    config.bsf = Some("http://127.0.0.15:7777".into());
    let pcf = Pcf::new(Engine::new(POLICY.clone()), Default::default(), config);
    Rig { bsf: Bsf::new(dialect), ..Rig::around(pcf.with_journal(1, None)) }
}

/// The addresses that the BSF has a binding for.
fn bound(rig: &Rig) -> Vec<&str> {
    let bindings = rig.bsf.bindings.values();
    let mut addresses: Vec<&str> = bindings
        .filter_map(|binding| binding.get("ipv4Addr").or(binding.get("ipv6Prefix"))?.as_str())
        .collect();
    addresses.sort_unstable();
    addresses.dedup();
    addresses
}

#[test]
fn an_address_stays_bound_until_its_last_holder_is_deleted() {
    let seconds = [json!({"pduSessionId": 4}), json!({"supi": "imsi-001010000000002", "dnn": "ims"})];
    for (dialect, second) in DIALECTS.iter().flat_map(|&it| seconds.iter().map(move |second| (it, second))) {
        for first_to_go in 0..2 {
            let mut rig = with_bsf(dialect);
            let first = rig.open(SOS, json!({"pduSessionId": 3}));
            let sessions = [first, rig.open(SOS, second.clone())];
            // The PCF has ended the older of a subscriber's two emergency sessions by itself.
            if rig.get(&sessions[1 - first_to_go]).status == 200 {
                rig.delete(&sessions[first_to_go]);
                rig.wait(5);
                assert_eq!(bound(&rig), [ADDRESS], "{dialect:?} {second} {first_to_go}");
            }
            for session in &sessions {
                rig.delete(session);
            }
            rig.wait(5);
            assert_eq!(bound(&rig), [""; 0], "{dialect:?} {second} {first_to_go}");
        }
    }
}

#[test]
fn each_address_of_a_session_comes_and_goes_by_itself() {
    for dialect in DIALECTS {
        let mut rig = with_bsf(dialect);
        let session = rig.open(SOS, json!({"ipv6AddressPrefix": "2001:db8::1/128"}));
        assert_eq!(bound(&rig), [ADDRESS, "2001:db8::1/128"]);
        rig.update(&session, json!({"relIpv4Address": ADDRESS, "ipv4Address": "198.51.100.7"})).is(200);
        assert_eq!(bound(&rig), ["198.51.100.7", "2001:db8::1/128"]);
    }
}

#[test]
fn the_binding_of_a_session_that_release_2_has_stored_is_kept_and_then_deleted() {
    let mut before = with_bsf(Dialect::Conforming);
    let session = before.open(SOS, json!({}));
    let unsaved = before.pcf.next_unsaved().unwrap();
    let mut record: Value = serde_json::from_slice(&unsaved.record(false).unwrap().json.unwrap()).unwrap();
    record["outbox"].as_object_mut().unwrap().remove("bindings").unwrap();
    record["outbox"]["binding"] = json!({"digest": 7, "id": "1"});

    let mut rig = Rig { bsf: before.bsf, smf: before.smf, ..with_bsf(Dialect::Conforming) };
    rig.pcf.restore(unsaved.session(), Some(record.to_string().as_bytes())).unwrap();
    rig.open(SOS_CALL, json!({}));
    assert_eq!(Vec::from_iter(rig.bsf.bindings.keys()), [&1]);
    rig.delete(&session).is(204);
    assert!(rig.bsf.bindings.is_empty());
}

#[test]
fn a_like_binding_that_another_pcf_has_left_at_free5gc_is_replaced() {
    let mut rig = with_bsf(Dialect::Free5gc);
    let session = rig.open(SOS, json!({}));
    let own = rig.bsf.bindings[&1].clone();
    rig.delete(&session).is(204);
    let mut foreign = own.clone();
    foreign["pcfIpEndPoints"][0]["ipv4Address"] = "127.0.0.13".into();
    rig.bsf.register(foreign);

    rig.open(SOS, json!({"pduSessionId": 4}));
    assert_eq!(Vec::from_iter(rig.bsf.bindings.values()), [&own]);
}

#[test]
fn a_session_from_before_the_bsf_was_configured_is_registered_within_an_hour() {
    let pcf = Pcf::new(Engine::new(POLICY.clone()), Default::default(), Config::default());
    let mut before = Rig::around(pcf.with_journal(1, None));
    before.open(SOS, json!({}));
    let unsaved = before.pcf.next_unsaved().unwrap();

    let mut rig = Rig { smf: before.smf, ..with_bsf(Dialect::Conforming) };
    rig.pcf.restore(unsaved.session(), unsaved.record(false).unwrap().json.as_deref()).unwrap();
    for _ in 0..7 {
        rig.wait(600);
    }
    assert_eq!(bound(&rig), [ADDRESS]);
}
