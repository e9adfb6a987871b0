//! The relay between the upstream and the NRF, inside `arpeggio serve` and as `arpeggio relay`.

use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader},
    process::{Child, Stdio},
    sync::{Arc, Mutex},
};

use serde_json::{Value, json};

use super::{
    harness::*,
    mock::{Mock, RUNTIME, Received},
};
use crate::support::{Scratch, arpeggio, command};

const INSTANCES: &str = "/nnrf-nfm/v1/nf-instances";
const SUBSCRIPTIONS: &str = "/nnrf-nfm/v1/subscriptions";
const SEARCH: &str = "/nnrf-disc/v1/nf-instances?target-nf-type=UDR";
/// The upstream's instance. Nothing is sent to its address, which has this port.
const THEIRS: &str = "/nnrf-nfm/v1/nf-instances/theirs";
const PORT: u16 = 9;

const SM: &str = "npcf-smpolicycontrol";
const AF: &str = "npcf-policyauthorization";
const AM: &str = "npcf-am-policy-control";
const UE: &str = "npcf-ue-policy-control";

/// An NRF that keeps what it is sent, a PCF, and a relay in front of the NRF.
struct Core {
    nrf: Mock,
    /// By the paths of their instances.
    profiles: Arc<Mutex<BTreeMap<String, Value>>>,
    pcf: Pcf,
    /// `None` if the relay is inside the PCF.
    relay: Option<Child>,
    relay_root: String,
}

impl Core {
    /// One with each kind of relay.
    fn both() -> impl Iterator<Item = Self> {
        [false, true].into_iter().map(Self::start)
    }

    fn start(has_own_process: bool) -> Self {
        let nrf = Mock::start();
        let profiles = Arc::new(Mutex::new(BTreeMap::new()));
        let kept = profiles.clone();
        nrf.answer(move |request| answer_as_nrf(&mut kept.lock().unwrap(), request));
        let relay = if has_own_process { "relay_listen = '127.0.0.1:0'" } else { "relay_nrf = true" };
        let upstream = format!("[upstream]\nuri = 'http://127.0.0.1:{PORT}'\n{relay}");
        let pcf = Pcf::start(&format!("[nrf]\nuri = '{}'\n{upstream}", nrf.uri));
        eventually(|| !profiles.lock().unwrap().is_empty());
        let mut core = Self { nrf, profiles, relay_root: pcf.root.clone(), pcf, relay: None };
        if has_own_process {
            core.spawn_relay();
        }
        core
    }

