//! A running `arpeggio serve` and its peers.

use std::{
    error::Error,
    fs::{self, File},
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

pub(super) use arpeggio_testkit::bodies::{
    CALL, IMS, N5, N7, REGISTRATION, SOS, SOS_CALL, SOS_REGISTRATION, audio, component, default_arp, ids,
    level, of_ue, only, ue,
};
use arpeggio_testkit::schema;
use http_body_util::{BodyExt, Full};
use hyper::{HeaderMap, Request, body::Bytes};
use hyper_util::{
    client::legacy::{
        self,
        connect::{Connect, HttpConnector},
    },
    rt::TokioExecutor,
};
use serde_json::{Value, json};

use super::mock::{Mock, PATIENCE, RUNTIME, suits_both_smfs};
use crate::support::{Run, Scratch, arpeggio, command, root, wire};

pub(super) type Client = legacy::Client<HttpConnector, Full<Bytes>>;

pub(super) struct Pcf {
    pub(super) smf: Mock,
    pub(super) af: Mock,
    pub(super) root: String,
    pub(super) scratch: Scratch,
    pub(super) process: Child,
    metrics: String,
    client: Client,
}

#[derive(Debug)]
pub(super) struct Answer {
    pub(super) status: u16,
    pub(super) headers: HeaderMap,
    pub(super) body: Value,
}

impl Pcf {
    /// `config` is added to `[sbi]`, and may go on with other tables.
    pub(super) fn start(config: &str) -> Self {
        Self::start_in(Scratch::new(), config)
    }

    pub(super) fn start_in(scratch: Scratch, config: &str) -> Self {
        // Unless a test is about that, a busy machine must not make the store count as slow.
        let store = if config.contains("[store]") { "" } else { "[store]\ntimeout_ms = 60000\n" };
        let sockets = "[metrics]\nlisten = '127.0.0.1:0'\n[sbi]\nlisten = '127.0.0.1:0'";
        scratch.write("arpeggio.toml", format!("{store}{sockets}\n{config}"));
        let (process, root, metrics) = spawn(&scratch);
        Self { smf: Mock::start(), af: Mock::start(), root, metrics, scratch, process, client: client() }
    }

    pub(super) fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// `kill -9`, and a new process with the same files and peers.
    pub(super) fn restart(&mut self) {
        self.kill();
        (self.process, self.root, self.metrics) = spawn(&self.scratch);
    }

    /// A body from `examples/wire` with callbacks to our mocks, and `changes` merged into it.
    pub(super) fn body(&self, name: &str, changes: Value) -> Value {
        let mut body: Value = serde_json::from_slice(&fs::read(root().join(wire(name))).unwrap()).unwrap();
        if let Some(request) = body.get_mut("ascReqData") {
            request["notifUri"] = format!("{}/af", self.af.uri).into();
            arpeggio_sbi::merge_patch(request, changes);
        } else {
            body.get_mut("notificationUri")
                .into_iter()
                .for_each(|uri| *uri = format!("{}/smf", self.smf.uri).into());
            arpeggio_sbi::merge_patch(&mut body, changes);
        }
        body
    }

    #[track_caller]
    pub(super) fn create(&self, name: &str, changes: Value) -> Answer {
        self.send("POST", if name.starts_with("n7") { N7 } else { N5 }, &self.body(name, changes))
    }

    /// Creates a session or a service, and returns its URI.
    #[track_caller]
    pub(super) fn open(&self, name: &str, changes: Value) -> String {
        self.create(name, changes).is(201).header("location").into()
    }

    #[track_caller]
    pub(super) fn update(&self, session: &str, body: Value) -> Answer {
        self.send("POST", &format!("{session}/update"), &body)
    }

    #[track_caller]
    pub(super) fn patch(&self, service: &str, changes: Value) -> Answer {
        self.send("PATCH", service, &json!({"ascReqData": changes}))
    }

    #[track_caller]
    pub(super) fn get(&self, uri: &str) -> Answer {
        self.raw("GET", uri, &[], "")
    }

    #[track_caller]
    pub(super) fn delete(&self, uri: &str) -> Answer {
        self.raw("POST", &format!("{uri}/delete"), &[], "")
    }

    #[track_caller]
    pub(super) fn send(&self, method: &str, uri: &str, body: &Value) -> Answer {
        let content_type =
            if method == "PATCH" { "application/merge-patch+json" } else { "application/json" };
        self.raw(method, uri, &[("content-type", content_type)], &body.to_string())
    }

    /// Whatever the PCF originates in the answer is checked against its schema.
    #[track_caller]
    pub(super) fn raw(&self, method: &str, uri: &str, headers: &[(&str, &str)], body: &str) -> Answer {
        // To this PCF, even if another replica or an earlier run gave the URI.
        let uri = format!("{}{}", self.root, uri.parse::<hyper::Uri>().unwrap().path_and_query().unwrap());
        let answer = RUNTIME.block_on(exchange(&self.client, method, &uri, headers, body));
        match (answer.status, method) {
            (400.., _) => {
                assert_eq!(answer.header("content-type"), "application/problem+json");
                assert_eq!(answer.body["status"], answer.status);
                schema::check("ProblemDetails", &answer.body);
            }
            (204, _) | (_, "PUT") => {}
            _ if uri.contains(N5) => {
                for (member, name) in
                    [("ascRespData", "AppSessionContextRespData"), ("evsNotif", "EventsNotification")]
                {
                    answer.body.get(member).into_iter().for_each(|part| schema::check(name, part));
                }
            }
            (_, "GET") => schema::check("SmPolicyDecision", &answer.body["policy"]),
            (status, _) => {
                schema::check("SmPolicyDecision", &answer.body);
                if status == 201 {
                    suits_both_smfs(&answer.body);
                    self.smf.has_created(answer.header("location"), &answer.body);
                } else {
                    self.smf.has_updated(uri.trim_end_matches("/update"), &answer.body);
                }
            }
        }
        answer
    }

    /// The rules that the PCF believes a session to have.
    #[track_caller]
    pub(super) fn rules(&self, session: &str) -> Vec<String> {
        ids(&self.get(session).is(200).body["policy"])
    }

    /// Waits until nothing is left to deliver, and checks that the SMF has the session's rules.
    #[track_caller]
    pub(super) fn settle(&self, session: &str) {
        eventually(|| self.page("/metrics").contains("arpeggio_undelivered 0\n"));
        let policy = self.get(session).is(200).body["policy"].take();
        assert_eq!(self.smf.session(session, |it| it.difference(&policy)), None);
    }

    pub(super) fn policy(&self, args: &[&str]) -> Run {
        arpeggio([&["policy"], args, &["--config", &self.scratch.path("arpeggio.toml")]].concat())
    }

    pub(super) fn status(&self) -> Value {
        self.policy(&["status", "--json"]).json()
    }

    /// A page of the metrics listener.
    pub(super) fn page(&self, path: &str) -> String {
        let answer =
            RUNTIME.block_on(exchange(&self.client, "GET", &format!("{}{path}", self.metrics), &[], ""));
        answer.is(200).body.as_str().unwrap().into()
    }

    pub(super) fn log(&self) -> String {
        fs::read_to_string(self.scratch.path("log")).unwrap()
    }

    pub(super) fn signal(&self, name: &str) {
        signal(&self.process, name);
    }
}

/// Returns the process, and the roots of its service interface and its metrics.
fn spawn(scratch: &Scratch) -> (Child, String, String) {
    let mut serve = command(["serve", "--json", "--config", &scratch.path("arpeggio.toml")]);
    let log = File::create(scratch.path("log")).unwrap();
    let mut process = serve.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
    let addresses: Value = serde_json::from_str(&line).unwrap();
    let uri = |name| format!("http://{}", addresses[name].as_str().unwrap_or_default());
    assert!(addresses["sbi"].is_string(), "{line}");
    (process, uri("sbi"), uri("metrics"))
}

pub(super) fn signal(process: &Child, name: &str) {
    let kill = format!("kill -{name} {}", process.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

impl Drop for Pcf {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("{}", self.log().lines().rev().take(15).collect::<Vec<_>>().join("\n"));
        }
    }
}

impl Answer {
    #[track_caller]
    pub(super) fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.body);
        self
    }

    #[track_caller]
    pub(super) fn problem(self, status: u16, cause: &str) -> Self {
        assert_eq!(
            (self.status, self.body["cause"].as_str().unwrap_or_default()),
            (status, cause),
            "{}",
            self.body
        );
        self
    }

    #[track_caller]
    pub(super) fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }
}

