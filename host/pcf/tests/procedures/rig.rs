//! A PCF whose callbacks are carried out at once.

use std::{collections::BTreeMap, sync::LazyLock};

use arpeggio_engine::{BUILTIN, Engine, Loader, Policy, Settings};
use arpeggio_pcf::{Callback, Config, Delivery, Message, Pcf, Peer};
use arpeggio_testkit::{
    bodies::{N5, N7, body},
    bsf::{Bsf, Dialect},
    schema,
    smf::{Make, Session},
};
use serde_json::{Value, json};

pub(crate) const API_ROOT: &str = "http://127.0.0.1:7777";
/// A `suppFeat` with every feature that there is.
pub(crate) const ALL_FEATURES: &str = "ffffffffffffffffffffffff";

pub(crate) static POLICY: LazyLock<Policy> = LazyLock::new(|| builtin(""));

/// The built-in policy with these settings.
pub(crate) fn builtin(settings: &str) -> Policy {
    let settings = Settings::parse("settings.toml", settings).unwrap();
    Loader::new(Default::default()).unwrap().load(BUILTIN, &settings).unwrap()
}

/// The `UserLocation` of an NR cell.
pub(crate) fn cell(id: &str) -> Value {
    let plmn = json!({"mcc": "001", "mnc": "01"});
    json!({"nrLocation": {"tai": {"plmnId": plmn, "tac": "00002a"}, "ncgi": {"plmnId": plmn, "nrCellId": id}}})
}

/// A subscription to these events.
pub(crate) fn events(names: &[&str]) -> Value {
    json!({"events": Vec::from_iter(names.iter().map(|name| json!({"event": name})))})
}

#[track_caller]
pub(crate) fn the_one(mut bodies: Vec<Value>) -> Value {
    assert_eq!(bodies.len(), 1, "{bodies:?}");
    bodies.remove(0)
}

