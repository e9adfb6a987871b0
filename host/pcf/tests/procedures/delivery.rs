//! Whatever befalls the way to an SMF, it ends up with the wanted rules, and no live emergency call
//! loses its voice rule. The PCF's procedures run here against a model, on a clock of the test's own.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
};

use arpeggio_engine::{Engine, Policy};
use arpeggio_pcf::{Callback, Config, Delivery, Message, Pcf, Peer, records::Pace};
use arpeggio_testkit::{
    bodies::*,
    smf::{Make, Session},
};
use fastrand::Rng;
use serde_json::{Value, json};

use super::rig::builtin;

thread_local!(static NOW: Cell<u64> = const { Cell::new(0) });

const GAP: u64 = 100;

/// What becomes of notifications for a while.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Weather {
    Fine,
    Down,
    Busy,
    LosesRequests,
    LosesAnswers,
    /// A proxy says that it knows no such path.
    Astray,
    RefusesForNow,
    RefusesForGood,
    LacksResources,
}

struct Call {
    path: String,
    ue: usize,
    /// The other party's address, by which its flows are known.
    remote: String,
    is_emergency: bool,
    has_had_voice: bool,
}

struct World<'a> {
    random: Rng,
    policies: &'a [Policy; 2],
    config: Config,
    pcf: Pcf,
    runs: u64,
    store: BTreeMap<u64, Vec<u8>>,
    /// Each with its path, and the time of its last answer.
    sessions: Vec<(String, Session, u64)>,
    /// Versions of rules that the SMF has had, and so does not turn down.
    accepted: BTreeSet<String>,
    calls: Vec<Call>,
    weather: Weather,
    on_their_way: Vec<Callback>,
    story: Vec<String>,
}

fn start(policy: &Policy, config: &Config, run: u64) -> Pcf {
    let mut config = config.clone();
    config.first_id = run * 1000;
    let pcf = Pcf::new(Engine::new(policy.clone()), Default::default(), config);
    pcf.paced(Pace { gap_ms: GAP, clock: || NOW.get() }).with_journal(run, None)
}

fn version(decision: &Value, id: &str) -> String {
    json!([decision["pccRules"][id], decision["qosDecs"][id]]).to_string()
}

fn seconds() -> u64 {
    NOW.get() / 1000
}

impl<'a> World<'a> {
    fn new(seed: u64, make: Make, policies: &'a [Policy; 2]) -> Self {
        NOW.set(1_000_000);
        let mut config = Config::default();
        if seed % 2 == 1 {
            config.destinations = vec!["192.0.2.21".to_owned()].try_into().unwrap();
        }
        let mut world = Self {
            random: Rng::with_seed(seed),
            pcf: start(&policies[0], &config, 1),
            policies,
            config,
            runs: 1,
            store: BTreeMap::new(),
            sessions: Vec::new(),
            accepted: BTreeSet::new(),
            calls: Vec::new(),
            weather: Weather::Fine,
            on_their_way: Vec::new(),
            story: vec![format!("seed {seed}, {make:?}")],
        };
        for (number, name) in (0..).zip([SOS, IMS]) {
            let (created, path) = world.send("POST", N7, &body(name, ue(number)));
            world.accepted.extend(ids(&created).iter().map(|id| version(&created, id)));
            world.sessions.push((path, Session::new(make, &created), 0));
        }
        world
    }

    fn send(&mut self, method: &str, path: &str, body: &Value) -> (Value, String) {
        let body = body.to_string();
        let mut message = Message::new(method, path, body.as_bytes());
        (message.api_root, message.time) = ("", seconds());
        let mut reply = self.pcf.handle(&message);
        assert!(reply.status < 300, "{}", String::from_utf8_lossy(&reply.body));
        self.commit(std::mem::take(&mut reply.callbacks));
        (
            serde_json::from_slice(&reply.body).unwrap_or_default(),
            reply.header("location").unwrap_or_default().into(),
        )
    }

    fn commit(&mut self, callbacks: Vec<Callback>) {
        while let Some(unsaved) = self.pcf.next_unsaved() {
            let record = unsaved.record(false).unwrap();
            self.store.insert(unsaved.session(), record.json.clone().unwrap());
            self.pcf.settle(&unsaved, &record);
        }
        self.on_their_way.extend(callbacks);
    }

