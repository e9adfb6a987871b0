//! Whole calls, as each real client makes them.

use arpeggio_testkit::smf::Make;
use serde_json::{Value, json};

use super::harness::*;

fn emergency_arp() -> Value {
    json!({"priorityLevel": 1, "preemptCap": "MAY_PREEMPT", "preemptVuln": "NOT_PREEMPTABLE"})
}

#[test]
fn an_emergency_call_from_each_af_on_each_smf() {
    let pcf = Pcf::start("[emergency]\ndestinations = ['192.0.2.21', '2001:db8::/32']");
    let mut rule_ids = Vec::new();
    for (smf, delete) in [(SOS, "n7-open5gs-delete"), ("n7-free5gc-create-emergency", "n7-free5gc-delete")] {
        let created = pcf.create(smf, json!({})).is(201);
        let session = created.header("location");
        assert!(session.starts_with(&format!("{}{N7}/", pcf.root)));
        assert_eq!(default_arp(&created.body), &emergency_arp());
        assert_eq!(
            only(&created.body["sessRules"])["authSessAmbr"],
            json!({"uplink": "2000 Kbps", "downlink": "4000 Kbps"})
        );
        assert_eq!(
            created.body["policyCtrlReqTriggers"].as_array().unwrap()[..2],
            ["DEF_QOS_CH", "SE_AMBR_CH"]
        );
        let confined = &only(&created.body["pccRules"])["flowInfos"];
        assert_eq!(confined.as_array().unwrap().len(), 1);
        assert_eq!(confined[0]["flowDescription"], "permit out ip from 192.0.2.21/32 to 198.51.100.121/32");

        // SIP to this P-CSCF passes already, so its registration needs no rule.
        let registration = pcf.create(SOS_REGISTRATION, json!({})).is(201);
        assert_eq!(registration.body["ascRespData"]["ueIds"][0]["supi"], "imsi-001010000004711");
        assert_eq!(pcf.rules(session), ids(&created.body));
        pcf.delete(registration.header("location")).is(204);

        for af in [SOS_CALL, "n5-open5gs-af-create-emergency-synthetic"] {
            let request = pcf.body(af, json!({}));
            let call = pcf.send("POST", N5, &request).is(201);
            assert!(call.header("location").rsplit('/').next().unwrap().parse::<i32>().unwrap() > 0);
            assert_eq!(call.body["ascReqData"], request["ascReqData"]);
            assert_eq!(call.body["ascRespData"]["ueIds"][0]["supi"], "imsi-001010000004711");
            assert_eq!(
                pcf.get(call.header("location")).is(200).body["ascRespData"],
                call.body["ascRespData"]
            );

            let pushed = pcf.smf.next();
            assert_eq!((pushed.path.as_str(), &pushed.body["resourceUri"]), ("/smf/update", &json!(session)));
            let installed = &pushed.body["smPolicyDecision"];
            assert_eq!(
                (&only(&installed["qosDecs"])["5qi"], &only(&installed["qosDecs"])["arp"]),
                (&json!(1), &emergency_arp())
            );
            assert_eq!(only(&installed["pccRules"]).get("refChgData"), None);

            pcf.delete(call.header("location")).is(204);
            let removed = pcf.smf.decision();
            assert_eq!((ids(&removed), only(&removed["pccRules"])), (ids(installed), &Value::Null));
            pcf.get(call.header("location")).problem(404, "APPLICATION_SESSION_CONTEXT_NOT_FOUND");
            rule_ids.extend(ids(installed));
        }
        pcf.send("POST", &format!("{session}/delete"), &pcf.body(delete, json!({}))).is(204);
        pcf.get(session).problem(404, "POLICY_ASSOCIATION_NOT_FOUND");
    }
    assert_eq!(std::collections::BTreeSet::from_iter(&rule_ids).len(), 4, "no rule id is used again");
    assert_eq!((&pcf.status()["sessions"], &pcf.status()["appSessions"]), (&json!(0), &json!(0)));
    pcf.af.has_nothing();
}

#[test]
fn an_ordinary_call_from_each_af_on_each_smf() {
    let pcf = Pcf::start("");
    for smf in [IMS, "n7-free5gc-create-normal"] {
        let created = pcf.create(smf, json!({})).is(201);
        let subscribed =
            json!({"priorityLevel": 9, "preemptCap": "NOT_PREEMPT", "preemptVuln": "PREEMPTABLE"});
        assert_eq!((default_arp(&created.body), ids(&created.body)), (&subscribed, vec![]));
        let session = created.header("location");
        assert_eq!(
            pcf.update(session, pcf.body("n7-free5gc-update-empty", json!({}))).is(200).body,
            json!({})
        );

        pcf.open(REGISTRATION, json!({}));
        assert!(pcf.rules(session).is_empty());

        for af in ["n5-open5gs-af-create-normal", CALL] {
            let call = pcf.create(af, json!({})).is(201);
            assert_eq!(call.body["ascRespData"].get("ueIds"), None);
            let installed = pcf.smf.decision();
            assert_eq!(level(&installed), 9);
            assert_eq!(only(&installed["pccRules"])["refChgData"][0], only(&installed["chgDecs"])["chgId"]);

            if af == CALL {
                let video = pcf.body("n5-kamailio-patch-add-video", json!({}));
                pcf.send("PATCH", call.header("location"), &video).is(200);
                assert_eq!(level(&pcf.smf.decision()), 11);
                // Kamailio repeats itself, and leaves out what it has dropped.
                pcf.send("PATCH", call.header("location"), &pcf.body(CALL, json!({}))).is(200);
            }
            pcf.delete(call.header("location")).is(204);
            assert_eq!(ids(&pcf.smf.decision()).len(), if af == CALL { 2 } else { 1 });
        }
        pcf.delete(session).is(204);
    }
}

