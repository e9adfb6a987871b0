//! Among the other functions of a core: its own PCF, its BSF, and peers that redirect.

use serde_json::{Value, json};

use super::{
    harness::*,
    mock::{Mock, RUNTIME},
};

/// Past the harness, whose checks are for what this PCF originates.
fn send(pcf: &Pcf, method: &str, uri: &str, body: &Value) -> Answer {
    let uri = if uri.starts_with('/') { format!("{}{uri}", pcf.root) } else { uri.into() };
    let headers = [("content-type", "application/json"), ("3gpp-sbi-message-priority", "17")];
    RUNTIME.block_on(exchange(&client(), method, &uri, &headers, &body.to_string()))
}

fn in_front_of(theirs: &Mock, more: &str) -> Pcf {
    Pcf::start(&format!("[upstream]\nuri = '{}'\n{more}", theirs.uri))
}

#[test]
fn other_dnns_and_their_services_are_passed_on_with_their_answers_unchanged() {
    let theirs = Mock::start();
    let pcf = in_front_of(&theirs, "");
    let answer = json!({"location": format!("{}{N7}/7", theirs.uri), "theirs": [1]});
    let given = answer.clone();
    theirs.answer(move |_| (201, given.clone()));

    let (session, service) =
        (pcf.body(IMS, json!({"dnn": "internet"})), pcf.body(CALL, json!({"dnn": null})));
    for (method, path, body) in [
        ("POST", N7.to_owned(), session),
        ("POST", format!("{N7}/7/update"), json!({"any": 1})),
        ("POST", format!("{N7}/imsi-001010000004711-1/delete"), json!({})),
        ("POST", N5.into(), service),
        ("PATCH", format!("{N5}/9"), json!({})),
        ("POST", "/npcf-am-policy-control/v1/policies".into(), json!({})),
    ] {
        let passed = send(&pcf, method, &path, &body).is(201);
        assert_eq!(
            (&passed.body, passed.header("location")),
            (&answer, answer["location"].as_str().unwrap())
        );
        let [received] = &theirs.drain()[..] else { panic!("{path}") };
        assert_eq!((&*received.method, &received.path, &received.body), (method, &path, &body));
        assert_eq!(received.priority.as_deref(), Some("17"));
    }

    pcf.open(IMS, json!({"dnn": "IMS.mnc001.mcc001.gprs"}));
    pcf.open(CALL, json!({}));
    theirs.has_nothing();
}

#[test]
fn an_id_of_theirs_is_never_taken_for_ours() {
    let theirs = Mock::start();
    let pcf = in_front_of(&theirs, "");
    let ours = pcf.open(SOS, json!({}));
    let same = ours.replace(&pcf.root, &theirs.uri);
    theirs.answer(move |_| (201, json!({"location": same})));
    let created = send(&pcf, "POST", N7, &pcf.body(IMS, json!({"dnn": "internet"})));
    send(&pcf, "POST", &format!("{}/delete", created.header("location")), &json!({}));
    assert_eq!(theirs.drain()[1].path, ours.replace(&pcf.root, "") + "/delete");
    pcf.get(&ours).is(200);
}

#[test]
fn an_emergency_never_waits_for_the_other_pcf() {
    let theirs = Mock::start();
    let pcf = in_front_of(&theirs, "");
    let _stalled = theirs.stall();
    let session = pcf.open(SOS, json!({}));
    let call = pcf.open(SOS_CALL, json!({}));
    [call, session].iter().for_each(|created| drop(pcf.delete(created)));
    theirs.has_nothing();
    // Only they could serve a call that has no session here.
    pcf.create(SOS_CALL, of_ue(5)).problem(500, "PDU_SESSION_NOT_AVAILABLE");
    assert_eq!(theirs.next().path, N5);

    let pcf = Pcf::start("[upstream]\nuri = 'http://127.0.0.1:9'\nkeep_dnns = []");
    pcf.create(IMS, json!({})).problem(504, "TARGET_NF_NOT_REACHABLE");
    assert!(pcf.page("/readyz").contains("degraded: the upstream PCF http://127.0.0.1:9 cannot be reached"));
    pcf.open(SOS, json!({}));
    pcf.create(CALL, json!({"ueIpv4": "198.51.100.121"})).problem(403, "UNAUTHORIZED_NON_EMERGENCY_SESSION");
}

#[test]
fn a_binding_follows_its_session_at_the_bsf_through_an_outage_and_a_restart() {
    let bsf = Mock::start();
    let mut pcf = Pcf::start(&format!("[bsf]\nuri = '{}'", bsf.uri));
    bsf.answer(|_| (503, Value::Null));
    let session = pcf.open(SOS, json!({}));
    let binding = bsf.next().body;
    assert_eq!((&binding["ipv4Addr"], &binding["dnn"]), (&json!("198.51.100.121"), &json!("sos")));
    assert!(pcf.root.ends_with(&format!(":{}", binding["pcfIpEndPoints"][0]["port"])));
    pcf.open(SOS_CALL, json!({}));
    assert_eq!(level(&pcf.smf.decision()), 1);

    let mut id = 0;
    bsf.answer(move |request| {
        id += u8::from(request.method == "POST");
        if request.method == "POST" {
            (201, json!({"location": format!("http://bsf/{id}")}))
        } else {
            (204, Value::Null)
        }
    });
    pcf.settle(&session);
    // Once this is answered, the store has all before it.
    pcf.update(&session, json!({})).is(200);
    bsf.drain();
    pcf.restart();
    pcf.update(&session, json!({"ipv4Address": "198.51.100.7"})).is(200);
    let path = "/nbsf-management/v1/pcfBindings";
    assert_eq!(
        (bsf.next().path, bsf.next().body["ipv4Addr"].take()),
        (format!("{path}/1"), json!("198.51.100.7"))
    );
    pcf.delete(&session).is(204);
    let last = bsf.next();
    assert_eq!((&*last.method, last.path), ("DELETE", format!("{path}/2")));
}