    fn step(&mut self) {
        match self.random.u8(..20) {
            0..3 => self.call(),
            3..9 if !self.calls.is_empty() => self.patch(),
            9 if !self.calls.is_empty() => {
                let call = self.calls.swap_remove(self.random.usize(..self.calls.len()));
                self.story.push(format!("delete {}", call.remote));
                self.send("POST", &format!("{}/delete", call.path), &json!({}));
            }
            10 => self.swap(),
            11 => self.restart(),
            12..14 => self.change_weather(),
            _ => {
                let longest = self.random.choice([10, 200, 1500]).unwrap();
                let ms = self.random.u64(..longest);
                self.pass(ms);
            }
        }
    }

    fn call(&mut self) {
        let ue = self.random.usize(..2);
        if self.calls.iter().filter(|call| call.ue == ue).count() == 2 {
            return;
        }
        let (remote, is_emergency) =
            (format!("203.0.113.{}", self.story.len() % 256), ue == 0 || self.random.bool());
        let mut request = of_ue(ue as u32);
        request["servUrn"] = is_emergency.then_some("sos").into();
        request["medComponents"] = json!({"0": audio(&remote, 4000)});
        self.story.push(format!("call {remote} on {ue}, emergency: {is_emergency}"));
        let (_, path) = self.send("POST", N5, &body(CALL, request));
        self.calls.push(Call { path, ue, remote, is_emergency, has_had_voice: false });
    }

    fn patch(&mut self) {
        let call = &self.calls[self.random.usize(..self.calls.len())];
        let (what, media) = match self.random.u8(..8) {
            0..3 => ("port", json!({"0": audio(&call.remote, 4000 + 2 * self.random.u16(..6))})),
            3 => ("hold", json!({"0": {"fStatus": "DISABLED"}})),
            4 => ("resume", json!({"0": {"fStatus": "ENABLED"}})),
            5 => ("rate", json!({"0": {"marBwDl": format!("{} Kbps", self.random.u8(20..23))}})),
            6 => ("video", json!({"1": component(2, "VIDEO")})),
            _ => ("no video", json!({"1": null})),
        };
        self.story.push(format!("{what} {}", call.remote));
        self.send("PATCH", &call.path.clone(), &json!({"medComponents": media}));
    }

    fn swap(&mut self) {
        self.story.push("swap".into());
        self.pcf.decider().swap(self.policies[self.random.usize(..2)].clone());
        let mut after = 0;
        while let Some(step) = self.pcf.reapply(after, seconds()) {
            after = step.session;
            self.commit(step.callbacks);
        }
    }

    fn restart(&mut self) {
        self.story.push("restart".into());
        for callback in std::mem::take(&mut self.on_their_way) {
            if self.random.bool() {
                self.arrive(&callback, Weather::LosesAnswers);
            }
        }
        self.runs += 1;
        self.pcf = start(&self.pcf.decider().active(), &self.config, self.runs);
        self.store.iter().for_each(|(&id, json)| self.pcf.restore(id, Some(json)).unwrap());
        for effects in self.pcf.abandoned(Some(&|_| false)) {
            self.commit(effects.callbacks);
        }
    }

    fn change_weather(&mut self) {
        use Weather::*;
        let all = [
            Fine,
            Fine,
            Fine,
            Down,
            Busy,
            LosesRequests,
            LosesAnswers,
            Astray,
            RefusesForNow,
            RefusesForGood,
            LacksResources,
        ];
        // Open5GS refuses nothing.
        let possible = if self.sessions[0].1.make == Make::Open5gs { 8 } else { all.len() };
        self.weather = all[self.random.usize(..possible)];
        self.story.push(format!("{:?}", self.weather));
    }

    fn pass(&mut self, ms: u64) {
        let end = NOW.get() + ms;
        while NOW.get() < end {
            NOW.set(NOW.get() + 10);
            for callback in std::mem::take(&mut self.on_their_way) {
                let (status, body) = self.arrive(&callback, self.weather);
                let body = if body.is_null() { String::new() } else { body.to_string() };
                let delivery = match status {
                    0 if self.weather == Weather::Down => Delivery::Unsent,
                    0 => Delivery::Failed,
                    status => Delivery::Answered(status, body.as_bytes()),
                };
                let next = self.pcf.answered(callback, delivery, seconds());
                self.commit(next);
            }
            self.commit(self.pcf.due(seconds()));
        }
    }

