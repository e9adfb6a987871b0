//! Requests that the PCF sends.
//!
//! Nothing is queued for an SMF. A session knows what the SMF should have and what it has
//! confirmed, and each notification is cut from the difference when it is about to go.

mod af;
mod answer;
mod lane;
mod reports;
mod schedule;
mod smf;
mod steps;

use std::sync::{
    Arc, Weak,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use arpeggio_sbi::n7_decision::SmPolicyNotification;
use serde::{Deserialize, Serialize};
use serde_json::json;

pub(crate) use self::{
    af::Notice,
    schedule::{Duty, Schedule},
};
use self::{
    af::ToAf,
    lane::Lane,
    smf::{Step, ToSmf},
};
use crate::{
    Config, Decide, Pcf,
    association::Association,
    journal::Effects,
    message::to_json,
    request::{Class, EMERGENCY_PRIORITY},
};

/// A POST with a JSON body. Nothing more goes to that peer about that session, or that service,
/// until it is [answered](Pcf::answered).
#[derive(Debug)]
#[non_exhaustive]
pub struct Callback {
    /// Whom it is for.
    pub peer: Peer,
    /// Where to send it.
    pub uri: String,
    /// JSON.
    pub body: Vec<u8>,
    /// For the `3gpp-Sbi-Message-Priority` header.
    pub priority: Option<u8>,
    /// The id of the PDU session that it is about.
    pub session: u64,
    /// Whether it is about an emergency, and so should wait behind no other.
    pub emergency: bool,
    turn: Turn,
    /// What it tells an SMF.
    step: Option<Box<Step>>,
    /// Shows that somebody still has it in hand.
    _courier: Arc<()>,
}

/// Whom a callback is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Peer {
    /// The session's SMF.
    Smf,
    /// An application function.
    Af,
}

/// How one try of a callback went.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Delivery<'a> {
    /// The peer answered with this status and body.
    Answered(u16, &'a [u8]),
    /// It did not, but may have acted on it.
    Failed,
    /// It never left, as when there is no connection.
    Unsent,
    /// The peer answered with this error status, and a `Retry-After` of this many seconds.
    Postponed(u16, u32),
}

/// What a session still has to tell its peers.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Outbox {
    pub(crate) smf: ToSmf,
    #[serde(skip_serializing_if = "ToAf::is_empty")]
    pub(crate) af: ToAf,
    #[serde(skip)]
    pub(crate) couriers: Vec<(Turn, Weak<()>)>,
}

/// One try: the replica that makes it, and a number that this replica uses once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Turn(u64, u64);

/// What all sessions of a PCF send by.
#[derive(Debug, Default)]
pub(crate) struct Post {
    pub(crate) pace: Option<Pace>,
    turns: AtomicU64,
}

/// For a server that has a timer, and asks for [what is due](Pcf::next_due).
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Between an SMF's answer and that session's next notification.
    pub gap_ms: u64,
    /// Milliseconds since 1970. It must not run backwards.
    pub clock: fn() -> u64,
}

/// The circumstances of one look into a session's outbox.
pub(crate) struct Round<'a> {
    post: &'a Post,
    replica: u64,
    schedule: &'a Schedule,
    config: &'a Config,
    /// In milliseconds.
    pub(crate) now: u64,
    /// Without a timer, a request is the only chance to try again.
    is_last_chance: bool,
}

impl<D: Decide> Pcf<D> {
    /// Takes the outcome of a callback at `time`, and returns the callbacks that are due next.
    ///
    /// One that was not accepted is [due](Pcf::due) again later, with whatever holds then.
    pub fn answered(&self, callback: Callback, delivery: Delivery, time: u64) -> Vec<Callback> {
        self.take_answer(&callback, delivery, time).callbacks
    }

    /// The callbacks whose time has come: further tries, and questions about sessions that an SMF
    /// may have forgotten. Call it every second. Otherwise further tries go with later replies.
    pub fn due(&self, time: u64) -> Vec<Callback> {
        let retries = std::iter::from_fn(|| self.next_due(time, false)).take(1024);
        self.tidy(time).into_iter().chain(retries).flat_map(|effects| effects.callbacks).collect()
    }

