//! Keeps everything in a file, on a thread of its own. Whatever changes during one exchange goes
//! into the next, so batches grow with the load.

use std::{
    collections::{BTreeSet, VecDeque},
    io,
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use arpeggio_pcf::records::Unsaved;
use arpeggio_store::{Damage, Failure, File, News, Write};
use parking_lot::{Condvar, Mutex};
use tokio::{sync::Notify, time::Instant};
use tracing::{error, info, warn};

use super::parts::{Deadline, FROM_MEMORY, Parts, SLOW, SLOW_FOR, name_of, session_of};

/// How often a file that has failed is tried again.
const POLL: Duration = Duration::from_millis(100);
/// The most sessions in one exchange.
const BATCH: usize = 1000;
/// The same after a failure, when the work is likely to be in vain.
const PROBE: usize = 16;

/// Where requests wait for the thread.
pub(super) struct Filed {
    parts: Parts,
    status: Mutex<Status>,
    has_work: Condvar,
    has_exchanged: Notify,
}

#[derive(Default)]
struct Status {
    busy_since: Option<Instant>,
    was_slow: Option<Instant>,
    /// Why the last exchange failed, or did not finish reading.
    failure: Option<Failure>,
    damage: Option<Damage>,
    /// The keys of records that are sound as bytes, and no sessions.
    unreadable: Vec<String>,
    is_wanted: bool,
    is_closing: bool,
    is_closed: bool,
}

struct Keeper {
    filed: Arc<Filed>,
    file: File,
    unsaved: VecDeque<Unsaved>,
    /// While everything is read: our keys that have not come yet.
    expected: Option<BTreeSet<String>>,
}

impl Filed {
    pub(super) fn start(parts: Parts, path: PathBuf) -> io::Result<Arc<Self>> {
        let status = Mutex::new(Status { failure: Some(Failure::Unread), ..Status::default() });
        let filed = Arc::new(Self { parts, status, has_work: Condvar::new(), has_exchanged: Notify::new() });
        let keeper =
            Keeper { filed: filed.clone(), file: File::new(path), unsaved: VecDeque::new(), expected: None };
        std::thread::Builder::new().name("store".into()).spawn(|| keeper.run())?;
        Ok(filed)
    }

    pub(super) fn is_within_reach(&self, request_deadline: Deadline) -> bool {
        self.status.lock().degraded_reason(self.parts.limit(request_deadline)).is_none()
    }

    pub(super) fn has_failed(&self) -> bool {
        self.status.lock().failure.as_ref().is_some_and(|failure| *failure != Failure::Unread)
    }

    /// Waits for the thread to bring about `is_done`, and returns whether it has.
    pub(super) async fn until(&self, request_deadline: Deadline, is_done: impl Fn() -> bool) -> bool {
        loop {
            let exchanged = self.has_exchanged.notified();
            if is_done() {
                return true;
            }
            let deadline = {
                let mut status = self.status.lock();
                let deadline =
                    self.parts.deadline(request_deadline, status.busy_since.unwrap_or_else(Instant::now));
                if status.failure.is_some() || Instant::now() >= deadline {
                    return false;
                }
                status.is_wanted = true;
                deadline
            };
            self.has_work.notify_one();
            // Either way, the status says what has happened.
            let _ = tokio::time::timeout_at(deadline, exchanged).await;
        }
    }

    /// Saves what is left, and lets go of the file.
    pub(super) async fn close(&self) {
        self.status.lock().is_closing = true;
        self.has_work.notify_one();
        while let exchanged = self.has_exchanged.notified()
            && !self.status.lock().is_closed
        {
            exchanged.await;
        }
    }

    /// Why it is not well.
    pub(super) fn degraded_reason(&self) -> Option<String> {
        let status = self.status.lock();
        let is_slow = status.degraded_reason(self.parts.slow()).is_some()
            || status.was_slow.is_some_and(|it| it.elapsed() < SLOW_FOR);
        let failure =
            status.degraded_reason(self.parts.timeout).map(|failure| format!("{failure}; {FROM_MEMORY}"));
        failure.or(is_slow.then(|| SLOW.into()))
    }

    /// What it has lost, although it works.
    pub(super) fn losses(&self) -> Vec<String> {
        let status = self.status.lock();
        let damage =
            status.damage.iter().filter(|damage| damage.aside.exists()).map(|Damage { losses, aside }| {
                format!(
                    "has lost {}; the damaged file is kept as `{}`, until you remove it",
                    some_of(losses),
                    aside.display()
                )
            });
        let unreadable = Some(&status.unreadable).filter(|keys| !keys.is_empty());
        damage
            .chain(unreadable.map(|keys| format!("has records that cannot be read: {}", some_of(keys))))
            .collect()
    }
}

fn some_of(all: &[String]) -> String {
    match all.split_at_checked(5) {
        Some((first, rest @ [_, ..])) => {
            format!("{} and {} more, which the log names", first.join("; "), rest.len())
        }
        _ => all.join("; "),
    }
}

impl Status {
    fn degraded_reason(&self, limit: Duration) -> Option<Failure> {
        self.failure
            .clone()
            .or(self.busy_since.filter(|since| since.elapsed() >= limit).map(|_| Failure::Silent))
    }
}

impl Keeper {
    fn run(mut self) {
        let filed = self.filed.clone();
        loop {
            let (began, is_last) = {
                let mut status = filed.status.lock();
                status.is_wanted = false;
                (*status.busy_since.insert(Instant::now()), status.is_closing)
            };
            let outcome = self.exchange();
            let has_more = outcome == Ok(false) || outcome.is_ok() && filed.parts.pcf.unsaved_count() > 0;
            filed.parts.metrics.exchanged(began.elapsed(), outcome.is_ok());
            self.report(outcome, began.elapsed() >= filed.parts.slow());

            if has_more {
                continue;
            } else if is_last {
                break;
            }
            filed.has_work.wait_while_for(
                &mut filed.status.lock(),
                |it| !it.is_wanted && !it.is_closing,
                POLL,
            );
        }
        drop(self.file);
        filed.status.lock().is_closed = true;
        filed.has_exchanged.notify_waiters();
        // They still count as unsaved.
        std::mem::forget(self.unsaved);
    }

    fn report(&self, outcome: Result<bool, Failure>, was_slow: bool) {
        let Parts { pcf, url, .. } = &self.filed.parts;
        let failure = outcome.map_or_else(Some, |is_complete| (!is_complete).then_some(Failure::Unread));
        let mut status = self.filed.status.lock();
        match &failure {
            _ if failure == status.failure => {}
            None => info!(store = url, sessions = pcf.counts().sessions, "the store is in use"),
            Some(Failure::Unread) => {}
            Some(failure) => error!("the store `{url}` {failure}"),
        }
        if was_slow
            && status.failure.is_none()
            && status.was_slow.replace(Instant::now()).is_none_or(|it| it.elapsed() > SLOW_FOR)
        {
            warn!("the store `{url}` is slow");
        }
        (status.failure, status.busy_since) = (failure, None);
        drop(status);
        self.filed.has_exchanged.notify_waiters();
    }

    /// Returns whether all has been read.
    fn exchange(&mut self) -> Result<bool, Failure> {
        let Parts { pcf, global_records, ids, .. } = &self.filed.parts;
        let most = if self.filed.status.lock().failure.is_some() { PROBE } else { BATCH };
        let next = std::iter::from_fn(|| self.unsaved.pop_front().or_else(|| pcf.next_unsaved()));
        let mut sessions: Vec<_> = next.filter_map(|it| Some((it.record(false)?, it))).take(most).collect();
        let others = global_records.unsaved();
        let writes = sessions.iter().map(|(record, it)| (name_of(it.session()), record.json.as_deref()));
        let writes: Vec<Write> =
            writes.chain(others.iter().map(|(key, json)| (key.clone(), Some(&**json)))).collect();

        let news = self.file.exchange(&writes, ids.is_low());
        let is_complete = news.as_ref().is_ok_and(|news| news.is_complete);
        if is_complete {
            sessions.retain(|(record, unsaved)| !pcf.settle(unsaved, record));
            others.iter().for_each(|(key, json)| global_records.saved(key, json));
        }
        self.unsaved.extend(sessions.into_iter().map(|(_, unsaved)| unsaved));
        self.take(news?);
        Ok(is_complete)
    }

    fn take(&mut self, news: News) {
        let Parts { pcf, global_records, ids, url, .. } = &self.filed.parts;
        news.ids.into_iter().for_each(|reserved| ids.supply(reserved));
        if news.starts_over {
            self.expected =
                Some(pcf.session_ids().into_iter().map(name_of).chain(global_records.keys()).collect());
            self.filed.status.lock().unreadable.clear();
        }
        for (key, json) in news.records {
            self.expected.as_mut().map(|keys| keys.remove(&key));
            let Some(session) = session_of(&key) else {
                global_records.receive(&key, json);
                continue;
            };
            if let Err(error) = pcf.restore(session, Some(&json)) {
                // Not serde's words, which may quote an identity.
                error!(key, column = error.column(), "a record cannot be read, and is left as it is");
                self.filed.status.lock().unreadable.push(format!("`{key}`"));
            }
        }
        if let Some(damage) = news.damage {
            damage.losses.iter().for_each(
                |loss| error!(aside = %damage.aside.display(), "the store `{url}` has lost {loss}"),
            );
            self.filed.status.lock().damage = Some(damage);
        }
        if let Some(keys) = self.expected.take_if(|_| news.is_complete) {
            for key in keys {
                session_of(&key)
                    .map_or_else(|| global_records.save_again(&key), |session| drop(pcf.save_again(session)));
            }
            pcf.set_population(pcf.counts().sessions);
            global_records.mark_as_read();
        }
    }
}