pub(super) fn client() -> Client {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    legacy::Client::builder(TokioExecutor::new()).http2_only(true).build(connector)
}

pub(super) async fn exchange(
    client: &Client,
    method: &str,
    uri: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> Answer {
    try_exchange(client, method, uri, headers, body).await.unwrap()
}

/// Fails if the connection does.
pub(super) async fn try_exchange(
    client: &legacy::Client<impl Connect + Clone + Send + Sync + 'static, Full<Bytes>>,
    method: &str,
    uri: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> Result<Answer, Box<dyn Error + Send + Sync>> {
    let request =
        headers.iter().fold(Request::builder().method(method).uri(uri), |request, (name, value)| {
            request.header(*name, *value)
        });
    let response =
        tokio::time::timeout(PATIENCE, client.request(request.body(body.to_owned().into()).unwrap()));
    let (head, body) = response.await.unwrap()?.into_parts();
    let body = body.collect().await?.to_bytes();
    let body = serde_json::from_slice(&body).unwrap_or_else(|_| String::from_utf8_lossy(&body).into());
    Ok(Answer { status: head.status.as_u16(), headers: head.headers, body })
}

#[track_caller]
pub(super) fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it did not come about");
        std::thread::sleep(Duration::from_millis(30));
    }
}

pub(super) fn emergency_level(pcf: &Pcf) -> Value {
    default_arp(&pcf.create(SOS, ue(911)).is(201).body)["priorityLevel"].clone()
}
