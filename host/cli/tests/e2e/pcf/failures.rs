//! Rules that fail, and who is told.

use serde_json::{Value, json};

use super::harness::*;

fn subscribed(pcf: &Pcf) -> Value {
    let events = [
        json!({"event": "FAILED_RESOURCES_ALLOCATION"}),
        json!({"event": "SUCCESSFUL_RESOURCES_ALLOCATION"}),
    ];
    json!({"events": events, "notifUri": format!("{}/events", pcf.af.uri)})
}

fn reports(ids: &[String], status: &str, code: Option<&str>) -> Value {
    json!({"ruleReports": [{"pccRuleIds": ids, "ruleStatus": status, "failureCode": code}], "failureCause": "PCC_RULE_EVENT"})
}

#[test]
fn a_failed_rule_reaches_the_af_and_leaves_both_views() {
    let pcf = Pcf::start("");
    let session = pcf.open(SOS, json!({}));
    // The video fails in the callback's answer.
    pcf.smf.answer(|received| {
        (
            200,
            json!([reports(
                &ids(&received.body["smPolicyDecision"])[1..],
                "INACTIVE",
                Some("RES_ALLO_FAIL")
            )]),
        )
    });
    let call = pcf
        .open(SOS_CALL, json!({"evSubsc": subscribed(&pcf), "medComponents": {"1": component(2, "VIDEO")}}));
    let installed = pcf.smf.decision();
    assert_eq!(installed["lastReqRuleData"][0]["refPccRuleIds"], json!(ids(&installed)));
    pcf.smf.answer(|_| (204, Value::Null));

    let failed = pcf.af.next();
    let video = json!([{"medCompN": 2}]);
    let expected = json!({
        "evSubsUri": format!("{call}/events-subscription"),
        "evNotifs": [{"event": "FAILED_RESOURCES_ALLOCATION", "flows": video}],
        "failedResourcAllocReports": [{"mcResourcStatus": "INACTIVE", "flows": video}],
    });
    assert_eq!((failed.path.as_str(), failed.body), ("/events/notify", expected));
    let audio = pcf.rules(&session);
    assert_eq!(audio, ids(&installed)[..1]);

    // The audio succeeds in an update, and is lost in a later one.
    pcf.update(&session, reports(&audio, "ACTIVE", None)).is(200);
    assert_eq!(
        pcf.af.next().body["evNotifs"],
        json!([{"event": "SUCCESSFUL_RESOURCES_ALLOCATION", "flows": [{"medCompN": 1}]}])
    );
    pcf.update(&session, reports(&audio, "INACTIVE", Some("NF_MAL"))).is(200);
    assert_eq!(pcf.af.next().path, "/events/notify");
    assert_eq!(pcf.af.next().body, json!({"termCause": "ALL_SDF_DEACTIVATION", "resUri": call}));

    // A patch tries again, under new ids.
    pcf.patch(&call, json!({})).is(200);
    pcf.settle(&session);
    let again = pcf.rules(&session);
    assert!(again.len() == 2 && again.iter().all(|id| !ids(&installed).contains(id)));
}

#[test]
fn a_refused_notification_undoes_a_priority_service_and_a_refused_change_is_sent_again() {
    let pcf = Pcf::start("");
    let session = pcf.open(IMS, json!({}));
    let call = pcf.open(CALL, json!({"evSubsc": subscribed(&pcf)}));
    let rule = ids(&pcf.smf.decision());
    pcf.smf.answer(|_| (400, json!({"error": {"cause": "PCC_RULE_EVENT"}})));

    let mps = pcf.open(CALL, json!({"mpsId": "mps"}));
    assert_eq!(default_arp(&pcf.smf.decision())["priorityLevel"], 8);
    assert_eq!(pcf.af.next().body["resUri"], mps);
    assert_eq!(default_arp(&pcf.get(&session).body["policy"])["priorityLevel"], 9);

    let faster = json!({"medComponents": {"0": {"medSubComps": {"0": {"marBwDl": "99 Kbps"}}}}});
    pcf.patch(&call, faster.clone()).is(200);
    assert_eq!(ids(&pcf.smf.decision()), rule);
    assert_eq!(pcf.af.next().body["failedResourcAllocReports"][0]["mcResourcStatus"], "ACTIVE");
    pcf.patch(&call, faster).is(200);
    assert_eq!((ids(&pcf.smf.decision()), pcf.rules(&session)), (rule.clone(), rule));
}

#[test]
fn a_subscription_can_be_made_replaced_and_ended() {
    let pcf = Pcf::start("");
    let session = pcf.open(IMS, json!({}));
    let call = pcf.open(CALL, json!({"evSubsc": null, "medComponents": {"1": component(2, "VIDEO")}}));
    let rules = ids(&pcf.smf.decision());
    let uri = format!("{call}/events-subscription");

    pcf.raw("DELETE", &uri, &[], "").problem(404, "SUBSCRIPTION_NOT_FOUND");
    pcf.send("PUT", &uri, &json!({})).problem(400, "MANDATORY_IE_MISSING");
    assert_eq!(pcf.send("PUT", &uri, &subscribed(&pcf)).is(201).header("location"), uri);
    assert_eq!(pcf.smf.decision()["lastReqRuleData"][0]["refPccRuleIds"], json!(rules));
    pcf.send("PUT", &uri, &json!({"events": [{"event": "FAILED_RESOURCES_ALLOCATION"}]})).is(200);
    pcf.update(&session, reports(&rules[..1], "INACTIVE", None)).is(200);
    assert_eq!(pcf.af.next().path, "/af/notify");

    pcf.raw("DELETE", &uri, &[], "").is(204);
    pcf.update(&session, reports(&rules, "INACTIVE", None)).is(200);
    assert_eq!(pcf.af.next().path, "/af/terminate");
}
