//! The clock, and the calls that are under way.

mod arrivals;
mod callers;
mod ims;
mod sessions;

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap},
    net::Ipv4Addr,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use arpeggio_engine::{DecidedBy, Decision, Engine, Policy, model::*};
use arpeggio_pcf::{Callback, Decide, Message, Pcf, Reply};

use self::callers::{Caller, Source};
use crate::{
    Results, Scenario, Time,
    amf::{Amf, UeContext},
    cell::Cell,
    in_seconds,
    scenario::Kind,
    seconds, smf,
    stats::{Party, Rung},
    ue::{Input, Ue},
};

/// The policies of a run.
pub struct Policies {
    /// The one that it begins with.
    pub first: Policy,
    /// How the results name it.
    pub name: String,
    /// For each of the scenario's changes, the policy that it swaps in. With fewer, the rest swap
    /// nothing.
    pub swaps: Vec<Option<Policy>>,
}

struct World<'a> {
    scenario: &'a Scenario,
    now: Time,
    /// Earliest first, and in the order of scheduling among equals.
    queue: BinaryHeap<Reverse<(Time, u64)>>,
    events: HashMap<u64, Event>,
    scheduled: u64,
    sources: Vec<Source>,
    calls: HashMap<u64, Call>,
    last_call: u64,
    /// The one that the ladder diagram shows.
    traced: Option<u64>,
    amf: Amf,
    cell: Cell,
    pcf: Pcf<Counting>,
    home: Plmn,
    emergency_dnn: String,
    results: Results,
}

enum Event {
    Arrival(usize),
    Redial(Caller),
    Change(usize),
    Callback(Callback),
    Call(u64, Step),
}

/// What happens next in a call. A number is that of the SIP transaction that it belongs to.
#[derive(Clone, Copy)]
enum Step {
    Ue(Input),
    Sip(u32, Input),
    AtAmf,
    AtSmf,
    Register(u32, usize),
    Invite(u32, usize),
    Authorise,
    Answer(u32),
    HangUp(u32),
    UeRequest,
    PsapCallback,
    Inactivity(u32),
}

/// A UE, from dialling to the end of its PDU session.
struct Call {
    caller: Caller,
    /// An emergency call's session may go on to carry the PSAP's callback.
    kind: Kind,
    stage: Stage,
    dialled: Time,
    ue: Option<Ue>,
    transaction: u32,
    at_amf: UeContext,
    at_smf: smf::Session,
    /// The paths of its resources at the PCF.
    policy: Option<String>,
    registration: Option<String>,
    service: Option<String>,
    /// What the PCF has asked for with a rejection.
    retry_after: Option<u32>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    SettingUp,
    /// It has its voice flow, and the answer is on its way.
    Admitted,
    Connected,
    Over,
}

/// The engine, and how often the policy did not decide.
struct Counting(Engine, AtomicU64);

/// Runs a scenario. `progress` is told now and then how much of it is done, from 0 to 1.
pub fn run(
    scenario: &Scenario,
    policies: Policies,
    config: arpeggio_pcf::Config,
    mut progress: impl FnMut(f64),
) -> Results {
    let network = policies.first.config().network.clone();
    let mut world = World {
        scenario,
        now: 0,
        queue: BinaryHeap::new(),
        events: HashMap::new(),
        scheduled: 0,
        sources: Source::all(scenario),
        calls: HashMap::new(),
        last_call: 0,
        traced: None,
        amf: Amf { smfs: [("emergency", "SMF")].into(), emergency_dnn: Some("emergency"), ..Amf::default() },
        cell: Cell::new(scenario.cell.voice_flows),
        home: network.home_plmns.first().copied().unwrap_or(Plmn::TEST),
        emergency_dnn: network.emergency_dnns.first().cloned().unwrap_or_default(),
        pcf: Pcf::new(Counting(Engine::new(policies.first), 0.into()), network, config),
        results: Results::new(scenario, policies.name),
    };
    world.set_switches(&scenario.switches);
    for (index, change) in scenario.changes.iter().enumerate() {
        world.schedule(seconds(change.at_s), Event::Change(index));
    }
    (0..world.sources.len()).for_each(|source| world.schedule_arrival(source));

    // Arrivals stop at the end of the run, and the calls under way then play out.
    while let Some(Reverse((time, number))) = world.queue.pop() {
        world.now = time;
        match world.events.remove(&number) {
            Some(Event::Arrival(source)) => world.arrive(source),
            Some(Event::Redial(caller)) => world.dial(caller),
            Some(Event::Change(index)) => world.change(index, policies.swaps.get(index).cloned().flatten()),
            Some(Event::Callback(callback)) => world.deliver(callback),
            Some(Event::Call(id, step)) => world.step(id, step),
            None => {}
        }
        if number % 4096 == 0 {
            progress((in_seconds(time) / scenario.duration_s).min(1.0));
        }
    }
    debug_assert!(world.calls.is_empty() && world.pcf.counts() == Default::default(), "a call has leaked");
    world.results.faults = world.pcf.decider().1.load(Relaxed);
    world.results.conclude(scenario);
    world.results
}

