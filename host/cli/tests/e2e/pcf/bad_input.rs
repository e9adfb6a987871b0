//! Requests that are wrong.

use serde_json::{Value, json};

use super::harness::*;

#[test]
fn a_wrong_request_names_its_cause_and_place_and_changes_nothing() {
    let pcf = Pcf::start("");
    let session = pcf.open(IMS, json!({}));
    let filters =
        |filters: Value| json!({"medComponents": {"0": {"medSubComps": {"0": {"fDescs": filters}}}}});
    let many: Value = (2..=17).map(|number| (number.to_string(), component(number, "TEXT"))).collect();
    let first_filter = "/ascReqData/medComponents/0/medSubComps/0/fDescs/0";
    for (name, changes, cause, param) in [
        (IMS, json!({"dnn": null}), "MANDATORY_IE_MISSING", "/dnn"),
        (IMS, json!({"pduSessionId": 256}), "MANDATORY_IE_INCORRECT", "/pduSessionId"),
        (SOS, json!({"notificationUri": "/relative"}), "MANDATORY_IE_INCORRECT", "/notificationUri"),
        (IMS, json!({"ipv4Address": "198.51.100"}), "OPTIONAL_IE_INCORRECT", "/ipv4Address"),
        (CALL, json!({"notifUri": null}), "MANDATORY_IE_MISSING", "/ascReqData/notifUri"),
        (CALL, json!({"suppFeat": "0x2"}), "MANDATORY_IE_INCORRECT", "/ascReqData/suppFeat"),
        (CALL, json!({"ueIpv4": null}), "MANDATORY_IE_MISSING", "/ascReqData/ueIpv4"),
        (CALL, json!({"ueIpv4": "ue.example"}), "MANDATORY_IE_INCORRECT", "/ascReqData/ueIpv4"),
        (
            CALL,
            json!({"medComponents": {"0": {"marBwUl": "fast"}}}),
            "OPTIONAL_IE_INCORRECT",
            "/ascReqData/medComponents/0/marBwUl",
        ),
        (CALL, filters(json!(["permit out 17 from any 1-9 to any"])), "FILTER_RESTRICTIONS", first_filter),
        (
            CALL,
            filters(json!(vec!["permit out ip from any to any"; 16])),
            "INVALID_SERVICE_INFORMATION",
            "/ascReqData/medComponents/0",
        ),
        (CALL, json!({"medComponents": many}), "INVALID_SERVICE_INFORMATION", "/ascReqData/medComponents"),
        (
            CALL,
            json!({"medComponents": {"a/b": component(1, "TEXT")}}),
            "INVALID_SERVICE_INFORMATION",
            "/ascReqData/medComponents/a~1b",
        ),
    ] {
        assert_eq!(pcf.create(name, changes).problem(400, cause).body["invalidParams"][0]["param"], param);
    }

    let body = pcf.body(IMS, json!({})).to_string();
    let deep = body.replacen('{', &format!("{{\"x\": {}{},", "[".repeat(40), "]".repeat(40)), 1);
    for text in ["", "[]", "{\"dnn\"", &deep] {
        pcf.raw("POST", N7, &[], text).problem(400, "INVALID_MSG_FORMAT");
    }
    let wide: String = body.chars().flat_map(|character| [character, '\0']).collect();
    assert!(pcf.raw("POST", N7, &[], &wide).is(400).body["detail"].as_str().unwrap().contains("UTF-16"));
    pcf.raw("POST", &format!("{session}/delete"), &[], "{").problem(400, "INVALID_MSG_FORMAT");
    pcf.raw("POST", N7, &[], &" ".repeat(65 << 10)).is(413);
    pcf.raw("POST", N7, &[("content-type", "text/plain")], &body).is(415);
    for priority in ["32", "07", "+1", "high"] {
        let refused = pcf.raw("POST", N7, &[("3gpp-sbi-message-priority", priority)], &body).is(400);
        assert_eq!(refused.body["invalidParams"][0]["param"], "header 3gpp-Sbi-Message-Priority");
    }
    assert_eq!(pcf.raw("PUT", &format!("{N5}/1"), &[], "").is(405).header("allow"), "GET, PATCH");
    pcf.get("/npcf-smpolicycontrol/v2/sm-policies").problem(404, "RESOURCE_URI_STRUCTURE_NOT_FOUND");
    pcf.get(&format!("{N7}/99999999999999999999999")).problem(404, "POLICY_ASSOCIATION_NOT_FOUND");

    assert_eq!((&pcf.status()["sessions"], &pcf.status()["appSessions"]), (&json!(1), &json!(0)));
    pcf.get(&session).is(200);
    pcf.smf.has_nothing();
}

#[test]
fn an_emergency_goes_ahead_despite_wrong_optional_members_and_headers() {
    let pcf = Pcf::start("");
    let headers = [("content-type", "text/plain"), ("3gpp-sbi-message-priority", "urgent")];
    let session = pcf.body(SOS, json!({"subsSessAmbr": {"uplink": "fast"}, "gpsi": 12025550147u64, "pduSessionId": "3", "accessType": "?"}));
    pcf.raw("POST", N7, &headers, &session.to_string()).is(201);

    let filters = ["permit out 17 from 203.0.113.50 41000-41001 to 198.51.100.121", "nonsense"];
    let flawed = json!({"resPrio": 1, "evSubsc": {"notifUri": "?"}, "sliceInfo": "1",
        "medComponents": {"0": {"medCompN": "1", "marBwUl": 64, "medSubComps": {"0": {"fDescs": filters}}}}});
    let call = pcf.raw("POST", N5, &headers, &pcf.body(SOS_CALL, flawed).to_string()).is(201);
    let installed = pcf.smf.decision();
    assert_eq!(
        (level(&installed), only(&installed["pccRules"])["flowInfos"].as_array().unwrap().len()),
        (1, 2)
    );

    // A wrong value in a patch leaves the old one.
    let patched = pcf.patch(call.header("location"), json!({"medComponents": {"0": {"medType": 7}}})).is(200);
    assert_eq!(patched.body["ascReqData"]["medComponents"]["0"]["medType"], "AUDIO");
    eventually(|| pcf.log().contains("/ascReqData/medComponents/0/medType"));
    assert!(!pcf.log().contains("12025550147"));
}
