//! Emergency requests that only the core's own PCF could serve.

use serde_json::{Value, json};

use super::{
    harness::*,
    mock::{Mock, RUNTIME},
};
use crate::support::has;

const SUPI: &str = "imsi-001010000004711";

/// Past the harness, whose checks are for what this PCF originates.
fn send(pcf: &Pcf, method: &str, path: &str, body: &Value) -> Answer {
    let headers = [("content-type", "application/json")];
    RUNTIME.block_on(exchange(&client(), method, &format!("{}{path}", pcf.root), &headers, &body.to_string()))
}

#[track_caller]
fn has_counted(pcf: &Pcf, outcome: &str, count: usize) {
    let line = format!("arpeggio_upstream_emergencies_total{{outcome=\"{outcome}\"}} {count}\n");
    has(&pcf.page("/metrics"), &[&line]);
}

fn warnings(pcf: &Pcf, message: &str) -> usize {
    pcf.log().matches(&format!(r#""level":"WARN","message":"the upstream PCF {message}"#)).count()
}

#[test]
fn an_emergency_that_the_upstream_refuses_is_a_warning_and_is_counted() {
    let theirs = Mock::start();
    let pcf = Pcf::start(&format!("[upstream]\nuri = '{}'", theirs.uri));
    for outcome in ["accepted", "refused", "failed"] {
        has_counted(&pcf, outcome, 0);
    }

    theirs.answer(|_| (403, json!({"cause": "REQUESTED_SERVICE_NOT_AUTHORIZED", "detail": SUPI})));
    send(&pcf, "POST", N5, &pcf.body(CALL, json!({"dnn": "internet"}))).is(403);
    send(&pcf, "POST", N7, &pcf.body(IMS, json!({"dnn": "internet"}))).is(403);
    has_counted(&pcf, "refused", 0);

    send(&pcf, "POST", N5, &pcf.body(SOS_CALL, json!({"dnn": "internet", "supi": SUPI}))).is(403);
    theirs.answer(|_| (500, json!({"cause": SUPI})));
    send(&pcf, "POST", N5, &pcf.body(SOS_CALL, json!({"servUrn": "urn:service:SOS.fire"}))).is(500);
    send(&pcf, "PATCH", &format!("{N5}/{SUPI}-1"), &json!({"ascReqData": {"servUrn": "sos"}})).is(500);
    send(&pcf, "PATCH", &format!("{N5}/upstream-7"), &json!({"servUrn": "sos.police"})).is(500);
    has_counted(&pcf, "refused", 4);
    eventually(|| warnings(&pcf, "refused an emergency request") == 4);
    has(&pcf.log(), &["REQUESTED_SERVICE_NOT_AUTHORIZED"]);
    assert!(!pcf.log().contains("0004711"), "{}", pcf.log());

    theirs.answer(|_| (200, json!({})));
    send(&pcf, "PATCH", &format!("{N5}/9"), &json!({"servUrn": "sos"})).is(200);
    has_counted(&pcf, "accepted", 1);
}

#[test]
fn an_emergency_that_the_upstream_does_not_answer_is_a_warning_and_is_counted() {
    let theirs = Mock::start();
    let pcf = Pcf::start(&format!("[upstream]\nuri = '{}'", theirs.uri));
    let _stalled = theirs.stall();
    pcf.create(SOS_CALL, json!({})).problem(500, "PDU_SESSION_NOT_AVAILABLE");
    has_counted(&pcf, "failed", 1);
    eventually(|| warnings(&pcf, "did not answer an emergency request") == 1);
}
