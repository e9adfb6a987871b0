//! A peer on a real socket, which records what it is sent and answers as told.
//!
//! As an SMF it is as strict as Open5GS: a test fails if it is sent what that could not follow.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, LazyLock, Mutex,
        mpsc::{Receiver, Sender, channel},
    },
    time::{Duration, Instant},
};

use arpeggio_testkit::{
    schema,
    smf::{Make, Session},
};
use http_body_util::{BodyExt, Full};
use hyper::{
    Request, Response,
    body::{Bytes, Incoming},
    server::conn::http2,
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::{net::TcpListener, runtime::Runtime, sync::Semaphore};
use tokio_rustls::TlsAcceptor;

pub(super) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
/// Only a test that is failing waits this long.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

/// The default of `sbi.notify_gap_ms`, less what the PCF's clock rounds off.
const GAP: Duration = Duration::from_millis(99);

#[derive(Clone, Debug)]
pub(super) struct Received {
    pub(super) at: Instant,
    /// Which of the mock's connections it came on.
    pub(super) connection: usize,
    pub(super) method: String,
    pub(super) path: String,
    pub(super) priority: Option<String>,
    pub(super) body: Value,
}

type Answer = Box<dyn FnMut(&Received) -> (u16, Value) + Send>;

pub(super) struct Mock {
    pub(super) uri: String,
    received: Receiver<Received>,
    shared: Arc<Shared>,
}

struct Shared {
    sender: Sender<Received>,
    answer: Mutex<Answer>,
    /// Answers wait while a test holds this.
    gate: Arc<Semaphore>,
    /// By id, each with when it last began to work on a notification.
    sessions: Mutex<BTreeMap<String, (Session, Option<Instant>)>>,
    mishaps: Mutex<Vec<String>>,
}

impl Mock {
    pub(super) fn start() -> Self {
        Self::start_with(None)
    }

    pub(super) fn start_with(tls: Option<TlsAcceptor>) -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let uri =
            format!("http{}://{}", if tls.is_some() { "s" } else { "" }, listener.local_addr().unwrap());
        let (sender, received) = channel();
        let shared = Arc::new(Shared {
            sender,
            answer: Mutex::new(Box::new(|_| (204, Value::Null))),
            gate: Semaphore::new(1).into(),
            sessions: Mutex::default(),
            mishaps: Mutex::default(),
        });
        let mock = Self { uri, received, shared: shared.clone() };
        RUNTIME.spawn(async move {
            for connection in 0.. {
                let (Ok((stream, _)), shared) = (listener.accept().await, shared.clone()) else { return };
                let service = service_fn(move |request| receive(shared.clone(), connection, request));
                let (mut http, tls) = (http2::Builder::new(TokioExecutor::new()), tls.clone());
                http.max_concurrent_streams(None);
                tokio::spawn(async move {
                    match tls {
                        Some(tls) => http
                            .serve_connection(TokioIo::new(tls.accept(stream).await.ok()?), service)
                            .await
                            .ok(),
                        None => http.serve_connection(TokioIo::new(stream), service).await.ok(),
                    }
                });
            }
        });
        mock
    }

    pub(super) fn answer(&self, answer: impl FnMut(&Received) -> (u16, Value) + Send + 'static) {
        *self.shared.answer.lock().unwrap() = Box::new(answer);
    }

    pub(super) fn has_created(&self, uri: &str, decision: &Value) {
        let new = || (Session::new(Make::Open5gs, decision), None);
        self.shared.sessions.lock().unwrap().entry(id_of(uri)).or_insert_with(new);
    }

    /// Open5GS sends no update, so this SMF is of another make.
    pub(super) fn has_updated(&self, uri: &str, decision: &Value) {
        if let Some((session, _)) = self.shared.sessions.lock().unwrap().get_mut(&id_of(uri)) {
            session.make = Make::Standard;
            session.take(decision).unwrap();
        }
    }

    #[track_caller]
    pub(super) fn session<T>(&self, uri: &str, look: impl FnOnce(&mut Session) -> T) -> T {
        look(&mut self.shared.sessions.lock().unwrap().get_mut(&id_of(uri)).unwrap().0)
    }

    /// Receives without answering, until the result is dropped.
    pub(super) fn stall(&self) -> impl Drop + use<> {
        RUNTIME.block_on(self.shared.gate.clone().acquire_owned()).unwrap()
    }

    /// The next request, checked against its schema and what real SMFs need.
    #[track_caller]
    pub(super) fn next(&self) -> Received {
        let received = self.received.recv_timeout(PATIENCE).unwrap();
        let body = &received.body;
        match (received.method.as_str(), received.path.rsplit('/').next().unwrap()) {
            (_, "update") => {
                schema::check("SmPolicyNotification", body);
                suits_both_smfs(&body["smPolicyDecision"]);
            }
            (_, "terminate") if received.path.starts_with("/smf") => {
                schema::check("TerminationNotification", body)
            }
            (_, "terminate") => schema::check("TerminationInfo", body),
            (_, "notify") => schema::check("EventsNotification", body),
            ("POST", "pcfBindings") => schema::check("PcfBinding", body),
            ("PUT", _) => schema::check("NFProfile", body),
            ("PATCH", _) => schema::check("PatchItem", &body[0]),
            _ => {}
        }
        received
    }

    /// The decision in the next update notification.
    #[track_caller]
    pub(super) fn decision(&self) -> Value {
        let received = self.next();
        assert!(received.path.ends_with("/update"), "{received:?}");
        received.body["smPolicyDecision"].clone()
    }

    /// All that has come so far, unchecked.
    pub(super) fn drain(&self) -> Vec<Received> {
        self.received.try_iter().collect()
    }

    /// For after a later event has shown that anything due would have come.
    #[track_caller]
    pub(super) fn has_nothing(&self) {
        let unexpected = self.received.recv_timeout(Duration::from_millis(100));
        assert!(unexpected.is_err(), "{unexpected:?}");
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(*self.shared.mishaps.lock().unwrap(), [""; 0]);
        }
    }
}

