//! The thread that talks to the store. Whatever changes during one exchange goes into the next,
//! so batches grow with the load.

use std::{
    collections::{BTreeSet, HashSet},
    io,
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;
use tracing::{error, info, warn};

use super::{
    SLOW_FOR, Url,
    backend::{Backend, Change, Failure, ID_BLOCK, Missing, News, Write},
    file::File,
    redis::Redis,
};
use crate::Core;

/// How often an idle replica looks for the others' changes, and a failed store is tried again.
const POLL: Duration = Duration::from_millis(100);
/// The most sessions in one exchange.
const BATCH: usize = 1000;
/// The same after a failure, when the work is likely to be in vain.
const PROBE: usize = 16;
const SESSION: &str = "session:";

struct Keeper {
    core: Arc<Core>,
    backend: Box<dyn Backend>,
    /// While everything is read: our keys that have not come yet, and what it means if they do not.
    expected: Option<(BTreeSet<String>, Missing)>,
}

pub(crate) fn start(core: &Arc<Core>) -> io::Result<()> {
    let backend: Box<dyn Backend> = match &core.store.url {
        Url::Memory => return Ok(()),
        Url::File(path) => Box::new(File::new(path.clone())),
        Url::Redis(url) => Box::new(Redis::new(url.clone(), core.store.replica)),
    };
    let keeper = Keeper { core: core.clone(), backend, expected: None };
    std::thread::Builder::new().name("store".into()).spawn(|| keeper.run()).map(drop)
}

impl Keeper {
    fn run(mut self) {
        let core = self.core.clone();
        let store = &core.store;
        loop {
            let (began, was_reading, is_last) = {
                let mut state = store.state.lock();
                (state.begun, state.is_wanted) = (state.begun + 1, false);
                (*state.busy_since.insert(Instant::now()), state.is_reading, state.is_closing)
            };
            let outcome = self.exchange();
            let has_more = matches!(outcome, Ok(false)) || (outcome.is_ok() && core.pcf.unsaved_count() > 0);
            core.metrics.exchanged(began.elapsed(), outcome.is_ok());
            self.report(&outcome, !was_reading && began.elapsed() >= store.slow());

            if has_more {
                continue;
            } else if is_last {
                break;
            }
            let mut state = store.state.lock();
            store.has_work.wait_while_for(&mut state, |state| !state.is_wanted && !state.is_closing, POLL);
        }
        drop(self.backend);
        store.state.lock().is_closed = true;
        store.has_exchanged.notify_waiters();
    }

    fn report(&self, outcome: &Result<bool, Failure>, was_slow: bool) {
        let (store, sessions) = (&self.core.store, self.core.pcf.counts().sessions);
        let failure = outcome.as_ref().err().map(|failure| failure.to_string().into());
        let mut state = store.state.lock();
        if let Some(failure) = failure.as_ref().filter(|_| failure != state.failure) {
            error!("the store `{}` {failure}", store.url);
        }
        if matches!(outcome, Ok(true)) {
            if std::mem::take(&mut state.is_reading) || state.failure.is_some() {
                info!(store = %store.url, sessions, "the store is in use");
            }
            state.current = state.begun;
        }
        (state.failure, state.busy_since) = (failure, None);
        if was_slow && state.was_slow.is_none_or(|last| last.elapsed() > SLOW_FOR) {
            warn!("the store `{}` is slow", store.url);
        }
        state.was_slow = was_slow.then(Instant::now).or(state.was_slow);
        drop(state);
        store.has_exchanged.notify_waiters();
    }

    /// Returns whether we are up to date.
    fn exchange(&mut self) -> Result<bool, Failure> {
        let core = self.core.clone();
        let (pcf, store) = (&core.pcf, &core.store);
        let most = if store.state.lock().failure.is_some() { PROBE } else { BATCH };
        let sessions: Vec<_> = std::iter::from_fn(|| pcf.next_unsaved()).take(most).collect();
        let named = store.named.lock().unsaved();
        let writes = sessions.iter().map(|record| (key_of(record.session), record.json.as_deref()));
        let writes: Vec<Write> =
            writes.chain(named.iter().map(|(key, json)| (key.clone(), Some(&**json)))).collect();

        let news = self.backend.exchange(&writes, pcf.ids_left() < ID_BLOCK / 2);
        let is_complete = news.as_ref().is_ok_and(|news| news.is_complete);
        if let (true, Some((expected, _))) = (is_complete, &mut self.expected) {
            for (key, _) in &writes {
                expected.remove(key);
            }
        }
        let changes = news.iter().flat_map(|news| &news.changes);
        let overtaken: HashSet<&String> =
            changes.filter(|change| !change.is_own).map(|change| &change.key).collect();
        let are_saved: Vec<bool> =
            writes.iter().map(|(key, _)| is_complete && !overtaken.contains(key)).collect();

        let mut are_saved = are_saved.into_iter();
        sessions.into_iter().zip(&mut are_saved).for_each(|(record, is_saved)| pcf.settle(record, is_saved));
        for ((key, json), _) in named.iter().zip(are_saved).filter(|&(_, is_saved)| is_saved) {
            store.named.lock().saved(key, json);
        }
        self.take(news?);
        Ok(is_complete)
    }

    fn take(&mut self, news: News) {
        let (pcf, store) = (&self.core.pcf, &self.core.store);
        // First, lest a new replica's callbacks look abandoned.
        store.state.lock().replicas = news.replicas;
        if std::mem::replace(&mut store.state.lock().is_full, news.is_full) != news.is_full && news.is_full {
            error!("the store `{}` is full", store.url);
        }
        news.ids.into_iter().for_each(|ids| pcf.supply_ids(ids));

        if let Some(missing) = news.starts_over {
            let mut keys: BTreeSet<String> = pcf.session_ids().into_iter().map(key_of).collect();
            keys.extend(store.named.lock().keys());
            self.expected = Some((keys, missing));
            let mut state = store.state.lock();
            (state.is_reading, state.unreadable) = (true, 0);
        }
        for Change { key, record, is_own } in news.changes {
            self.expected.as_mut().map(|(keys, _)| keys.remove(&key));
            match (session_of(&key), record) {
                (Some(session), record) if is_own => pcf.reconcile(session, record.as_deref()),
                (Some(session), record) => {
                    if let Err(error) = pcf.restore(session, record.as_deref()) {
                        // Not serde's words, which may quote an identity.
                        error!(key, column = error.column(), "a record cannot be read, and is left as it is");
                        store.state.lock().unreadable += 1;
                    }
                }
                (None, Some(json)) if is_own => store.named.lock().reconcile(&key, &json),
                (None, Some(json)) => store.receive(&pcf.decider().engine, key, json),
                (None, None) => {}
            }
        }
        if let Some((keys, missing)) = self.expected.take_if(|_| news.is_complete) {
            for key in keys {
                match (session_of(&key), missing) {
                    (Some(session), Missing::Ended) => pcf.forget(session),
                    (Some(session), Missing::Lost) => pcf.save_again(session),
                    (None, _) => store.named.lock().save_again(&key),
                }
            }
        }
    }
}

fn key_of(session: u64) -> String {
    format!("{SESSION}{session}")
}

fn session_of(key: &str) -> Option<u64> {
    key.strip_prefix(SESSION)?.parse().ok()
}
