//! The clock and the network, and the choice of what happens next.

use std::{collections::BTreeMap, fmt::Display};

use arpeggio_pcf::{Callback, Config, Delivery, Peer};
use fastrand::Rng;
use serde_json::Value;

use super::{
    bsf::Bsf,
    invariants::History,
    node::{NOW, Node, Policies, Response, seconds},
    pcscf::{Call, PCSCF},
    smf::{PduSession, Smf, Subscriber},
};

const START_MS: u64 = 1_000_000;
/// Longer than the PCF's longest pause between two tries.
const QUIET_MS: u64 = 30_000;

pub(super) struct World<'a> {
    pub(super) random: Rng,
    pub(super) node: Node<'a>,
    /// Whether `emergency.destinations` is set.
    pub(super) confines: bool,
    pub(super) subscribers: Vec<Subscriber>,
    pub(super) smfs: Vec<Smf>,
    /// Every PDU session and call that there has been. Each is known by its place here.
    pub(super) sessions: Vec<PduSession>,
    pub(super) calls: Vec<Call>,
    pub(super) bsf: Option<Bsf>,
    pub(super) history: History,
    /// What is to happen, by its time and then in the order in which it was planned.
    agenda: BTreeMap<(u64, u64), Event>,
    planned: u64,
}

pub(super) enum Event {
    /// A callback reaches its peer. An SMF had sent so many updates when it left.
    Arrives { callback: Callback, updates_before: usize },
    /// The outcome of a callback reaches the PCF.
    Returns { callback: Callback, updates_before: usize, outcome: Outcome },
    /// The AMF has answered an SMF's question about this session's location.
    Located(usize),
    /// An SMF gets round to deleting a session that it has released.
    Deletes(usize),
    /// The P-CSCF acts on a request to terminate this call.
    HangsUp(usize),
}

/// What the way to a peer does to callbacks for a while.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Link {
    Up,
    Down,
    /// A proxy answers 503.
    Busy,
    LosesRequests,
    LosesAnswers,
}

/// How a callback has ended.
pub(super) struct Outcome {
    pub(super) end: End,
    /// Where a 308 has sent it on the way.
    pub(super) moved_to: Option<String>,
}

pub(super) enum End {
    Unsent,
    Unanswered,
    Answered(u16, String),
}

impl Link {
    pub(super) fn draw(random: &mut Rng) -> Self {
        use Link::*;
        random.choice([Up, Up, Up, Up, Down, Busy, LosesRequests, LosesAnswers]).unwrap()
    }

    /// Has the `peer` act on a callback, if that reaches it.
    pub(super) fn carry(self, peer: impl FnOnce() -> End) -> End {
        match self {
            Self::Up => peer(),
            Self::Down => End::Unsent,
            Self::Busy => End::bare(503),
            Self::LosesRequests => End::Unanswered,
            Self::LosesAnswers => {
                peer();
                End::Unanswered
            }
        }
    }
}

impl End {
    pub(super) fn bare(status: u16) -> Self {
        Self::Answered(status, String::new())
    }

    pub(super) fn json(status: u16, body: Value) -> Self {
        Self::Answered(status, body.to_string())
    }
}

impl From<End> for Outcome {
    fn from(end: End) -> Self {
        Self { end, moved_to: None }
    }
}

impl<'a> World<'a> {
    pub(super) fn new(seed: u64, policies: &'a Policies) -> Self {
        NOW.set(START_MS);
        let mut random = Rng::with_seed(seed);
        let smfs = vec![Smf::draw(&mut random, 0), Smf::draw(&mut random, 1)];
        let bsf = Bsf::draw(&mut random);
        let confines = random.bool();

        let mut config = Config::default();
        if confines {
            config.destinations = vec![PCSCF.to_owned()].try_into().unwrap();
        }
        config.bsf = bsf.as_ref().map(|_| "http://127.0.0.15:7777".into());
        let setting = format!(
            "seed {seed}: SMFs {:?} and {:?}, BSF {:?}, confined: {confines}",
            smfs[0].dialect,
            smfs[1].dialect,
            bsf.as_ref().map(|bsf| bsf.model.dialect)
        );
        Self {
            random,
            node: Node::start(policies, config),
            confines,
            subscribers: (1..=3).map(Subscriber::new).collect(),
            smfs,
            sessions: Vec::new(),
            calls: Vec::new(),
            bsf,
            history: History::new(seed, setting),
            agenda: BTreeMap::new(),
            planned: 0,
        }
    }

    pub(super) fn run(mut self) -> History {
        // Some seeds leave out a kind of step, so that the others go deeper.
        let mut weights = [6, 2, 1, 1, 3, 6, 10, 2, 2, 1, 1, 3, 12];
        for weight in &mut weights[1..] {
            if self.random.u8(..5) == 0 {
                *weight = 0;
            }
        }
        let steps = weights.iter().enumerate().flat_map(|(step, &weight)| std::iter::repeat_n(step, weight));
        let steps: Vec<usize> = steps.collect();

        self.establish();
        // A fault that lasts from the start meets many more rules.
        if self.random.bool() {
            self.change_faults();
        }
        for _ in 0..self.random.usize(10..90) {
            match *self.random.choice(&steps).unwrap() {
                0 => self.establish(),
                1 => self.release(),
                2 => self.disturb_smf(),
                3 => self.change_address(),
                4 => self.move_subscriber(),
                5 => self.call(),
                6 => self.patch(),
                7 => self.ask_for_location(),
                8 => self.end_some_call(),
                9 => self.swap(),
                10 => self.restart(),
                11 => self.change_faults(),
                _ => {
                    let longest = self.random.choice([10, 200, 1500]).unwrap();
                    let ms = self.random.u64(..longest);
                    self.pass(ms);
                }
            }
        }
        self.become_quiet();
        self.check_when_quiet();
        self.history
    }