    /// The SMF's status, or 0 for none, and its body.
    fn arrive(&mut self, callback: &Callback, weather: Weather) -> (u16, Value) {
        if callback.peer == Peer::Af {
            return (204, Value::Null);
        }
        let notification: Value = serde_json::from_slice(&callback.body).unwrap();
        let mut decision = notification["smPolicyDecision"].clone();
        let ue = self.sessions.iter().position(|(path, ..)| notification["resourceUri"] == **path).unwrap();
        let (_, session, answered) = &mut self.sessions[ue];
        let mut provided = ids(&decision);
        provided.retain(|id| !decision["pccRules"][id].is_null());
        let mut versions: BTreeSet<String> = provided.iter().map(|id| version(&decision, id)).collect();
        let is_all_new = !provided.is_empty() && versions.is_disjoint(&self.accepted);
        let cause = |cause| json!({"error": {"cause": cause}});
        let answer = match weather {
            Weather::Down | Weather::LosesRequests => return (0, Value::Null),
            Weather::Busy => return (503, Value::Null),
            Weather::Astray => return (404, json!({"cause": "RESOURCE_URI_STRUCTURE_NOT_FOUND"})),
            Weather::RefusesForNow if !provided.is_empty() => return (400, cause("PCC_QOS_FLOW_EVENT")),
            Weather::RefusesForGood if is_all_new => {
                provided.retain(|id| !session.flows.contains_key(id));
                let reports = json!([{"pccRuleIds": provided, "ruleStatus": "INACTIVE"}]);
                return (400, json!({"error": {"cause": "PCC_RULE_EVENT"}, "ruleReports": reports}));
            }
            Weather::LacksResources if is_all_new => {
                let report = |id: &String| {
                    decision["pccRules"].as_object_mut().unwrap().remove(id);
                    let status = if session.flows.contains_key(id) { "ACTIVE" } else { "INACTIVE" };
                    json!({"pccRuleIds": [id], "ruleStatus": status, "failureCode": "RES_ALLO_FAIL"})
                };
                versions.clear();
                (200, json!([{"ruleReports": Vec::from_iter(provided.iter().map(report))}]))
            }
            Weather::LosesAnswers => (0, Value::Null),
            _ => (204, Value::Null),
        };
        self.accepted.append(&mut versions);
        let outcome = session.take(&decision);
        let is_early = NOW.get() < std::mem::replace(answered, NOW.get()) + GAP;
        self.story.push(format!(
            "  {} ms: told {:?} of {:?}, has {:?}",
            NOW.get(),
            provided,
            ids(&notification["smPolicyDecision"]),
            session.flows.keys()
        ));
        assert_eq!((outcome, is_early), (Ok(()), false));

        for call in self.calls.iter_mut().filter(|call| call.ue == ue && call.is_emergency) {
            let has_voice = (4000..4012)
                .step_by(2)
                .any(|port| session.carries_voice(&format!("{}/32 {port}", call.remote)));
            assert!(has_voice || !call.has_had_voice, "{} has lost its voice", call.remote);
            call.has_had_voice = has_voice;
        }
        answer
    }

    fn end(&mut self) {
        self.weather = Weather::Fine;
        self.story.push("the end".into());
        self.pass(20_000);
        assert_eq!(self.pcf.undelivered(), (0, 0));
        for ue in 0..2 {
            let policy = self.send("GET", &self.sessions[ue].0.clone(), &json!({})).0["policy"].take();
            assert_eq!(self.sessions[ue].1.difference(&policy), None);
        }
        // An SMF that refuses for good has the last word.
        if !self.story.iter().any(|line| line == "RefusesForGood") {
            self.calls
                .iter()
                .for_each(|call| assert!(call.has_had_voice || !call.is_emergency, "{}", call.remote));
        }
    }
}

impl Drop for World<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.story.join("\n"));
        }
    }
}

/// `ARPEGGIO_SEEDS` makes it a longer run.
fn run(make: Make) {
    let policies = ["", "emergency_level = 2\nordinary_level = 10"].map(builtin);
    for seed in 0..std::env::var("ARPEGGIO_SEEDS").map_or(100, |seeds| seeds.parse().unwrap()) {
        let mut world = World::new(seed, make, &policies);
        (0..world.random.usize(10..120)).for_each(|_| world.step());
        world.end();
    }
}

#[test]
fn a_standard_smf_ends_up_with_the_wanted_rules_and_no_call_loses_its_voice() {
    run(Make::Standard);
}

#[test]
fn so_does_one_with_the_ways_of_open5gs() {
    run(Make::Open5gs);
}