    pub(crate) fn round(&self, time: u64, is_request: bool) -> Round<'_> {
        Round {
            post: &self.post,
            replica: self.table.replica,
            schedule: &self.table.schedule,
            config: &self.config,
            now: self.post.pace.map_or(time.saturating_mul(1000), |pace| (pace.clock)()),
            is_last_chance: is_request && self.post.pace.is_none(),
        }
    }
}

#[doc(hidden)]
impl<D: Decide> Pcf<D> {
    /// Makes it leave gaps, and hold back what a peer cannot take now.
    #[must_use]
    pub fn paced(mut self, pace: Pace) -> Self {
        self.post.pace = Some(pace);
        self
    }

    /// [`Pcf::answered`], in a form that can be repeated after it has been undone.
    pub fn take_answer(&self, callback: &Callback, delivery: Delivery, time: u64) -> Effects {
        let round = self.round(time, false);
        self.table.schedule.note(callback, delivery, round.now);
        let Some(entry) = self.table.get(callback.session) else { return Effects::default() };
        let finish = |association: &mut Association| match &callback.step {
            Some(step) => association.smf_answered(callback, step, delivery, &round),
            None => association.outbox.af.answered(callback.turn, delivery, round.now),
        };
        self.change(&entry, &round, finish, |&has_changed| has_changed).1
    }

    /// Starts the callbacks of the next session that has waited long enough.
    pub fn next_due(&self, time: u64, only_emergencies: bool) -> Option<Effects> {
        let round = self.round(time, false);
        let entry = self.table.get(self.table.schedule.next(round.now, only_emergencies)?)?;
        Some(self.change(&entry, &round, |_| (), |()| true).1)
    }

    /// In how many milliseconds [`Pcf::next_due`] has something, as things stand.
    pub fn wait_ms(&self, time: u64, only_emergencies: bool) -> Option<u64> {
        let now = self.round(time, false).now;
        Some(self.table.schedule.next_time(only_emergencies)?.saturating_sub(now))
    }

    /// Whether something has begun to wait since the last call, so that a timer may be too late.
    pub fn has_new_waits(&self) -> bool {
        self.table.schedule.take_news()
    }

    /// How many callbacks wait or are on their way: about emergencies, and others.
    pub fn undelivered(&self) -> (usize, usize) {
        self.table.schedule.len()
    }
}

impl Round<'_> {
    pub(crate) fn seconds(&self) -> u64 {
        self.now / 1000
    }

    fn gap(&self) -> u64 {
        self.post.pace.map_or(0, |pace| pace.gap_ms)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.config.rules.smf_capacity.get().into()
    }

    /// A turn for a lane that waits, if its time has come and its peer can take it.
    fn start(&self, lane: &mut Lane, uri: &str, emergency: bool) -> Option<Turn> {
        if lane.turn.is_some() {
            return None;
        }
        lane.keep(self.replica, self.now, self.gap());
        let may_go = self.is_last_chance
            || lane.due(emergency) <= self.now
                && (self.schedule.admit(uri, emergency, self.now) || self.post.pace.is_none());
        may_go.then(|| *lane.turn.insert(Turn(self.replica, self.post.turns.fetch_add(1, Relaxed))))
    }
}