impl Shared {
    fn carry_out(&self, notification: &Value) -> Option<()> {
        let mut sessions = self.sessions.lock().unwrap();
        let (session, began) = sessions.get_mut(&id_of(notification["resourceUri"].as_str()?))?;
        let mut mishaps = self.mishaps.lock().unwrap();
        mishaps.extend(session.take(notification.get("smPolicyDecision")?).err());
        let is_busy = began.replace(Instant::now()).is_some_and(|began| began.elapsed() < GAP);
        if is_busy && session.make == Make::Open5gs {
            mishaps.push(format!("it came while the one before was being worked on: {notification}"));
        }
        None
    }
}

fn id_of(uri: &str) -> String {
    uri.rsplit('/').next().unwrap().into()
}

/// The members `retryAfter`, `location` and `bindingId` of the body that it is told to answer become headers.
async fn receive(
    shared: Arc<Shared>,
    connection: usize,
    request: Request<Incoming>,
) -> hyper::Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let received = Received {
        at: Instant::now(),
        connection,
        method: head.method.to_string(),
        path: head.uri.path().into(),
        priority: head.headers.get("3gpp-sbi-message-priority").map(|value| value.to_str().unwrap().into()),
        body: serde_json::from_slice(&body.collect().await?.to_bytes()).unwrap_or_default(),
    };
    let (status, body) = shared.answer.lock().unwrap()(&received);
    if status == 204 {
        shared.carry_out(&received.body);
    }
    // The test may be over.
    let _ = shared.sender.send(received);
    drop(shared.gate.acquire().await);
    let mut response = Response::builder().status(status);
    if let Some(seconds) = body.get("retryAfter") {
        response = response.header("retry-after", seconds.to_string());
    }
    if let Some(uri) = body["location"].as_str() {
        response = response.header("location", uri);
    }
    if let Some(id) = body["bindingId"].as_str() {
        response = response.header("x-bsf-binding-id", id);
    }
    Ok(response.body(if body.is_null() { String::new() } else { body.to_string() }.into()).unwrap())
}

/// What Open5GS and free5GC need beyond the schema.
#[track_caller]
pub(super) fn suits_both_smfs(decision: &Value) {
    let rules = decision["pccRules"].as_object().cloned().unwrap_or_default();
    assert!(rules.len() <= 8, "{decision}");
    assert!(rules.values().all(Value::is_null) || !rules.values().any(Value::is_null), "{decision}");
    for (id, rule) in &rules {
        let (qos, gate) = (decision["qosDecs"].get(id).unwrap(), decision["traffContDecs"].get(id).unwrap());
        if rule.is_null() {
            assert!(qos.is_null() && gate.is_null(), "{decision}");
            continue;
        }
        for own in
            [&rule["pccRuleId"], &rule["refQosData"][0], &qos["qosId"], &rule["refTcData"][0], &gate["tcId"]]
        {
            assert_eq!(own, id);
        }
        assert!((1..=254).contains(&rule["precedence"].as_u64().unwrap()));
        let rates: Vec<_> =
            ["maxbrUl", "maxbrDl", "gbrUl", "gbrDl"].iter().filter_map(|rate| qos[rate].as_str()).collect();
        assert_eq!(
            rates.len(),
            if matches!(qos["5qi"].as_u64().unwrap(), 1..=4 | 65..=67) { 4 } else { 0 },
            "{qos}"
        );
        assert!(
            rates.iter().all(|rate| rate.strip_suffix(" Kbps").unwrap().parse::<u64>().unwrap() > 0),
            "{qos}"
        );
        let flows = rule["flowInfos"].as_array().unwrap();
        assert!((1..=15).contains(&flows.len()));
        assert!(
            flows.iter().all(|flow| flow["flowDescription"].as_str().unwrap().starts_with("permit out "))
        );
    }
}
