//! PDU sessions: what they need, when they collide, and how services find them.

use serde_json::{Value, json};

use super::harness::*;

#[test]
fn callers_without_a_sim_are_served_and_never_evict_each_other() {
    let pcf = Pcf::start("");
    let caller = |pei: Value, address: &str| {
        json!({"supi": "imsi-000000000000000", "invalidSupi": true, "pei": pei, "gpsi": null,
               "subsDefQos": null, "subsSessAmbr": null, "ipv4Address": address})
    };
    let first = pcf.create(SOS, caller(json!("imei-1"), "198.51.100.121")).is(201);
    assert_eq!(only(&first.body["sessRules"])["authDefQos"]["5qi"], 5);
    assert_eq!(only(&first.body["sessRules"])["authSessAmbr"]["uplink"], "10000 Kbps");
    for (pei, address) in
        [(json!("imei-2"), "198.51.100.2"), (json!("imei-1"), "198.51.100.3"), (Value::Null, "198.51.100.4")]
    {
        pcf.open(SOS, caller(pei, address));
    }
    assert_eq!(pcf.status()["emergencySessions"], 4);
    assert_eq!(
        pcf.create(SOS_CALL, json!({})).is(201).body["ascRespData"]["ueIds"],
        json!([{"pei": "imei-1"}])
    );

    assert_eq!(pcf.open(SOS, caller(json!("imei-1"), "198.51.100.121")), first.header("location"));
}

#[test]
fn the_newer_of_two_colliding_creates_wins() {
    let pcf = Pcf::start("");
    let create = |time: &str| {
        let stamp = format!("Sun, 04 Aug 2019 08:49:{time} GMT");
        pcf.raw(
            "POST",
            N7,
            &[("3gpp-sbi-origination-timestamp", &stamp)],
            &pcf.body(IMS, json!({})).to_string(),
        )
    };
    let old = create("37.845").is(201);
    let call = pcf.open(CALL, json!({}));
    create("37.844").problem(403, "LATE_OVERLAPPING_REQUEST");
    pcf.get(old.header("location")).is(200);

    create("38.000").is(201);
    pcf.get(old.header("location")).is(404);
    assert_eq!(pcf.af.next().body, json!({"termCause": "PDU_SESSION_TERMINATION", "resUri": call}));
    pcf.patch(&call, json!({})).is(404);
    pcf.delete(&call).is(204);
    pcf.delete(&call).is(404);
}

#[test]
fn other_dnns_get_their_subscribed_qos_through_the_guards() {
    let pcf = Pcf::start("");
    let subscribed = json!({"dnn": "internet", "subsDefQos": {"5qi": 8, "arp": {"priorityLevel": 1}}, "qosFlowUsage": "GENERAL"});
    let created = pcf.create(IMS, subscribed).is(201);
    let qos = &only(&created.body["sessRules"])["authDefQos"];
    assert_eq!(
        (&qos["5qi"], &qos["arp"]["priorityLevel"], &created.body["qosFlowUsage"]),
        (&json!(8), &json!(3), &json!("GENERAL"))
    );

    let session = created.header("location");
    let changed =
        pcf.update(session, json!({"subsDefQos": {"5qi": 9, "arp": {"priorityLevel": 12}}})).is(200);
    assert_eq!(default_arp(&changed.body)["priorityLevel"], 12);
    assert_eq!(pcf.get(session).body["context"]["subsDefQos"]["5qi"], 9);
}

#[test]
fn a_service_binds_by_address_and_hints_only_break_ties() {
    let pcf = Pcf::start("");
    let open = |supi: &str, mut changes: Value| {
        changes["supi"] = format!("imsi-00101000000000{supi}").into();
        pcf.open(IMS, changes)
    };
    let binds = |changes: Value| {
        pcf.open(CALL, changes);
        pcf.smf.next().body["resourceUri"].as_str().unwrap().to_owned()
    };
    let north = open("1", json!({"ipDomain": "north"}));
    let south = open("2", json!({"ipDomain": "south"}));
    let link = open("3", json!({"ipv4Address": null, "ipv6AddressPrefix": "2001:db8:0:1::5/128"}));
    let wide = open("4", json!({"ipv4Address": null, "ipv6AddressPrefix": "2001:db8:100::/56"}));

    assert_eq!(binds(json!({"ipDomain": "north", "supi": "imsi-001010000000002", "dnn": "wrong"})), north);
    assert_eq!(binds(json!({"supi": "imsi-001010000000001"})), north);
    assert_eq!(binds(json!({"supi": "imsi-12025550147"})), south);
    assert_eq!(binds(json!({"ueIpv4": null, "ueIpv6": "2001:db8:0:1::99"})), link);
    assert_eq!(binds(json!({"ueIpv4": "[2001:db8:100:ff::1]"})), wide);
    for stranger in [
        json!({"ipDomain": "west"}),
        json!({"ueIpv4": "198.51.100.99"}),
        json!({"ueIpv4": "2001:db8:0:2::5"}),
    ] {
        pcf.create(CALL, stranger).problem(500, "PDU_SESSION_NOT_AVAILABLE");
    }
}