#[test]
fn a_registration_without_media_gets_the_identities_and_the_agreed_features() {
    let pcf = Pcf::start("");
    pcf.open(SOS, json!({"pei": "imei-490154203237518"}));
    let identity_only = "n5-spec-emergency-identity-only-synthetic";
    let identities = json!([{"supi": "imsi-001010000004711", "gpsi": "msisdn-12025550147", "pei": "imei-490154203237518"}]);
    assert_eq!(
        pcf.create(identity_only, json!({})).is(201).body["ascRespData"],
        json!({"ueIds": identities, "suppFeat": "10"})
    );
    let unasked = pcf.create(identity_only, json!({"afReqData": null, "suppFeat": "2"})).is(201);
    assert_eq!(unasked.body["ascRespData"], json!({"suppFeat": "0"}));
    pcf.delete(unasked.header("location")).is(204);
    pcf.smf.has_nothing();
}

#[test]
fn an_emergency_session_refuses_ordinary_services_and_ue_requests() {
    let pcf = Pcf::start("");
    let session = pcf.open(SOS, json!({}));
    for urn in [Value::Null, json!("counseling"), json!("test.sos")] {
        pcf.create("n5-kamailio-call-stock-on-emergency-pdu", json!({"servUrn": urn}))
            .problem(403, "UNAUTHORIZED_NON_EMERGENCY_SESSION");
    }
    for wanted in
        [json!({}), json!({"ueInitResReq": null}), json!({"ueInitResReq": {"packFiltInfo": 7, "ruleOp": []}})]
    {
        pcf.update(&session, pcf.body("n7-free5gc-update-res-mo-re", wanted))
            .problem(403, "ERROR_TRAFFIC_MAPPING_INFO_REJECTED");
    }
    assert_eq!((pcf.rules(&session), &pcf.status()["appSessions"]), (vec![], &json!(0)));
    pcf.smf.has_nothing();
}

#[test]
fn a_stock_kamailio_can_make_emergency_calls_if_sos_is_assumed() {
    let pcf = Pcf::start("[emergency]\nmissing_serv_urn = 'assume-sos'");
    pcf.open(SOS, json!({}));
    let call = pcf.open("n5-kamailio-call-stock-on-emergency-pdu", json!({}));
    assert_eq!(level(&pcf.smf.decision()), 1);
    pcf.patch(&call, json!({"medComponents": {"1": component(2, "VIDEO")}})).is(200);
    assert_eq!(level(&pcf.smf.decision()), 2);
}

#[test]
fn callbacks_carry_the_message_priority() {
    let pcf = Pcf::start("");
    let session = pcf.open(SOS, json!({}));
    let headers = [("3gpp-sbi-message-priority", "2")];
    let call = pcf.raw("POST", N5, &headers, &pcf.body(SOS_CALL, json!({})).to_string()).is(201);
    pcf.delete(call.header("location")).is(204);
    pcf.settle(&session);
    pcf.open(SOS_CALL, json!({}));
    assert_eq!([(); 3].map(|()| pcf.smf.next().priority.unwrap()), ["2", "2", "4"]);

    pcf.open(IMS, json!({}));
    pcf.open(CALL, json!({}));
    assert_eq!(pcf.smf.next().priority, None);
}

#[test]
fn a_priority_service_raises_the_default_and_signalling_flows_while_it_lasts() {
    let pcf = Pcf::start("");
    // An SMF with ProvAFsignalFlow is sent a rule for signalling.
    let session = pcf.open(IMS, json!({"suppFeat": "80"}));
    pcf.smf.session(&session, |it| it.make = Make::Standard);
    pcf.open(REGISTRATION, json!({}));
    let signalling = ids(&pcf.smf.decision()).remove(0);
    let both_have = |level: u8, may_preempt: &str| {
        pcf.settle(&session);
        let policy = pcf.get(&session).body["policy"].take();
        for arp in [default_arp(&policy), &policy["qosDecs"][&signalling]["arp"]] {
            assert_eq!((&arp["priorityLevel"], &arp["preemptCap"]), (&json!(level), &json!(may_preempt)));
        }
    };

    let mps = pcf.open(CALL, json!({"mpsId": "mps", "resPrio": "PRIO_5"}));
    both_have(7, "MAY_PREEMPT");
    let critical = pcf.open(CALL, json!({"mcpttId": "mcpttp"}));
    both_have(4, "MAY_PREEMPT");
    pcf.delete(&critical).is(204);
    both_have(7, "MAY_PREEMPT");
    pcf.delete(&mps).is(204);
    both_have(9, "NOT_PREEMPT");
}
