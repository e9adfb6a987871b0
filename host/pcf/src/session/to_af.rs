//! What application functions have still to hear. These are events, so they do queue: each
//! service's in order, and apart from every other's.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{App, Class, Events, RequestContext, SendQueue, Turn, is_default};

/// In place of a service, for what the BSF has to hear.
pub(crate) const BSF: u64 = u64::MAX;

/// For one service.
const MAX_REPORTS: usize = 8;
/// For one session. There are so many only if services keep being displaced while their
/// application function is dead.
const MAX_NOTICES: usize = 1024;
/// How long an application function is tried, in seconds. Kamailio, for one, cannot be reached.
const REPORT_PATIENCE: u64 = 60;
const TERMINATION_PATIENCE: u64 = 600;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct ToAf(Vec<AfNotification>);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct AfNotification {
    pub(crate) app: u64,
    pub(crate) uri: String,
    pub(crate) body: String,
    pub(crate) priority: Option<u8>,
    pub(crate) emergency: bool,
    pub(crate) is_termination: bool,
    /// Its events, if it says nothing but how the session stands.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) state: Option<Events>,
    /// When it came about, in seconds since 1970.
    pub(crate) since: u64,
    #[serde(rename = "lane")]
    pub(crate) queue: SendQueue,
}

impl ToAf {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.0.len() >= MAX_NOTICES
    }

    /// TS 29.514 4.2.5.3
    pub(crate) fn terminate(&mut self, app: &App, cause: &str, request_context: &RequestContext) {
        let Some(uri) = app.read().notif_uri.map(|uri| below(&uri, "terminate")) else { return };
        let body = json!({"termCause": cause, "resUri": app.uri}).to_string();
        self.push(AfNotification {
            is_termination: true,
            ..AfNotification::new(app, uri, body, request_context)
        });
    }

    /// It replaces one that it repeats or outdates. When there are too many, the oldest report goes.
    pub(crate) fn push(&mut self, new: AfNotification) {
        let waits =
            |notification: &AfNotification| notification.app == new.app && notification.queue.turn.is_none();
        self.0.retain(|old| {
            !(waits(old) && (old.body == new.body || new.state.is_some() && old.state == new.state))
        });
        let is_report = |notification: &AfNotification| waits(notification) && !notification.is_termination;
        if self.0.iter().filter(|old| is_report(old)).count() >= MAX_REPORTS {
            self.0.extract_if(.., |old| is_report(old)).next();
        }
        self.0.push(new);
    }

    /// For a service that its application function has deleted.
    pub(crate) fn forget(&mut self, app: u64) {
        self.0.retain(|notification| notification.app != app);
    }

    /// The application session whose notification this try carries.
    pub(crate) fn app_of(&self, turn: Turn) -> Option<u64> {
        self.0
            .iter()
            .find(|notification| notification.queue.turn == Some(turn))
            .map(|notification| notification.app)
    }

    /// Sends an application session's notifications to a `new` URI in place of the `old`.
    pub(crate) fn readdress(&mut self, app: u64, old: &str, new: &str) {
        for notification in self.0.iter_mut().filter(|notification| notification.app == app) {
            let segment = if notification.is_termination { "terminate" } else { "notify" };
            if notification.uri == below(old, segment) {
                notification.uri = below(new, segment);
            }
        }
    }

    /// The next of each service.
    pub(crate) fn firsts(&self) -> impl Iterator<Item = &AfNotification> {
        let mut seen = std::collections::BTreeSet::new();
        self.0.iter().filter(move |notification| seen.insert(notification.app))
    }

    pub(crate) fn firsts_mut(&mut self) -> impl Iterator<Item = &mut AfNotification> {
        let mut seen = std::collections::BTreeSet::new();
        self.0.iter_mut().filter(move |notification| seen.insert(notification.app))
    }

    /// Returns whether the try was still awaited. One that has failed comes with the seconds that
    /// its peer has asked for.
    pub(crate) fn answered(&mut self, turn: Turn, failure: Option<u32>, now: u64) -> bool {
        let mut was_awaited = false;
        self.0.retain_mut(|notification| {
            if notification.queue.turn.take_if(|own| *own == turn).is_none() {
                return true;
            }
            was_awaited = true;
            notification.queue.back_off(turn, now, failure.unwrap_or(0));
            failure.is_some() && !notification.is_outdated(now / 1000)
        });
        self.0.shrink_to_fit();
        was_awaited
    }

    /// Gives up on what has waited too long for a peer that is down. Returns whether there was any.
    pub(crate) fn give_up(&mut self, time: u64) -> bool {
        self.0.extract_if(.., |notification| notification.is_outdated(time)).count() > 0
    }
}

impl AfNotification {
    pub(crate) fn new(app: &App, uri: String, body: String, request_context: &RequestContext) -> Self {
        let priority = app.class.priority(request_context.callback_priority(app.priority));
        let emergency = app.class == Class::Emergency;
        Self {
            app: app.id,
            uri,
            body,
            priority,
            emergency,
            since: request_context.arrival.time,
            ..Self::default()
        }
    }

    /// Returns the HTTP method. Only the BSF is sent anything but a POST.
    pub(crate) fn method(&self) -> &'static str {
        if !self.body.is_empty() {
            "POST"
        } else if self.is_termination {
            "DELETE"
        } else {
            "GET"
        }
    }

    fn is_outdated(&self, time: u64) -> bool {
        time.saturating_sub(self.since)
            > if self.is_termination { TERMINATION_PATIENCE } else { REPORT_PATIENCE }
    }
}

/// `uri` with one more segment in its path.
pub(crate) fn below(uri: &str, segment: &str) -> String {
    let (path, query) = uri.split_at(uri.find('?').unwrap_or(uri.len()));
    format!("{}/{segment}{query}", path.trim_end_matches('/'))
}

/// `uri` without the last segment of its path, if that is `segment`.
pub(crate) fn above(uri: &str, segment: &str) -> Option<String> {
    let (path, query) = uri.split_at(uri.find('?').unwrap_or(uri.len()));
    Some(format!("{}{query}", path.strip_suffix(segment)?.strip_suffix('/')?))
}