#[test]
fn a_new_address_rebinds_and_ends_what_was_on_the_old_one() {
    let pcf = Pcf::start("[emergency]\ndestinations = ['192.0.2.0/24']");
    let session = pcf.open(SOS, json!({}));
    let call = pcf.open(SOS_CALL, json!({}));
    pcf.settle(&session);

    let moved = json!({"repPolicyCtrlReqTriggers": ["UE_IP_CH"], "relIpv4Address": "198.51.100.121", "ipv4Address": "198.51.100.7"});
    let changes = pcf.update(&session, moved).is(200).body;
    let [confinement] = &pcf.rules(&session)[..] else { panic!() };
    let filter = &changes["pccRules"][confinement]["flowInfos"][0]["flowDescription"];
    assert_eq!(
        (filter, ids(&changes).len()),
        (&json!("permit out ip from 192.0.2.0/24 to 198.51.100.7/32"), 2)
    );
    assert_eq!(pcf.af.next().body, json!({"termCause": "ALL_SDF_DEACTIVATION", "resUri": call}));

    pcf.create(SOS_CALL, json!({})).is(500);
    pcf.open(SOS_CALL, json!({"ueIpv4": "198.51.100.7"}));
}

#[test]
fn a_granted_ue_request_becomes_a_rule_that_the_ue_can_change_and_delete() {
    let pcf = Pcf::start("");
    let session = pcf.open("n7-free5gc-create-normal", json!({}));
    let ask = |wanted: Value| {
        pcf.update(&session, pcf.body("n7-free5gc-update-res-mo-re", json!({"ueInitResReq": wanted})))
    };

    let created = ask(json!({})).is(200).body;
    assert_eq!((level(&created), &only(&created["qosDecs"])["gbrUl"]), (9, &json!("64 Kbps")));
    assert_eq!(only(&created["pccRules"])["flowInfos"][0]["flowDirection"], "BIDIRECTIONAL");

    let faster = json!({"ruleOp": "MODIFY_PCC_RULE_WITHOUT_MODIFY_PACKET_FILTERS", "packFiltInfo": null, "reqQos": {"gbrUl": "128 Kbps"}});
    let modified = ask(faster).is(200).body;
    assert_eq!((ids(&modified), &only(&modified["qosDecs"])["gbrUl"]), (ids(&created), &json!("128 Kbps")));

    assert!(only(&ask(json!({"ruleOp": "DELETE_PCC_RULE"})).is(200).body["pccRules"]).is_null());
    for impossible in [json!({"ruleOp": "DELETE_PCC_RULE"}), json!({"packFiltInfo": null})] {
        ask(impossible).problem(403, "ERROR_TRAFFIC_MAPPING_INFO_REJECTED");
    }
}

#[test]
fn a_full_pcf_still_takes_emergency_sessions_and_old_services_make_room() {
    let pcf = Pcf::start("max_sessions = 1");
    pcf.open(IMS, json!({}));
    pcf.create(IMS, json!({"pduSessionId": 9})).problem(500, "INSUFFICIENT_RESOURCES");
    pcf.open(SOS, json!({}));

    // As OpenSIPS, which never deletes.
    let emergency = pcf.open(CALL, json!({"servUrn": "sos", "medComponents": null}));
    let calls: Vec<_> = (0..32).map(|_| pcf.open(CALL, json!({"medComponents": null}))).collect();
    assert_eq!(pcf.af.next().body, json!({"termCause": "INSUFFICIENT_SERVER_RESOURCES", "resUri": calls[0]}));
    pcf.get(&emergency).is(200);
    assert_eq!(pcf.status()["appSessions"], 32);
}