#[test]
fn a_redirect_is_followed_within_the_callback_hosts() {
    let (pcf, moved) = (Pcf::start("callback_hosts = ['127.0.0.1']"), Mock::start());
    pcf.open(SOS, json!({}));
    let mut targets =
        [(307, moved.uri.replace("127.0.0.1", "127.0.0.2")), (308, moved.uri.clone())].into_iter();
    pcf.smf.answer(move |_| {
        let (status, root) = targets.next().unwrap();
        (status, json!({"location": format!("{root}/smf/update")}))
    });
    pcf.open(SOS_CALL, json!({}));
    assert_eq!(level(&moved.decision()), 1);
    assert!(pcf.log().contains("not in `sbi.callback_hosts`"));
}

#[test]
fn a_308_is_remembered_through_a_restart_and_a_307_is_not() {
    for (status, later_at_old_place) in [(307, 1), (308, 0)] {
        let (mut pcf, moved) = (Pcf::start(""), Mock::start());
        let session = pcf.open(SOS, json!({}));
        let location = json!({"location": format!("{}/new/update", moved.uri)});
        pcf.smf.answer(move |_| (status, location.clone()));
        let call = pcf.open(SOS_CALL, json!({}));
        assert_eq!((&*pcf.smf.next().path, &*moved.next().path), ("/smf/update", "/new/update"));
        eventually(|| pcf.page("/metrics").contains("arpeggio_undelivered 0\n"));
        // Once this is answered, the store has all before it.
        pcf.update(&session, json!({})).is(200);

        pcf.restart();
        pcf.delete(&call).is(204);
        assert_eq!(only(&moved.decision()["pccRules"]), &Value::Null);
        assert_eq!(pcf.smf.drain().len(), later_at_old_place);
    }
}

#[test]
fn a_binding_that_free5gcs_bsf_has_already_is_looked_up_and_later_deleted() {
    let bsf = Mock::start();
    let mut found = json!({"bindingId": "7"});
    bsf.answer(move |request| match &*request.method {
        "POST" => {
            found["pcfIpEndPoints"] = request.body["pcfIpEndPoints"].clone();
            (403, json!({"cause": "EXISTING_BINDING_INFO_FOUND"}))
        }
        "GET" => (200, found.clone()),
        _ => (204, Value::Null),
    });
    let pcf = Pcf::start(&format!("[bsf]\nuri = '{}'", bsf.uri));
    pcf.delete(&pcf.open(SOS, json!({}))).is(204);
    let requests = [(); 3].map(|()| bsf.next());
    assert_eq!(requests.each_ref().map(|request| &*request.method), ["POST", "GET", "DELETE"]);
    assert_eq!(requests[2].path, "/nbsf-management/v1/pcfBindings/7");
}

#[test]
fn an_emergency_call_on_their_dnn_is_theirs_although_a_session_here_has_its_address() {
    let theirs = Mock::start();
    let pcf = in_front_of(&theirs, "");
    theirs.answer(|_| (201, json!({"location": "http://127.0.0.13:7777/app-sessions/1"})));
    let session = pcf.open(SOS, json!({}));
    let call = |gpsi| pcf.body(SOS_CALL, json!({"dnn": "internet", "gpsi": gpsi}));
    send(&pcf, "POST", N5, &call("msisdn-12025550102")).is(201);
    assert_eq!((theirs.drain().len(), pcf.rules(&session).len()), (1, 0));

    // This one names the subscriber of the session here.
    send(&pcf, "POST", N5, &call("msisdn-12025550147")).is(201);
    assert_eq!((theirs.drain().len(), pcf.rules(&session).len()), (0, 1));
}

#[test]
fn a_callback_is_known_as_one_after_a_restart() {
    let scratch = crate::support::Scratch::new();
    scratch.write("settings.toml", "callback_window_s = 600");
    let mut pcf = Pcf::start_in(
        scratch,
        "[engine]\nsettings = 'settings.toml'\n[rules.qos_references]\nqosVoNR = { 5qi = 65 }",
    );
    let (session, emergency) = (pcf.open(IMS, json!({})), pcf.open(SOS, json!({})));
    let call = pcf.open(SOS_CALL, json!({}));
    [call, emergency].iter().for_each(|created| drop(pcf.delete(created)));
    pcf.update(&session, json!({})).is(200);
    pcf.restart();
    pcf.open(CALL, json!({}));
    let policy = pcf.get(&session).body["policy"].take();
    assert_eq!((level(&policy), &only(&policy["qosDecs"])["5qi"]), (3, &json!(65)));
}
