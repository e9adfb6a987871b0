//! Being found through the NRF: the PCF's own profile, and what it says of the upstream's.

use serde_json::{Value, json};

use super::{harness::*, mock::Mock};
use crate::support::has;

const SM_POLICY: &str = "npcf-smpolicycontrol";

fn registering_with(nrf: &Mock, more: &str) -> Pcf {
    Pcf::start(&format!("[nrf]\nuri = '{}'\n{more}", nrf.uri))
}

/// The apiRoot of each instance of a service that a conforming consumer may select (TS 29.510 6.1.6.2.3).
fn conforming_api_roots<'a>(services: impl Iterator<Item = &'a Value>, name: &str) -> Vec<String> {
    let mut roots = Vec::new();
    for service in services {
        if service["serviceName"] == name && service["nfServiceStatus"] == "REGISTERED" {
            let scheme = service["scheme"].as_str().unwrap();
            let address = service["ipEndPoints"][0]["ipv4Address"].as_str().unwrap();
            let port = &service["ipEndPoints"][0]["port"];
            let prefix = service["apiPrefix"].as_str().unwrap_or_default();
            roots.push(format!("{scheme}://{address}:{port}{prefix}"));
        }
    }
    roots
}

#[test]
fn the_profile_leads_both_a_conforming_smf_and_free5gcs_to_the_pcf() {
    let nrf = Mock::start();
    let pcf = registering_with(&nrf, "");
    let profile = nrf.next().body;

    let array = profile["nfServices"].as_array().unwrap();
    for name in [SM_POLICY, "npcf-policyauthorization"] {
        assert_eq!(conforming_api_roots(array.iter(), name), [pcf.root.as_str()]);
        let map = profile["nfServiceList"].as_object().unwrap();
        assert_eq!(conforming_api_roots(map.values(), name), [pcf.root.as_str()]);
    }
    // free5gc/smf, internal/sbi/consumer/pcf_service.go: the last of that name wins, whatever its status.
    let free5gcs_choice = array.iter().rfind(|service| service["serviceName"] == SM_POLICY).unwrap();
    assert_eq!(free5gcs_choice["apiPrefix"], pcf.root);
}

#[test]
fn an_nrf_that_refuses_the_plmns_gets_a_profile_without_them() {
    for status in [400, 403] {
        let nrf = Mock::start();
        nrf.answer(move |request| match request.body.get("plmnList") {
            Some(_) => (status, json!({"title": "PLMN-ID not allowed"})),
            None => (201, json!({"heartBeatTimer": 1})),
        });
        let pcf = registering_with(&nrf, "");
        assert!(nrf.next().body["plmnList"].is_array());
        let second = nrf.next();
        assert_eq!((&*second.method, &second.body["plmnList"]), ("PUT", &Value::Null));
        assert_eq!(nrf.next().method, "PATCH");
        has(&pcf.page("/readyz"), &["registered without `plmnList`", "PLMN-ID not allowed", "home_plmns"]);
        eventually(|| pcf.log().contains("registered without `plmnList`"));

        // The NRF is given its PLMN, and has lost its profiles in the restart.
        nrf.answer(|request| (if request.method == "PUT" { 201 } else { 404 }, Value::Null));
        eventually(|| pcf.page("/readyz") == "ready\n");
    }
}

#[test]
fn an_nrf_that_is_only_busy_gets_the_plmns_again() {
    let nrf = Mock::start();
    let mut statuses = [503, 429].into_iter();
    nrf.answer(move |_| (statuses.next().unwrap_or(201), Value::Null));
    let _pcf = registering_with(&nrf, "");
    for _ in 0..3 {
        assert!(nrf.next().body["plmnList"].is_array());
    }
}

#[test]
fn readyz_says_why_the_nrf_offers_smfs_the_upstream() {
    for (relay, advice) in [
        ("relay_nrf = true", "delete `client.scp`"),
        ("relay_listen = '127.0.0.1:0'", "delete `client.scp`"),
        ("", "set `upstream.relay_listen`"),
    ] {
        let nrf = Mock::start();
        let upstream = json!({
            "nfInstanceId": "other",
            "ipv4Addresses": ["127.0.0.1"],
            "nfServices": [{"serviceName": SM_POLICY, "ipEndPoints": [{"port": 9}]}],
        });
        nrf.answer(move |_| (200, json!({"heartBeatTimer": 1, "nfInstances": [upstream]})));
        let pcf = registering_with(&nrf, &format!("[upstream]\nuri = 'http://127.0.0.1:9'\n{relay}"));
        assert_eq!(nrf.next().body["priority"], 0);
        eventually(|| pcf.page("/readyz").contains("the NRF offers SMFs the upstream PCF"));
        has(&pcf.page("/readyz"), &[advice]);
        assert_eq!(pcf.page("/readyz").contains("set `upstream."), relay.is_empty());

        nrf.answer(|_| (200, json!({"nfInstances": []})));
        eventually(|| pcf.page("/readyz") == "ready\n");
    }
}

#[test]
fn readyz_says_when_the_nrf_has_lost_the_upstream() {
    let nrf = Mock::start();
    nrf.answer(|_| (200, json!({"heartBeatTimer": 1})));
    let pcf = registering_with(&nrf, "[upstream]\nuri = 'http://127.0.0.1:9'\nrelay_nrf = true");
    let ours = nrf.next().body;

    let found = json!({"nfInstances": [ours]});
    nrf.answer(move |_| (200, found.clone()));
    eventually(|| pcf.page("/readyz").contains("the NRF does not have the upstream PCF"));
    let found = json!({"nfInstances": [ours, {"nfInstanceId": "other", "nfType": "PCF"}]});
    nrf.answer(move |_| (200, found.clone()));
    eventually(|| pcf.page("/readyz") == "ready\n");
}