    fn spawn_relay(&mut self) {
        let mut relay = command(["relay", "--json", "--config", &self.pcf.scratch.path("arpeggio.toml")]);
        let relay = self.relay.insert(relay.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        let line = BufReader::new(relay.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let addresses: Value = serde_json::from_str(&line).unwrap();
        self.relay_root = format!("http://{}", addresses["relay"].as_str().unwrap());
    }

    /// `kill -9` of the process that relays, and a new one.
    fn restart_relay(&mut self) {
        if let Some(relay) = &mut self.relay {
            relay.kill().unwrap();
            relay.wait().unwrap();
            self.spawn_relay();
        } else {
            self.pcf.restart();
            self.relay_root = self.pcf.root.clone();
        }
    }

    /// Sends without a user agent, which is as good as free5GC's.
    fn send(&self, method: &str, path: &str, body: &Value) -> Answer {
        self.send_with(&[], method, path, body)
    }

    fn send_with(&self, headers: &[(&str, &str)], method: &str, path: &str, body: &Value) -> Answer {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        RUNTIME.block_on(exchange(&client(), method, &format!("{}{path}", self.relay_root), headers, &body))
    }

    /// The upstream's profile as the NRF has it.
    fn registered(&self) -> Value {
        self.profiles.lock().unwrap()[THEIRS].clone()
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        if let Some(relay) = &mut self.relay {
            let _ = relay.kill();
            let _ = relay.wait();
        }
    }
}

fn answer_as_nrf(profiles: &mut BTreeMap<String, Value>, request: &Received) -> (u16, Value) {
    let path = &request.path;
    if path == SUBSCRIPTIONS {
        return (201, json!({"location": format!("http://127.0.0.1{SUBSCRIPTIONS}/1")}));
    } else if !path.starts_with(&format!("{INSTANCES}/")) {
        return (200, json!({}));
    }
    match (request.method.as_str(), profiles.get_mut(path)) {
        ("PUT", _) => {
            profiles.insert(path.clone(), request.body.clone());
            let mut answer = request.body.clone();
            answer["location"] = format!("http://127.0.0.1{path}").into();
            (201, answer)
        }
        (_, None) => (404, Value::Null),
        ("GET", Some(profile)) => (200, profile.clone()),
        ("PATCH", Some(profile)) => {
            let Some(patched) = patched(profile.clone(), &request.body) else { return (400, Value::Null) };
            *profile = patched;
            (204, Value::Null)
        }
        _ => {
            profiles.remove(path);
            (204, Value::Null)
        }
    }
}

/// Takes only `add`, `replace` and `remove` of the root's members, and no empty patch.
fn patched(mut profile: Value, patch: &Value) -> Option<Value> {
    let members = profile.as_object_mut()?;
    for item in patch.as_array().filter(|items| !items.is_empty())? {
        let member = item["path"].as_str()?.strip_prefix('/').filter(|member| !member.contains('/'))?;
        match item["op"].as_str()? {
            "add" => drop(members.insert(member.into(), item["value"].clone())),
            "replace" => *members.get_mut(member)? = item["value"].clone(),
            "remove" => drop(members.remove(member)?),
            _ => return None,
        }
    }
    Some(profile)
}

fn service(name: &str) -> Value {
    json!({"serviceName": name, "ipEndPoints": [{"port": PORT}]})
}

fn loaded(name: &str) -> Value {
    let mut service = service(name);
    service["load"] = 50.into();
    service
}

/// The upstream's profile, in which the hidden services come before and between the others.
fn profile(changes: Value) -> Value {
    let mut profile = json!({
        "nfInstanceId": "theirs",
        "nfType": "PCF",
        "nfStatus": "REGISTERED",
        "ipv4Addresses": ["127.0.0.1"],
        "nfServices": [service(SM), service(AM), service(AF), service(UE)],
        "nfServiceList": {"sm": service(SM), "am": service(AM)},
    });
    arpeggio_sbi::merge_patch(&mut profile, changes);
    profile
}

/// That profile as the NRF should have it.
fn hidden(changes: Value) -> Value {
    let mut profile =
        profile(json!({"nfServices": [service(AM), service(UE)], "nfServiceList": {"sm": null}}));
    arpeggio_sbi::merge_patch(&mut profile, changes);
    profile
}

fn heartbeat() -> Value {
    json!([{"op": "replace", "path": "/nfStatus", "value": "REGISTERED"}])
}

#[test]
fn the_upstream_stays_registered_while_the_pcf_is_dead() {
    let mut core = Core::start(true);
    core.send("PUT", THEIRS, &profile(json!({}))).is(201);
    core.pcf.kill();
    core.send("PATCH", THEIRS, &heartbeat()).is(204);
    core.send("GET", &format!("{SEARCH}&requester-nf-type=PCF"), &Value::Null).is(200);
    core.send("DELETE", THEIRS, &Value::Null).is(204);
    core.send("PUT", THEIRS, &profile(json!({}))).is(201);
    assert_eq!(core.registered(), hidden(json!({})));

    // Neither process serves the other's requests.
    core.send("POST", N7, &json!({})).is(403);
    core.pcf.restart();
    core.pcf.send("PUT", THEIRS, &profile(json!({}))).is(404);
    let relay = core.relay.as_mut().unwrap();
    signal(relay, "TERM");
    assert!(relay.wait().unwrap().success());
}

#[test]
fn the_relay_inside_the_pcf_warns_of_its_weakness() {
    let core = Core::start(false);
    eventually(|| core.pcf.log().contains("while this PCF is down, and no UE can register"));
}

#[test]
fn a_relay_that_is_not_configured_says_what_it_lacks() {
    let scratch = Scratch::new();
    let peers = "nrf.uri = 'http://127.0.0.1:9'\nupstream.uri = 'http://127.0.0.1:9'\n";
    for (config, message) in [
        (peers.to_owned(), "needs `upstream.relay_listen`"),
        ("upstream.relay_listen = '127.0.0.1:0'".into(), "needs `upstream.uri` and `nrf.uri`"),
        (format!("{peers}upstream.relay_listen = '127.0.0.1:7777'"), "another port"),
    ] {
        arpeggio(["relay", "--config", &scratch.write("arpeggio.toml", config)]).fails(2, &[message]);
    }
}

#[test]
fn a_registration_reaches_the_nrf_without_our_services() {
    for core in Core::both() {
        let answer = core.send("PUT", THEIRS, &profile(json!({}))).is(201);
        assert_eq!(core.registered(), hidden(json!({})));
        // The upstream's next update must count its services as before, and come through the relay.
        assert_eq!(answer.body["nfServices"], profile(json!({}))["nfServices"]);
        assert_eq!(answer.header("location"), format!("{}{THEIRS}", core.relay_root));
        assert_eq!(core.send("GET", THEIRS, &Value::Null).is(200).body, profile(json!({})));

        let only_ours = json!({"nfServices": [service(SM)], "nfServiceList": {"am": null}});
        core.send("PUT", THEIRS, &profile(only_ours)).is(201);
        assert_eq!(core.registered(), hidden(json!({"nfServices": null, "nfServiceList": null})));
    }
}

#[test]
fn no_form_of_patch_shows_our_services_or_changes_the_wrong_one() {
    let set = |op, path, value: Value| json!({"op": op, "path": path, "value": value});
    let take = |op, from, path| json!({"op": op, "from": from, "path": path});
    let remove = |path| json!({"op": "remove", "path": path});
    let array = |services: &[Value]| json!({"nfServices": services});
    let unchanged = || json!({});
    // Each patch, and how it changes the profile at the NRF.
    let cases = [
        (vec![set("add", "/nfServices/-", service(SM))], unchanged()),
        (vec![set("add", "/nfServices/0", service(AF))], unchanged()),
        (vec![set("add", "/nfServiceList/af", service(AF))], unchanged()),
        (vec![set("replace", "/nfServices/1", service(SM))], array(&[service(UE)])),
        (vec![set("replace", "/nfServices", json!([service(SM), service(UE)]))], array(&[service(UE)])),
        (vec![set("add", "/nfServiceList", json!({"x": service(SM)}))], json!({"nfServiceList": null})),
        (vec![set("replace", "", profile(json!({"priority": 3})))], json!({"priority": 3})),
        (vec![set("replace", "/nfServices/1/serviceName", SM.into())], array(&[service(UE)])),
        (vec![set("replace", "/nfServiceList/am/serviceName", AF.into())], json!({"nfServiceList": null})),
        (vec![set("add", "/nfServices/0/load", 50.into())], unchanged()),
        (vec![set("add", "/nfServices/1/load", 50.into())], array(&[loaded(AM), service(UE)])),
        (vec![set("add", "/nfServices/3/load", 50.into())], array(&[service(AM), loaded(UE)])),
        (vec![set("add", "/nfServiceList/sm/load", 50.into())], unchanged()),
        (vec![remove("/nfServices/0")], unchanged()),
        (vec![remove("/nfServices/0"), remove("/nfServices/0")], array(&[service(UE)])),
        (vec![remove("/nfServiceList/sm")], unchanged()),
        (vec![take("move", "/nfServices/3", "/nfServices/0")], array(&[service(UE), service(AM)])),
        (vec![take("copy", "/nfServices/0", "/nfServiceList/a~1b")], unchanged()),
        (
            vec![take("copy", "/nfServices/3", "/nfServiceList/a~1b")],
            json!({"nfServiceList": {"a/b": service(UE)}}),
        ),
        (vec![set("add", "/x", service(SM)), take("move", "/x", "/nfServices/-")], unchanged()),
        (
            vec![set("test", "/nfServices/0", service(SM)), set("replace", "/load", 7.into())],
            json!({"load": 7}),
        ),
    ];
    for core in Core::both() {
        for (patch, change) in &cases {
            core.send("PUT", THEIRS, &profile(json!({}))).is(201);
            let status = core.send("PATCH", THEIRS, &json!(patch)).status;
            assert_eq!((status, core.registered()), (204, hidden(change.clone())), "{}", json!(patch));
        }

        // A patch starts from the result of those before it, also of one that was passed on unchanged.
        core.send("PUT", THEIRS, &profile(json!({}))).is(201);
        core.send("PATCH", THEIRS, &json!([remove("/nfServices/0")])).is(204);
        core.send("PATCH", THEIRS, &json!([set("add", "/x", service(AF))])).is(204);
        let patch = json!([take("move", "/x", "/nfServices/-"), remove("/nfServices/2")]);
        core.send("PATCH", THEIRS, &patch).is(204);
        assert_eq!(core.registered(), hidden(array(&[service(AM)])));
    }
}

#[test]
fn a_patch_that_cannot_be_applied_changes_nothing() {
    let grow = json!({"op": "copy", "from": "", "path": "/nfServices/-"});
    let deepen = json!({"op": "copy", "from": "/nfServices", "path": "/nfServices/0"});
    for core in Core::both() {
        core.send("PUT", THEIRS, &profile(json!({}))).is(201);
        for (patch, status) in [
            (json!({"nfServices": [service(SM)]}), 400),
            (json!([{"op": "add", "path": "nfServices", "value": [service(SM)]}]), 400),
            (json!([{"op": "merge", "path": "/nfServices"}]), 400),
            (
                json!([{"op": "remove", "path": "/nfServices/1"}, {"op": "remove", "path": "/nfServices/3"}]),
                409,
            ),
            (json!([{"op": "add", "path": "/nfServices/5", "value": service(AM)}]), 409),
            (json!([{"op": "test", "path": "/nfServices/0", "value": service(AM)}]), 409),
            (json!([{"op": "move", "path": "/nfServices/0"}]), 409),
            (json!(vec![&grow; 200]), 409),
            (json!(vec![&deepen; 200]), 409),
            (json!([{"op": "replace", "path": "/nfType", "value": "SMF"}]), 403),
            (json!([{"op": "replace", "path": "", "value": 1}]), 403),
            (json!([{"op": "replace", "path": "/nfInstanceId", "value": "other"}]), 403),
            (json!([{"op": "replace", "path": "/ipv4Addresses/0", "value": "127.0.0.2"}]), 403),
        ] {
            assert_eq!(core.send("PATCH", THEIRS, &patch).status, status, "{patch}");
            assert_eq!(core.registered(), hidden(json!({})));
        }
    }
}

#[test]
fn a_restarted_relay_goes_on_from_what_the_nrf_has() {
    for mut core in Core::both() {
        core.send("PUT", THEIRS, &profile(json!({}))).is(201);
        core.restart_relay();
        core.send("PATCH", THEIRS, &heartbeat()).is(204);
        core.send("PATCH", THEIRS, &json!([{"op": "add", "path": "/nfServices/-", "value": service(SM)}]))
            .is(204);
        core.send("PATCH", THEIRS, &json!([{"op": "add", "path": "/nfServiceList/am/load", "value": 50}]))
            .is(204);

        // These need the hidden services, so the upstream is told to register again.
        for path in ["/nfServices/0", "/nfServiceList/sm"] {
            core.send("PATCH", THEIRS, &json!([{"op": "remove", "path": path}])).is(404);
        }
        assert_eq!(core.registered(), hidden(json!({"nfServiceList": {"am": {"load": 50}}})));
        core.send("PUT", THEIRS, &profile(json!({}))).is(201);

        core.restart_relay();
        let subscription = format!("{SUBSCRIPTIONS}/1");
        core.send_with(&[("user-agent", "PCF")], "DELETE", &subscription, &Value::Null).is(200);
        core.send_with(&[("user-agent", "SMF")], "DELETE", &subscription, &Value::Null).is(403);
        core.send("DELETE", THEIRS, &Value::Null).is(204);
        core.send("PATCH", THEIRS, &heartbeat()).is(404);
    }
}

#[test]
fn the_upstream_may_name_itself_in_any_way_or_not_at_all() {
    let bare = |services: Value| json!({"nfType": "PCF", "nfStatus": "REGISTERED", "nfServices": services});
    let at = |name, port| json!({"serviceName": name, "ipEndPoints": [{"ipv4Address": "127.0.0.1", "port": port}]});
    for mut core in Core::both() {
        for profile in [
            bare(json!([{"serviceName": AM}, {"serviceName": SM}])),
            bare(json!([at(AM, PORT + 1), at(SM, PORT)])),
            bare(json!([{"serviceName": AM, "apiPrefix": format!("http://127.0.0.1:{PORT}")}])),
            profile(json!({"ipv4Addresses": null, "fqdn": "LocalHost"})),
            profile(json!({"ipv4Addresses": ["0.0.0.0"]})),
            profile(json!({"ipv4Addresses": ["127.0.0.2", "127.0.0.1"]})),
        ] {
            assert_eq!(core.send("PUT", THEIRS, &profile).status, 201, "{profile}");
            core.restart_relay();
            assert_eq!(core.send("PATCH", THEIRS, &heartbeat()).status, 204, "{profile}");
        }
    }
}

#[test]
fn no_other_function_is_registered_changed_or_deregistered() {
    let other_port = json!([{"serviceName": SM, "ipEndPoints": [{"port": PORT + 1}]}]);
    let others = [
        json!({"nfType": "SMF"}),
        json!({"ipv4Addresses": ["127.0.0.2"]}),
        json!({"ipv4Addresses": ["127.0.0.2"], "nfServices": [service(AM)], "nfServiceList": null}),
        json!({"nfServices": other_port, "nfServiceList": null}),
    ];
    for core in Core::both() {
        for other in &others {
            assert_eq!(core.send("PUT", THEIRS, &profile(other.clone())).status, 403, "{other}");
        }
        core.send("PUT", &format!("{INSTANCES}/new"), &profile(json!({}))).is(403);
        core.send_with(&[("user-agent", "SMF-1")], "PUT", THEIRS, &profile(json!({}))).is(403);

        // The others have registered by themselves, as this PCF has.
        for (number, other) in others.iter().enumerate() {
            core.profiles.lock().unwrap().insert(format!("{INSTANCES}/{number}"), profile(other.clone()));
        }
        let before = core.profiles.lock().unwrap().clone();
        assert_eq!(before.len(), others.len() + 1);
        let suspend = json!([{"op": "replace", "path": "/nfStatus", "value": "SUSPENDED"}]);
        for path in before.keys() {
            core.send("PUT", path, &profile(json!({"nfInstanceId": null}))).is(403);
            core.send("PATCH", path, &suspend).is(403);
            core.send("PATCH", path, &json!([{"op": "remove", "path": "/nfServices"}])).is(403);
            core.send("DELETE", path, &Value::Null).is(403);
            core.send("GET", path, &Value::Null).is(403);
        }
        for id in ["%30", "0/", "theirs/../0"] {
            core.send("PUT", &format!("{INSTANCES}/{id}"), &profile(json!({"nfInstanceId": null}))).is(403);
        }
        assert_eq!(*core.profiles.lock().unwrap(), before);
    }
}

#[test]
fn only_the_upstream_discovers_and_subscribes() {
    let subscription = |changes: Value| {
        let mut data = json!({"reqNfType": "PCF", "nfStatusNotificationUri": "http://127.0.0.1:10/notify"});
        arpeggio_sbi::merge_patch(&mut data, changes);
        data
    };
    for core in Core::both() {
        let other = profile(json!({"ipv4Addresses": ["127.0.0.2"]}));
        core.profiles.lock().unwrap().insert(format!("{INSTANCES}/other"), other);
        core.send("PUT", THEIRS, &profile(json!({}))).is(201);

        for (query, status) in [
            ("&requester-nf-type=PCF", 200),
            ("&requester-nf-type=PCF&requester-nf-instance-id=theirs", 200),
            ("&requester-nf-type=PCF&requester-nf-instance-id=other", 403),
            ("&requester-nf-type=SMF", 403),
            ("&requester-nf-type=SMF&requester-nf-type=PCF", 403),
            ("", 403),
        ] {
            assert_eq!(core.send("GET", &format!("{SEARCH}{query}"), &Value::Null).status, status, "{query}");
        }
        // Open5GS's PCF reads the list of instances, and each profile, when it has registered.
        for path in [INSTANCES.to_owned(), format!("{INSTANCES}/other")] {
            core.send_with(&[("user-agent", "PCF")], "GET", &path, &Value::Null).is(200);
            core.send_with(&[("user-agent", "AMF")], "GET", &path, &Value::Null).is(403);
            core.send_with(&[("user-agent", "curl/8")], "GET", &path, &Value::Null).is(403);
        }

        let elsewhere = "http://127.0.0.2:9/notify";
        for (changes, status) in [
            (json!({}), 201),
            (json!({"reqNfType": null}), 201),
            (json!({"reqNfInstanceId": "theirs", "nfStatusNotificationUri": elsewhere}), 201),
            (json!({"nfStatusNotificationUri": elsewhere}), 403),
            (json!({"reqNfInstanceId": "other"}), 403),
            (json!({"reqNfType": "SMF"}), 403),
        ] {
            assert_eq!(
                core.send("POST", SUBSCRIPTIONS, &subscription(changes.clone())).status,
                status,
                "{changes}"
            );
        }
        for method in ["PATCH", "DELETE"] {
            core.send(method, &format!("{SUBSCRIPTIONS}/1"), &Value::Null).is(200);
            core.send(method, &format!("{SUBSCRIPTIONS}/2"), &Value::Null).is(404);
        }
    }
}

#[test]
fn a_redirect_by_the_nrf_does_not_lead_the_upstream_past_the_relay() {
    for core in Core::both() {
        let moved = Mock::start();
        let root = moved.uri.clone();
        core.nrf.answer(move |request| (307, json!({"location": format!("{root}{}", request.path)})));
        core.send("PUT", THEIRS, &profile(json!({}))).is(204);
        let put = moved.drain().into_iter().find(|request| request.method == "PUT" && request.path == THEIRS);
        assert_eq!(put.unwrap().body, hidden(json!({})));

        core.nrf.answer(|request| (307, json!({"location": request.path})));
        core.send("PATCH", THEIRS, &heartbeat()).problem(504, "TARGET_NF_NOT_REACHABLE");
    }
}