impl World<'_> {
    fn schedule(&mut self, after: Time, event: Event) {
        self.scheduled += 1;
        self.queue.push(Reverse((self.now.saturating_add(after), self.scheduled)));
        self.events.insert(self.scheduled, event);
    }

    fn later(&mut self, after: Time, id: u64, step: Step) {
        self.schedule(after, Event::Call(id, step));
    }

    /// The one-way delays of the radio, of the core, and of the IMS.
    fn delays(&self) -> [Time; 3] {
        let delays = &self.scenario.delays;
        [delays.radio_ms, delays.core_ms, delays.ims_ms].map(|milliseconds| seconds(milliseconds / 1e3))
    }

    fn step(&mut self, id: u64, step: Step) {
        let Some(call) = self.calls.get(&id) else {
            if let Step::PsapCallback = step {
                let outcome = crate::stats::CallOutcome::Failed("the inactivity timer had ended the session");
                self.results.count(Kind::PsapCallback, outcome, self.now);
            }
            return;
        };
        match step {
            Step::Sip(number, _)
            | Step::Register(number, _)
            | Step::Invite(number, _)
            | Step::Answer(number)
            | Step::HangUp(number)
                if number != call.transaction => {}
            Step::Ue(input) | Step::Sip(_, input) => self.tell_ue(id, input),
            Step::AtAmf => self.at_amf(id),
            Step::AtSmf => self.create_session(id),
            Step::Register(_, pcscf) => self.register(id, pcscf),
            Step::Invite(_, pcscf) => self.invite(id, pcscf),
            Step::Authorise => self.authorise(id),
            Step::Answer(_) => self.answer(id),
            Step::HangUp(_) => self.hang_up(id),
            Step::UeRequest => self.forward_ue_request(id),
            Step::PsapCallback => self.call_back(id),
            Step::Inactivity(timer) => self.inactivity_expired(id, timer),
        }
    }

    fn change(&mut self, index: usize, policy: Option<Policy>) {
        let Some(change) = self.scenario.changes.get(index) else { return };
        policy.into_iter().for_each(|policy| self.pcf.decider().0.swap(policy));
        change.switches.iter().for_each(|switches| self.set_switches(switches));
        let mut after = 0;
        while let Some(step) = change.reapply.then(|| self.pcf.reapply(after, self.clock())).flatten() {
            after = step.session;
            self.send(step.callbacks);
        }
    }

    fn set_switches(&self, on: &Switches) {
        let engine = &self.pcf.decider().0;
        for name in engine.switches().iter().chain(on.iter()) {
            // Both sets hold valid names.
            let _ = engine.set_switch(name, on.contains(name));
        }
    }

    /// The time that the PCF and the policy see.
    fn clock(&self) -> u64 {
        Arrival::default().time + self.now / 1_000_000
    }

    fn post(&mut self, path: &str, body: &str, priority: Option<&str>) -> Reply {
        let mut message = Message::new("POST", path, body.as_bytes());
        (message.priority, message.api_root, message.time) = (priority, "", self.clock());
        let mut reply = self.pcf.handle(&message);
        self.send(std::mem::take(&mut reply.callbacks));
        reply
    }

    fn send(&mut self, callbacks: Vec<Callback>) {
        let [_, core, _] = self.delays();
        callbacks.into_iter().for_each(|callback| self.schedule(core, Event::Callback(callback)));
    }

    fn trace(
        &mut self,
        id: u64,
        (from, to): (Party, Party),
        clause: &'static str,
        text: impl FnOnce() -> String,
    ) {
        if self.traced == Some(id) {
            self.results.ladder.push(Rung { time: self.now, from, to, text: text(), clause });
        }
    }
}

fn address(call: u64) -> Ipv4Addr {
    // Nothing is ever sent there. It repeats long after the call that had it is over.
    Ipv4Addr::from(call as u32)
}

impl Counting {
    fn count<G>(&self, decision: Decision<G>) -> Decision<G> {
        self.1.fetch_add((decision.decided_by != DecidedBy::Policy).into(), Relaxed);
        decision
    }
}

impl Decide for Counting {
    fn session(&self, session: &Session, arrival: Arrival) -> Decision<Arp> {
        self.count(self.0.decide_session(session, arrival))
    }

    fn service(&self, session: &Session, service: &Service, arrival: Arrival) -> Decision<ServiceGrant> {
        self.count(self.0.decide_service(session, service, arrival))
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, arrival: Arrival) -> Decision<Arp> {
        self.count(self.0.decide_ue_request(session, request, arrival))
    }
}