pub(crate) struct Rig {
    pub(crate) pcf: Pcf,
    pub(crate) time: u64,
    pub(crate) make: Make,
    /// What the SMF has, by path. It answers 404 about any other.
    pub(crate) smf: BTreeMap<String, Session>,
    /// The SMF's next answers, in place of carrying a notification out.
    pub(crate) answers: Vec<(u16, Value)>,
    /// The bodies of the SMF's next answers to notifications that it carries out.
    pub(crate) successes: Vec<Value>,
    /// Where a 308 sends each of the next callbacks.
    pub(crate) moves: Vec<String>,
    pub(crate) bsf: Bsf,
    /// Decisions, and bodies, since they were last taken.
    pub(crate) to_smf: Vec<Value>,
    pub(crate) to_af: Vec<Value>,
    /// The message priority and the URI of each callback.
    pub(crate) priorities: Vec<Option<u8>>,
    pub(crate) uris: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) body: Value,
    pub(crate) path: String,
    /// The members that it went ahead without.
    pub(crate) ignored: Vec<String>,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        configure(&mut config);
        Self::around(Pcf::new(Engine::new(POLICY.clone()), Default::default(), config))
    }

    pub(crate) fn around(pcf: Pcf) -> Self {
        Self {
            pcf,
            time: 1000,
            make: Make::Open5gs,
            smf: BTreeMap::new(),
            answers: Vec::new(),
            successes: Vec::new(),
            moves: Vec::new(),
            bsf: Bsf::new(Dialect::Conforming),
            to_smf: Vec::new(),
            to_af: Vec::new(),
            priorities: Vec::new(),
            uris: Vec::new(),
        }
    }

    pub(crate) fn standard(self) -> Self {
        Self { make: Make::Standard, ..self }
    }

    #[track_caller]
    pub(crate) fn send(&mut self, method: &str, path: &str, body: impl ToString) -> Answer {
        let body = body.to_string();
        let mut message = Message::new(method, path, body.as_bytes());
        message.api_root = API_ROOT;
        message.time = self.time;
        message.user_agent = Some("SMF");
        let reply = self.pcf.handle(&message);
        let answer = Answer {
            status: reply.status,
            body: serde_json::from_slice(&reply.body).unwrap_or_default(),
            path: reply.header("location").unwrap_or_default().replace(API_ROOT, ""),
            ignored: reply.ignored.iter().map(|flaw| flaw.pointer.clone()).collect(),
        };
        if (path, answer.status) == (N7, 201) {
            self.smf.entry(answer.path.clone()).or_insert_with(|| Session::new(self.make, &answer.body));
        } else if let Some(session) = path.strip_suffix("/update").and_then(|path| self.smf.get_mut(path)) {
            session.make = Make::Standard;
            session.take(&answer.body).unwrap();
        }
        self.deliver(reply.callbacks);
        answer
    }

    #[track_caller]
    pub(crate) fn create(&mut self, name: &str, changes: Value) -> Answer {
        let mut body = body(name, changes);
        // As Open5GS, which gives each session a URI of its own.
        if let Some(Value::String(uri)) = body
            .get_mut("notificationUri")
            .filter(|it| it.as_str().is_some_and(|uri| uri.ends_with("/12") || uri.ends_with("/11")))
        {
            *uri += &format!("0{}", self.smf.len());
        }
        self.send("POST", if name.starts_with("n7") { N7 } else { N5 }, body)
    }

    /// Returns the path of what it has created.
    #[track_caller]
    pub(crate) fn open(&mut self, name: &str, changes: Value) -> String {
        self.create(name, changes).is(201).path
    }

    #[track_caller]
    pub(crate) fn patch(&mut self, call: &str, media: Value) -> Answer {
        self.send("PATCH", call, json!({"ascReqData": {"medComponents": media}}))
    }

    #[track_caller]
    pub(crate) fn update(&mut self, session: &str, body: Value) -> Answer {
        self.send("POST", &format!("{session}/update"), body)
    }

    #[track_caller]
    pub(crate) fn delete(&mut self, path: &str) -> Answer {
        self.send("POST", &format!("{path}/delete"), "")
    }

    pub(crate) fn get(&mut self, path: &str) -> Answer {
        self.send("GET", path, "")
    }

    /// The session's whole policy, which its SMF must have.
    #[track_caller]
    pub(crate) fn policy(&mut self, session: &str) -> Value {
        let policy = self.get(session).is(200).body["policy"].take();
        assert_eq!(self.smf[session].difference(&policy), None);
        policy
    }

    /// What application functions have been sent since the last call, checked against the schemas.
    #[track_caller]
    pub(crate) fn heard(&mut self) -> Vec<Value> {
        for body in &self.to_af {
            schema::check(
                if body["termCause"].is_null() { "EventsNotification" } else { "TerminationInfo" },
                body,
            );
        }
        std::mem::take(&mut self.to_af)
    }

    /// The same for the SMF's decisions.
    #[track_caller]
    pub(crate) fn told(&mut self) -> Vec<Value> {
        self.to_smf.iter().for_each(|decision| schema::check("SmPolicyDecision", decision));
        std::mem::take(&mut self.to_smf)
    }

    /// The filters of all its flows.
    pub(crate) fn filters(&self, session: &str) -> Vec<&str> {
        self.smf[session].flows.values().flat_map(|flow| &flow.filters).map(String::as_str).collect()
    }

    #[track_caller]
    pub(crate) fn wait(&mut self, seconds: u64) {
        self.time += seconds;
        self.deliver(self.pcf.due(self.time));
    }

    #[track_caller]
    pub(crate) fn deliver(&mut self, mut callbacks: Vec<Callback>) {
        while let Some(mut callback) = callbacks.pop() {
            self.uris.push(callback.uri.clone());
            if !self.moves.is_empty() {
                callback.redirected(&self.moves.remove(0));
            }
            let (status, body) = if callback.peer == Peer::Bsf {
                let answer = self.bsf.answer(callback.method(), &callback.uri, &callback.body);
                callback.names_binding(&answer.location);
                (answer.status, answer.body)
            } else {
                let (status, body) = self.receive(&callback);
                (status, if body.is_null() { String::new() } else { body.to_string() })
            };
            callbacks.extend(self.pcf.answered(
                callback,
                Delivery::Answered(status, body.as_bytes()),
                self.time,
            ));
        }
    }

    #[track_caller]
    fn receive(&mut self, callback: &Callback) -> (u16, Value) {
        let body: Value = serde_json::from_slice(&callback.body).unwrap();
        self.priorities.push(callback.priority);
        if callback.peer == Peer::Af {
            self.to_af.push(body);
            return (204, Value::Null);
        }
        self.to_smf.push(body["smPolicyDecision"].clone());
        if !self.answers.is_empty() {
            return self.answers.remove(0);
        }
        let Some(session) = self.smf.get_mut(&body["resourceUri"].as_str().unwrap().replace(API_ROOT, ""))
        else {
            return (404, Value::Null);
        };
        session.take(&body["smPolicyDecision"]).unwrap();
        if self.successes.is_empty() { (204, Value::Null) } else { (200, self.successes.remove(0)) }
    }
}

impl Answer {
    #[track_caller]
    pub(crate) fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.body);
        self
    }

    /// Its `evsNotif`, checked against the schema.
    #[track_caller]
    pub(crate) fn known(mut self) -> Value {
        schema::check("EventsNotification", &self.body["evsNotif"]);
        self.body["evsNotif"].take()
    }

    /// It is a 400 that names this member.
    #[track_caller]
    pub(crate) fn blames(self, member: &str) {
        assert_eq!(self.is(400).body["invalidParams"][0]["param"], member);
    }
}
