//! Keeps sessions, switches and policies beyond the life of the process.
//!
//! Every replica has everything in memory. One thread, the keeper, exchanges batches of changes
//! with the store, and requests wait here for it.

mod backend;
mod file;
mod keeper;
mod named;
mod redis;
mod url;

use std::{sync::Arc, time::Duration};

use parking_lot::{Condvar, Mutex};
use tokio::{sync::Notify, time::Instant};

pub(crate) use self::keeper::start;
pub use self::url::Url;
use self::{backend::Replicas, named::Named};
use crate::config;

/// How long a slow exchange stays in view, so that a scrape can see it.
const SLOW_FOR: Duration = Duration::from_secs(5);

pub(crate) struct Store {
    url: Url,
    /// Tells this run from every other.
    pub(crate) replica: u64,
    timeout: Duration,
    named: Mutex<Named>,
    /// Another replica, or an earlier run, has stored a policy.
    pub(crate) has_policy: Notify,
    state: Mutex<State>,
    has_work: Condvar,
    has_exchanged: Notify,
}

#[derive(Default)]
struct State {
    /// The number of exchanges so far, and that of the last which brought us up to date.
    begun: u64,
    current: u64,
    busy_since: Option<Instant>,
    was_slow: Option<Instant>,
    /// Why the last exchange failed.
    failure: Option<Arc<str>>,
    /// Everything is being read, as at start.
    is_reading: bool,
    is_full: bool,
    unreadable: usize,
    replicas: Replicas,
    is_wanted: bool,
    is_closing: bool,
    is_closed: bool,
}

/// How long a request waits for the store.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    since: Instant,
    is_short: bool,
}

impl Patience {
    pub(crate) fn from_now() -> Self {
        Self { since: Instant::now(), is_short: false }
    }

    /// For an emergency: it gives up as soon as the store counts as slow.
    pub(crate) fn short_if(self, is_short: bool) -> Self {
        Self { is_short, ..self }
    }
}

impl Store {
    pub(crate) fn new(config: &config::Store) -> Self {
        Self {
            url: config.url.clone(),
            replica: crate::random(),
            timeout: Duration::from_millis(config.timeout_ms.get().into()),
            named: Mutex::default(),
            has_policy: Notify::new(),
            state: Mutex::new(State { is_reading: config.url != Url::Memory, ..State::default() }),
            has_work: Condvar::new(),
            has_exchanged: Notify::new(),
        }
    }

    /// Whether there is a store at all.
    pub(crate) fn exists(&self) -> bool {
        self.url != Url::Memory
    }

    /// Waits until memory has all that any replica has acknowledged. `false` if the store is out of reach.
    pub(crate) async fn catch_up(&self, patience: Patience) -> bool {
        match self.url {
            Url::Memory => true,
            Url::File(_) => self.state.lock().is_within_reach(self.limit(patience)),
            Url::Redis(_) => {
                let begun = self.state.lock().begun;
                self.wait(patience, |state| state.current > begun).await
            }
        }
    }

    /// Waits for the keeper to bring about `is_done`, and returns whether it has.
    pub(crate) async fn until(&self, patience: Patience, is_done: impl Fn() -> bool) -> bool {
        is_done() || self.wait(patience, |_| is_done()).await
    }

    /// Waits until everything has been read once, or with `or_fails` until that has failed.
    pub(crate) async fn read(&self, or_fails: bool) {
        self.watch(|state| !self.exists() || state.current > 0 || (or_fails && state.failure.is_some()))
            .await;
    }

    pub(crate) fn has_been_read(&self) -> bool {
        self.state.lock().current > 0
    }

    /// Saves what is left, and lets go of the store.
    pub(crate) async fn close(&self) {
        self.state.lock().is_closing = true;
        self.has_work.notify_one();
        self.watch(|state| !self.exists() || state.is_closed).await;
    }

    pub(crate) fn is_within_reach(&self) -> bool {
        self.state.lock().is_within_reach(self.timeout)
    }

    pub(crate) fn takes_ordinary_changes(&self) -> bool {
        !self.exists() || self.is_within_reach() && !self.is_full()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.exists() && self.state.lock().is_full
    }

    pub(crate) fn is_running(&self, replica: u64) -> bool {
        self.state.lock().replicas.contains(replica)
    }

    pub(crate) fn problem(&self) -> Option<String> {
        const SO: &str = "only emergency requests are served, from memory";
        let state = self.state.lock();
        let is_within = |since: Option<Instant>, time| since.map(|since| since.elapsed() < time);
        let problem = match &state.failure {
            Some(failure) => format!("{failure}; {SO}"),
            None if state.is_reading => format!("is being read; {SO}"),
            None if !state.is_within_reach(self.timeout) => format!("does not answer; {SO}"),
            None if state.is_full => {
                "is full (Redis has reached `maxmemory`); only emergency requests are served".into()
            }
            None if is_within(state.busy_since, self.slow()) == Some(false)
                || is_within(state.was_slow, SLOW_FOR) == Some(true) =>
            {
                "is slow; emergency requests do not wait for it".into()
            }
            None if state.unreadable > 0 => {
                format!("has records that cannot be read: {}; the log names them", state.unreadable)
            }
            None => return None,
        };
        Some(format!("the store `{}` {problem}", self.url))
    }

    /// An exchange that takes longer is slow.
    fn slow(&self) -> Duration {
        self.timeout / 4
    }

    fn limit(&self, patience: Patience) -> Duration {
        if patience.is_short { self.slow() } else { self.timeout }
    }

    async fn wait(&self, patience: Patience, is_done: impl Fn(&State) -> bool) -> bool {
        let limit = self.limit(patience);
        loop {
            let exchanged = self.has_exchanged.notified();
            let deadline = {
                let mut state = self.state.lock();
                let (now, end) = (Instant::now(), patience.since + self.timeout);
                if is_done(&state) {
                    return true;
                } else if !state.is_within_reach(limit) || now >= end {
                    return false;
                }
                state.is_wanted = true;
                end.min(state.busy_since.unwrap_or(now) + limit)
            };
            self.has_work.notify_one();
            // Either way, the state says what has happened.
            let _ = tokio::time::timeout_at(deadline, exchanged).await;
        }
    }

    async fn watch(&self, is_done: impl Fn(&State) -> bool) {
        loop {
            let exchanged = self.has_exchanged.notified();
            if is_done(&self.state.lock()) {
                return;
            }
            exchanged.await;
        }
    }
}

impl State {
    fn is_within_reach(&self, limit: Duration) -> bool {
        self.failure.is_none()
            && !self.is_reading
            && self.busy_since.is_none_or(|since| since.elapsed() < limit)
    }
}
