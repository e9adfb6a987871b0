//! Requests that the PCF sends: in order, and one at a time for each session and kind of peer.

use arpeggio_sbi::n7_decision::SmPolicyNotification;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    Config, Decide, Pcf, ProblemDetails,
    association::{App, Association},
    journal::Effects,
    lane::Turn,
    message::to_json,
    request::Envelope,
    rules::{Changes, Snapshot},
};

/// Notifications that may wait for one session's SMF before more work on it is refused.
const BACKLOG: usize = 32;
const EMERGENCY_BACKLOG: usize = 256;

/// A POST with a JSON body. Nothing more goes to that peer about that session until it is
/// [answered](Pcf::answered).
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
    pub(crate) turn: Turn,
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

/// How a callback went, after any retries.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Delivery<'a> {
    /// The peer answered with this status and body.
    Answered(u16, &'a [u8]),
    /// It did not.
    Failed,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ToSmf {
    Update(Changes),
    Terminate,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ToAf {
    pub(crate) uri: String,
    pub(crate) body: String,
}

impl<D: Decide> Pcf<D> {
    /// Takes the outcome of a callback at `time`, and returns the callbacks that are due next.
    pub fn answered(&self, callback: Callback, delivery: Delivery, time: u64) -> Vec<Callback> {
        self.take_answer(&callback, delivery, time).callbacks
    }

    /// The same, in a form that can be repeated after it has been undone.
    #[doc(hidden)]
    pub fn take_answer(&self, callback: &Callback, delivery: Delivery, time: u64) -> Effects {
        let Some(entry) = self.table.get(callback.session) else { return Effects::default() };
        let finish = |association: &mut Association| {
            if callback.peer == Peer::Af {
                return association.to_af.finish(&callback.turn).is_some();
            }
            let sent = association.to_smf.finish(&callback.turn);
            if let (Some(ToSmf::Update(sent)), None) = (&sent, association.ended) {
                let mut envelope = Envelope { priority: callback.priority, ..Envelope::default() };
                envelope.arrival.time = time;
                association.update_was_answered(sent, delivery, &envelope);
            }
            sent.is_some()
        };
        self.change(&entry, finish, |&has_finished| has_finished).1
    }
}

impl Association {
    /// Queues whatever has changed since `before` for the SMF (TS 29.512 4.2.3.2), and returns
    /// whether anything has.
    pub(crate) fn notify_smf(&mut self, before: Snapshot, priority: Option<u8>) -> bool {
        let parts = self.changes_since(before).split();
        let has_changed = !parts.is_empty();
        parts.into_iter().for_each(|changes| self.to_smf.push(ToSmf::Update(changes), priority));
        has_changed
    }

    /// Keeps what waits for a dead SMF from growing without bound. Deletes need no check: each
    /// has had its create.
    pub(crate) fn check_backlog(&self, envelope: &Envelope) -> Result<(), ProblemDetails> {
        let waiting = self.to_smf.len().max(self.to_af.len() / 2);
        if waiting >= if envelope.emergency { EMERGENCY_BACKLOG } else { BACKLOG } {
            let detail = "this session's peers have not yet answered its earlier notifications";
            return Err(ProblemDetails::new(503, "NF_CONGESTION", detail));
        }
        Ok(())
    }

    /// Starts the next notification of each idle lane. Two lanes, so that a dead application
    /// function holds up no rule.
    pub(crate) fn due(&mut self, config: &Config, sender: u64) -> Vec<Callback> {
        let (smf, af) = (self.to_smf.start(sender), self.to_af.start(sender));
        let callback =
            |peer, uri, body, priority, turn| Callback { peer, uri, body, priority, session: self.id, turn };
        let smf = smf.zip(self.to_smf.first()).map(|(turn, (notice, priority))| {
            let (path, body) = match notice {
                ToSmf::Update(changes) => (
                    "update",
                    to_json(&SmPolicyNotification {
                        resource_uri: &self.uri,
                        sm_policy_decision: self.write(changes, &config.rules),
                    }),
                ),
                // TS 29.512 4.2.3.3
                ToSmf::Terminate => {
                    ("terminate", to_json(&json!({"resourceUri": self.uri, "cause": "UNSPECIFIED"})))
                }
            };
            callback(Peer::Smf, below(&self.notification_uri, path), body, *priority, turn)
        });
        let af = af.zip(self.to_af.first()).map(|(turn, (notice, priority))| {
            callback(Peer::Af, notice.uri.clone(), notice.body.clone().into(), *priority, turn)
        });
        smf.into_iter().chain(af).collect()
    }

    /// Frees each lane whose sender is gone, and returns whether there was one.
    pub(crate) fn release_lanes(&mut self, own: u64, is_live: impl Fn(u64) -> bool) -> bool {
        self.to_smf.release(own, &is_live) | self.to_af.release(own, &is_live)
    }
}

impl ToAf {
    /// TS 29.514 4.2.5.3
    pub(crate) fn terminate(app: &App, cause: &str) -> Self {
        let uri = below(app.read().notif_uri.as_deref().unwrap_or_default(), "terminate");
        Self { uri, body: json!({"termCause": cause, "resUri": app.uri}).to_string() }
    }
}

/// `uri` with one more segment in its path.
pub(crate) fn below(uri: &str, segment: &str) -> String {
    let (path, query) = uri.split_at(uri.find('?').unwrap_or(uri.len()));
    format!("{}/{segment}{query}", path.trim_end_matches('/'))
}
