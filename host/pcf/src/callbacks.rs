//! Requests that the PCF sends: in order, and one at a time for each session and kind of peer.

use std::collections::VecDeque;

use arpeggio_sbi::n7_decision::SmPolicyNotification;
use serde_json::json;

use crate::{
    Config, Decide, Pcf, ProblemDetails,
    association::{App, Association},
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
}

/// Whom a callback is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer {
    /// The session's SMF.
    Smf,
    /// An application function.
    Af,
}

/// How a callback went, after any retries.
#[derive(Clone, Copy, Debug)]
pub enum Delivery<'a> {
    /// The peer answered with this status and body.
    Answered(u16, &'a [u8]),
    /// It did not.
    Failed,
}

/// The notifications for one peer. The first may be on its way.
#[derive(Debug)]
pub(crate) struct Lane<N> {
    queue: VecDeque<(N, Option<u8>)>,
    is_sending: bool,
}

#[derive(Debug)]
pub(crate) enum ToSmf {
    Update(Changes),
    Terminate,
}

#[derive(Debug)]
pub(crate) struct ToAf {
    pub(crate) uri: String,
    pub(crate) body: String,
}

impl<D: Decide> Pcf<D> {
    /// Takes the outcome of a callback at `time`, and returns the callbacks that are due next.
    pub fn answered(&self, callback: Callback, delivery: Delivery, time: u64) -> Vec<Callback> {
        let Some(entry) = self.table.get(callback.session) else { return Vec::new() };
        let ((), due) = self.change(&entry, |association| match callback.peer {
            Peer::Af => drop(association.to_af.finish()),
            Peer::Smf => {
                if let (Some(ToSmf::Update(sent)), None) = (association.to_smf.finish(), association.ended) {
                    let mut envelope = Envelope { priority: callback.priority, ..Envelope::default() };
                    envelope.arrival.time = time;
                    association.update_was_answered(&sent, delivery, &envelope);
                }
            }
        });
        due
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
        let waiting = self.to_smf.queue.len().max(self.to_af.queue.len() / 2);
        if waiting >= if envelope.emergency { EMERGENCY_BACKLOG } else { BACKLOG } {
            let detail = "this session's peers have not yet answered its earlier notifications";
            return Err(ProblemDetails::new(503, "NF_CONGESTION", detail));
        }
        Ok(())
    }

    /// Starts the next notification of each idle lane. Two lanes, so that a dead application
    /// function holds up no rule.
    pub(crate) fn due(&mut self, config: &Config) -> Vec<Callback> {
        let (smf_is_due, af_is_due) = (self.to_smf.start(), self.to_af.start());
        let callback = |peer, uri, body, priority| Callback { peer, uri, body, priority, session: self.id };
        let smf = self.to_smf.queue.front().filter(|_| smf_is_due).map(|(notice, priority)| {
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
            callback(Peer::Smf, below(&self.notification_uri, path), body, *priority)
        });
        let af = self.to_af.queue.front().filter(|_| af_is_due);
        let af = af.map(|(notice, priority)| {
            callback(Peer::Af, notice.uri.clone(), notice.body.clone().into(), *priority)
        });
        smf.into_iter().chain(af).collect()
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

impl<N> Lane<N> {
    pub(crate) fn push(&mut self, notice: N, priority: Option<u8>) {
        self.queue.push_back((notice, priority));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(crate) fn drop_waiting(&mut self) {
        self.queue.truncate(self.is_sending.into());
    }

    /// Lets `keep` edit each notification that has not been sent, or drop it.
    pub(crate) fn retain_waiting(&mut self, mut keep: impl FnMut(&mut N) -> bool) {
        let mut is_sent = self.is_sending;
        self.queue.retain_mut(|(notice, _)| std::mem::take(&mut is_sent) || keep(notice));
    }

    fn start(&mut self) -> bool {
        let starts = !self.is_sending && !self.is_empty();
        self.is_sending |= starts;
        starts
    }

    fn finish(&mut self) -> Option<N> {
        let sent = std::mem::take(&mut self.is_sending).then(|| self.queue.pop_front()).flatten();
        if self.is_empty() {
            self.queue = VecDeque::new();
        }
        sent.map(|(notice, _)| notice)
    }
}

impl<N> Default for Lane<N> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), is_sending: false }
    }
}
