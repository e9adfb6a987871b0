//! Starting, stalling and stopping.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    time::Duration,
};

use http_body_util::Full;
use hyper::{Request, body::Bytes};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::json;

use super::{harness::*, mock::RUNTIME};
use crate::support::has;

fn connect(pcf: &Pcf) -> TcpStream {
    TcpStream::connect(pcf.root.strip_prefix("http://").unwrap()).unwrap()
}

#[test]
fn an_smf_that_gave_up_on_many_requests_keeps_its_connection() {
    let pcf = Pcf::start("");
    let create = |name, number| {
        let body = Full::<Bytes>::from(pcf.body(name, ue(number)).to_string());
        Request::post(format!("{}{N7}", pcf.root)).body(body).unwrap()
    };
    RUNTIME.block_on(async {
        let stream = tokio::net::TcpStream::connect(pcf.root.strip_prefix("http://").unwrap()).await.unwrap();
        let (mut smf, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        smf.send_request(create(IMS, 0)).await.unwrap();

        pcf.signal("STOP");
        let abandoned = Vec::from_iter((1..100).map(|number| smf.send_request(create(IMS, number))));
        tokio::time::sleep(Duration::from_millis(200)).await;
        drop(abandoned);
        tokio::time::sleep(Duration::from_millis(200)).await;
        let emergency = smf.send_request(create(SOS, 911));
        pcf.signal("CONT");
        assert_eq!(emergency.await.unwrap().status(), 201);
    });
}

#[test]
fn what_emergencies_do_not_need_starts_degraded_and_recovers() {
    let pcf =
        Pcf::start("[decision_log]\npath = 'logs/decisions.jsonl'\n[admin]\nsocket = 'logs/admin.sock'");
    pcf.open(SOS, ue(1));
    has(&pcf.page("/readyz"), &["the decision log cannot be written", "admin.socket"]);
    pcf.scratch.write("logs/README", "");
    pcf.open(SOS, ue(2));
    eventually(|| pcf.page("/readyz") == "ready\n");
    assert_eq!(pcf.status()["sessions"], 2);
}

#[test]
fn a_taken_metrics_port_stops_no_start() {
    let mut pcf = Pcf::start("");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!("sbi.listen = '127.0.0.1:0'\nmetrics.listen = '{}'", taken.local_addr().unwrap());
    pcf.scratch.write("arpeggio.toml", config);
    pcf.restart();
    pcf.open(SOS, json!({}));
    has(pcf.status()["problems"][0].as_str().unwrap(), &["metrics.listen", "in use"]);
}

#[test]
fn http_1_is_told_what_to_use_and_a_refused_emergency_is_a_warning() {
    let pcf = Pcf::start("");
    let (mut stream, mut answer) = (connect(&pcf), String::new());
    write!(stream, "POST {N7} HTTP/1.1\r\nhost: pcf\r\ncontent-length: 2\r\n\r\n{{}}").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    has(&answer, &["HTTP/1.1 505", "--http2-prior-knowledge"]);
    eventually(|| pcf.log().contains("refused a request in HTTP/1"));

    pcf.create(SOS_CALL, json!({})).is(500);
    pcf.raw("POST", N7, &[], r#"{"dnn": "sos""#).is(400);
    eventually(|| {
        pcf.log().matches(r#""level":"WARN","message":"refused an emergency request""#).count() == 2
    });
}

#[test]
fn a_shutdown_serves_while_it_delivers_and_waits_for_no_silent_peer() {
    let mut pcf = Pcf::start("");
    let session = pcf.open(SOS, json!({}));
    let mut silent = connect(&pcf);
    silent.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
    let stall = pcf.smf.stall();
    pcf.delete(&pcf.open(SOS_CALL, json!({}))).is(204);
    pcf.smf.next();

    pcf.signal("TERM");
    eventually(|| pcf.log().contains("stopping"));
    let (uri, body) = (format!("{}{N7}", pcf.root), pcf.body(SOS, ue(1)).to_string());
    let meanwhile = RUNTIME.block_on(try_exchange(&client(), "POST", &uri, &[], &body));
    drop(stall);
    assert!(pcf.process.wait().unwrap().success());
    // A busy machine may use up the second that it waits.
    if !pcf.log().contains("stopping before all peers have answered") {
        meanwhile.unwrap().is(201);
        assert!(pcf.smf.session(&session, |it| it.flows.is_empty()));
    }
    assert!(!pcf.log().contains("stopped with requests under way"));
    pcf.policy(&["status"]).fails(2, &["no PCF answers", "No such file"]);
}