    pub(super) fn note(&mut self, line: impl Display) {
        self.history.trace.push(format!("{:>6} {line}", NOW.get() - START_MS));
    }

    pub(super) fn plan(&mut self, in_ms: u64, event: Event) {
        self.planned += 1;
        self.agenda.insert((NOW.get() + in_ms, self.planned), event);
    }

    /// Sends the PCF a request, and has its answer at once.
    pub(super) fn request(&mut self, method: &str, path: &str, body: &Value) -> Response {
        let (response, callbacks) = self.node.request(method, path, body);
        self.send(callbacks);
        response
    }

    fn send(&mut self, callbacks: Vec<Callback>) {
        self.node.save();
        for callback in callbacks {
            let updates_before =
                self.addressee(&callback).map_or(0, |session| self.sessions[session].updates);
            let latency = self.latency();
            self.plan(latency, Event::Arrives { callback, updates_before });
        }
    }

    /// Now and then a message is slow enough to be overtaken.
    fn latency(&mut self) -> u64 {
        let longest = self.random.choice([3, 3, 3, 60, 400]).unwrap();
        self.random.u64(1..longest)
    }

    fn swap(&mut self) {
        let reapplies = self.random.bool();
        self.note(format_args!("the policy is swapped, reapplied: {reapplies}"));
        let callbacks = self.node.swap(reapplies);
        self.send(callbacks);
    }

    /// A callback that was on its way may still arrive, but nobody takes its answer.
    fn restart(&mut self) {
        self.note("the PCF restarts");
        self.bsf_answers_are_lost();
        for (time, event) in std::mem::take(&mut self.agenda) {
            match event {
                Event::Arrives { mut callback, .. } if self.random.bool() => drop(self.arrive(&mut callback)),
                Event::Arrives { .. } | Event::Returns { .. } => {}
                event => drop(self.agenda.insert(time, event)),
            }
        }
        let callbacks = self.node.restart();
        self.send(callbacks);
    }

    fn change_faults(&mut self) {
        let peer = self.random.usize(..=self.smfs.len());
        let line = match (self.smfs.get_mut(peer), &mut self.bsf) {
            (Some(smf), _) => {
                smf.change_faults(&mut self.random);
                format!("SMF {peer}: link {:?}, {:?}", smf.link, smf.fault)
            }
            (None, Some(bsf)) => {
                bsf.change_faults(&mut self.random);
                format!("BSF: link {:?}", bsf.link)
            }
            (None, None) => return,
        };
        self.note(line);
    }

    fn pass(&mut self, ms: u64) {
        let end = NOW.get() + ms;
        loop {
            self.send(self.node.pcf.due(seconds()));
            let timer = self.node.pcf.wait_ms(seconds(), false).map(|ms| NOW.get() + ms.max(1));
            let next = self.agenda.keys().next().map(|&(time, _)| time);
            let Some(time) = timer.into_iter().chain(next).min().filter(|&time| time <= end) else { break };
            NOW.set(time);
            if next == Some(time) {
                let (_, event) = self.agenda.pop_first().unwrap();
                self.happen(event);
            }
        }
        NOW.set(end);
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Arrives { mut callback, updates_before } => {
                let outcome = self.arrive(&mut callback);
                let latency = self.latency();
                self.plan(latency, Event::Returns { callback, updates_before, outcome });
            }
            Event::Returns { mut callback, updates_before, outcome } => {
                if callback.peer == Peer::Smf {
                    self.smf_answer_is_taken(&callback, &outcome, updates_before);
                }
                if let Some(uri) = &outcome.moved_to {
                    callback.redirected(uri);
                }
                let delivery = match &outcome.end {
                    End::Unsent => Delivery::Unsent,
                    End::Unanswered => Delivery::Failed,
                    End::Answered(status, body) => Delivery::Answered(*status, body.as_bytes()),
                };
                self.send(self.node.pcf.answered(callback, delivery, seconds()));
            }
            Event::Located(session) => self.report_location(session),
            Event::Deletes(session) => self.delete_session(session),
            Event::HangsUp(call) => self.hang_up(call),
        }
    }

    fn arrive(&mut self, callback: &mut Callback) -> Outcome {
        match callback.peer {
            Peer::Smf => self.notify_smf(callback),
            Peer::Bsf => self.ask_bsf(callback).into(),
            _ => self.notify_pcscf(callback).into(),
        }
    }

    /// Ends every fault, and waits until the PCF has had time for all that it has to do.
    fn become_quiet(&mut self) {
        self.note("all faults end");
        for smf in &mut self.smfs {
            smf.end_faults();
        }
        if let Some(bsf) = &mut self.bsf {
            bsf.link = Link::Up;
        }
        self.pass(QUIET_MS);
        // A session that its SMF has forgotten is asked about after six hours, in a walk of one.
        if self.sessions.iter().any(|session| session.is_forgotten()) {
            for _ in 0..9 {
                if self.node.pcf.undelivered() != (0, 0) {
                    return;
                }
                NOW.set(NOW.get() + 3_600_000);
                self.pass(QUIET_MS);
            }
        }
    }
}
