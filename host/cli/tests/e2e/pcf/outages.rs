//! Peers that are busy, silent or gone.

use std::{net::TcpListener, time::Duration};

use serde_json::{Value, json};

use super::{harness::*, mock::Mock};

#[test]
fn an_smf_that_returns_gets_just_what_it_lacks() {
    let pcf = Pcf::start("");
    let session = pcf.open(SOS, json!({}));
    let call_to = |remote| pcf.open(SOS_CALL, json!({"medComponents": {"0": audio(remote, 4000)}}));
    let ended = call_to("203.0.113.1");
    pcf.settle(&session);

    pcf.smf.answer(|_| (503, Value::Null));
    pcf.delete(&ended).is(204);
    pcf.delete(&call_to("203.0.113.2")).is(204);
    call_to("203.0.113.3");
    (0..8).for_each(|_| drop(pcf.smf.next()));
    pcf.smf.answer(|_| (204, Value::Null));
    pcf.settle(&session);
    assert!(pcf.smf.session(&session, |it| it.flows.len() == 1 && it.carries_voice("203.0.113.3")));
    pcf.af.has_nothing();
}

#[test]
fn retry_after_is_waited_out() {
    let pcf = Pcf::start("");
    pcf.smf.answer(|_| (503, json!({"retryAfter": 1})));
    pcf.open(SOS, json!({}));
    pcf.open(SOS_CALL, json!({}));
    let [first, second] = [(); 2].map(|()| pcf.smf.next().at);
    assert!(second - first > Duration::from_millis(990));
}

#[test]
fn a_silent_smf_is_tried_on_new_connections_and_ends_no_emergency_call() {
    let pcf = Pcf::start("callback_timeout_ms = 500");
    let session = pcf.open(SOS, json!({}));
    let stall = pcf.smf.stall();
    let call = pcf.open(SOS_CALL, json!({"evSubsc": {"events": [{"event": "FAILED_RESOURCES_ALLOCATION"}]}}));
    let tries = [(); 4].map(|()| pcf.smf.next());
    assert!(tries.iter().all(|it| it.body == tries[0].body));
    assert!(tries.is_sorted_by(|one, next| one.connection < next.connection));
    drop(stall);
    pcf.settle(&session);
    pcf.af.has_nothing();

    // An SMF that no longer knows the session will never delete it.
    pcf.smf.answer(|_| (404, Value::Null));
    pcf.patch(&call, json!({"medComponents": {"1": component(2, "VIDEO")}})).is(200);
    assert_eq!(pcf.af.next().body["termCause"], "PDU_SESSION_TERMINATION");
    pcf.get(&session).is(404);
}

#[test]
fn a_stalled_smf_gets_one_notification_for_each_session_and_delays_no_emergency() {
    let pcf = Pcf::start("callback_timeout_ms = 60000");
    let stall = pcf.smf.stall();
    let session = pcf.open(IMS, json!({}));
    let call = pcf.open(CALL, json!({}));
    pcf.patch(&call, json!({"medComponents": {"1": component(2, "VIDEO")}})).is(200);
    pcf.delete(&call).is(204);
    assert_eq!(level(&pcf.smf.decision()), 9);
    pcf.smf.has_nothing();

    // More than may be on their way at once.
    for number in 1..300 {
        pcf.open(IMS, ue(number));
        pcf.open(CALL, of_ue(number));
    }
    (1..256).for_each(|_| drop(pcf.smf.next()));
    pcf.open(SOS, json!({}));
    pcf.open(SOS_CALL, json!({}));
    assert_eq!(level(&pcf.smf.decision()), 1);

    drop(stall);
    pcf.settle(&session);
    let later = pcf.smf.drain().into_iter().filter(|it| it.body["resourceUri"] == session);
    assert_eq!(
        Vec::from_iter(later.map(|it| only(&it.body["smPolicyDecision"]["pccRules"]).clone())),
        [Value::Null]
    );
}

#[test]
fn one_silent_af_delays_no_other() {
    let pcf = Pcf::start("callback_timeout_ms = 60000");
    let (silent, gone) = (Mock::start(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap());
    let _stall = silent.stall();
    let session = pcf.open(IMS, json!({}));
    for uri in [silent.uri.clone(), format!("http://{gone}")] {
        pcf.open(CALL, json!({"notifUri": uri}));
    }
    let call = pcf.open(CALL, json!({}));
    pcf.delete(&session).is(204);
    assert_eq!(pcf.af.next().body["resUri"], call);
}