impl Association {
    /// Starts whatever may go now. The rest is found by [`Association::duties`].
    pub(crate) fn dispatch(&mut self, round: &Round) -> Vec<Callback> {
        let (session, emergency) = (self.id, self.class() == Class::Emergency);
        let mut couriers = std::mem::take(&mut self.outbox.couriers);
        couriers.retain(|(_, courier)| courier.strong_count() > 0);
        let mut callback = |peer, uri, body, priority: Option<u8>, emergency: bool, turn, step| {
            let (courier, priority) = (Arc::new(()), priority.or(emergency.then_some(EMERGENCY_PRIORITY)));
            couriers.push((turn, Arc::downgrade(&courier)));
            Callback { peer, uri, body, priority, session, emergency, turn, step, _courier: courier }
        };

        let mut callbacks = Vec::new();
        if let Some((turn, step, priority)) = self.start_step(round) {
            let (uri, body) = self.write_step(&step, round.config);
            callbacks.push(callback(Peer::Smf, uri, body, priority, emergency, turn, Some(step.into())));
        }
        for notice in self.outbox.af.firsts_mut() {
            let Notice { lane, uri, body, priority, emergency, .. } = notice;
            if let Some(turn) = round.start(lane, uri, *emergency) {
                callbacks.push(callback(
                    Peer::Af,
                    uri.clone(),
                    body.clone().into(),
                    *priority,
                    *emergency,
                    turn,
                    None,
                ));
            }
        }
        couriers.shrink_to_fit();
        self.outbox.couriers = couriers;
        callbacks
    }

    fn write_step(&self, step: &Step, config: &Config) -> (String, Vec<u8>) {
        let mut decision = match step {
            Step::Update(changes) => self.write(changes, &config.rules),
            Step::Question => self.write_question(),
            // TS 29.512 4.2.3.3
            Step::Terminate => {
                let body = json!({"resourceUri": self.uri, "cause": "UNSPECIFIED"});
                return (below(&self.notification_uri, "terminate"), to_json(&body));
            }
        };
        // Open5GS takes a notification without rules for the one before it.
        if let Step::Update(changes) = step {
            decision.pcc_rules.extend(changes.lost.iter().map(|rule| (self.rule_id(rule.number), None)));
        }
        // TS 29.512 4.2.3.2
        let body = SmPolicyNotification { resource_uri: &self.uri, sm_policy_decision: decision };
        (below(&self.notification_uri, "update"), to_json(&body))
    }

    /// Its callbacks that wait or are on their way.
    pub(crate) fn duties(&self) -> Vec<Duty> {
        let smf = self
            .outbox
            .smf
            .busy_lane()
            .map(|lane| Duty::new(lane, &self.notification_uri, self.class() == Class::Emergency, 0));
        let af = self.outbox.af.firsts().map(|it| Duty::new(&it.lane, &it.uri, it.emergency, it.app));
        smf.into_iter().chain(af).collect()
    }

    /// Whether a try has lost its courier, or a lane its replica.
    pub(crate) fn is_abandoned(&self, own: u64, is_live: impl Fn(u64) -> bool) -> bool {
        let lanes = self.outbox.smf.busy_lane().into_iter().chain(self.outbox.af.firsts().map(|it| &it.lane));
        lanes.into_iter().any(|lane| is_orphan(lane, &self.outbox.couriers, own, &is_live))
    }

    /// Counts each try that nobody will report on as one without an answer.
    pub(crate) fn take_over(&mut self, round: &Round, is_live: impl Fn(u64) -> bool) {
        let Outbox { smf, af, couriers } = &mut self.outbox;
        let is_orphan = |lane: &Lane| is_orphan(lane, couriers, round.replica, &is_live);
        if smf.busy_lane().is_some_and(is_orphan) {
            smf.give_up_try(round);
        }
        af.firsts_mut().filter(|notice| is_orphan(&notice.lane)).for_each(|notice| notice.lane.turn = None);
    }
}

fn is_orphan(lane: &Lane, couriers: &[(Turn, Weak<()>)], own: u64, is_live: impl Fn(u64) -> bool) -> bool {
    let is_in_hand =
        |turn| couriers.iter().any(|(held, courier)| *held == turn && courier.strong_count() > 0);
    if lane.keeper == own { lane.turn.is_some_and(|turn| !is_in_hand(turn)) } else { !is_live(lane.keeper) }
}

/// `uri` with one more segment in its path.
pub(crate) fn below(uri: &str, segment: &str) -> String {
    let (path, query) = uri.split_at(uri.find('?').unwrap_or(uri.len()));
    format!("{}/{segment}{query}", path.trim_end_matches('/'))
}
