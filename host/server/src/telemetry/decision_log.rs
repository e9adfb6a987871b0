//! Writes the decision log, on a thread of its own. A decision never waits for it.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        mpsc::{Receiver, SyncSender, sync_channel},
    },
    time::Duration,
};

use arpeggio_assure::record;
use arpeggio_engine::{
    Decision,
    model::{Grant, Request},
};
use parking_lot::Mutex;
use tracing::warn;

use super::Metrics;
use crate::config;

/// Records that may wait for the disk. Any more are dropped, and counted.
const QUEUE: usize = 16_384;
const BATCH: usize = 256;

/// A request and what it got, for threads off the path of requests.
pub(crate) type Decided = Arc<(Request, Decision<Grant>)>;

pub(crate) struct DecisionLog {
    queue: SyncSender<Job>,
    metrics: Arc<Metrics>,
    problem: Arc<Mutex<Option<String>>>,
}

enum Job {
    Write(Decided),
    /// Dropped once everything before it is written.
    Mark(SyncSender<()>),
}

struct Writer {
    path: PathBuf,
    /// `None` after a failure.
    file: Option<File>,
    max_bytes: u64,
}

impl DecisionLog {
    pub(crate) fn open(config: &config::DecisionLog, metrics: Arc<Metrics>) -> io::Result<Option<Self>> {
        let Some(path) = &config.path else { return Ok(None) };
        let (queue, jobs) = sync_channel(QUEUE);
        let log = Self { queue, metrics, problem: Arc::default() };
        // No call needs the log. The writer tries again with each record.
        let file = open(path).inspect_err(|error| report(&log.problem, Some(error.to_string()))).ok();
        let writer = Writer { file, path: path.clone(), max_bytes: u64::from(config.max_mib.get()) << 20 };
        let (metrics, problem, mask) = (log.metrics.clone(), log.problem.clone(), config.mask);
        std::thread::Builder::new()
            .name("decision-log".into())
            .spawn(move || writer.run(&jobs, mask, &metrics, &problem))?;
        Ok(Some(log))
    }

    pub(crate) fn offer(&self, decided: Decided) {
        if self.queue.try_send(Job::Write(decided)).is_err() {
            self.metrics.records_dropped.inc();
        }
    }

    /// Waits for what has been offered to be written, but no longer than `request_deadline`.
    pub(crate) fn flush(&self, request_deadline: Duration) {
        let (mark, passed) = sync_channel(0);
        if self.queue.try_send(Job::Mark(mark)).is_ok() {
            let _ = passed.recv_timeout(request_deadline);
        }
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.problem.lock().as_ref().map(|cause| format!("the decision log cannot be written: {cause}"))
    }
}

impl Writer {
    fn run(mut self, jobs: &Receiver<Job>, mask: bool, metrics: &Metrics, problem: &Mutex<Option<String>>) {
        while let Ok(first) = jobs.recv() {
            let (mut lines, mut count, mut marks) = (Vec::new(), 0, Vec::new());
            for job in std::iter::once(first).chain(jobs.try_iter()).take(BATCH) {
                match job {
                    Job::Write(decided) => {
                        record::write(&mut lines, &decided.0, &decided.1, mask);
                        count += 1;
                    }
                    Job::Mark(mark) => marks.push(mark),
                }
            }
            let cause = self.append(&lines).err().map(|error| error.to_string());
            if cause.is_some() { &metrics.records_dropped } else { &metrics.records_written }.inc_by(count);
            report(problem, cause);
        }
    }

    fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        let mut file = self.file.take().map_or_else(|| open(&self.path), Ok)?;
        let own = file.metadata()?;
        let is_moved =
            !fs::metadata(&self.path).is_ok_and(|named| (named.dev(), named.ino()) == (own.dev(), own.ino()));
        let is_full = own.is_file() && own.len() + lines.len() as u64 > self.max_bytes;
        if is_full && !is_moved {
            fs::rename(&self.path, self.path.with_added_extension("1"))?;
        }
        // logrotate needs to send no signal.
        if is_moved || is_full {
            file = open(&self.path)?;
        }
        file.write_all(lines)?;
        self.file = Some(file);
        Ok(())
    }
}

fn report(problem: &Mutex<Option<String>>, cause: Option<String>) {
    if std::mem::replace(&mut *problem.lock(), cause.clone()) != cause && cause.is_some() {
        warn!(cause, "cannot write the decision log; dropping records");
    }
}

fn open(path: &Path) -> io::Result<File> {
    let mut file = File::options().read(true).append(true).create(true).mode(0o600).open(path)?;
    // A line that a crash or a full disk cut off must not take the next one with it.
    let mut last = [b'\n'];
    if let Some(end) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last, end)?;
    }
    if last != [b'\n'] {
        file.write_all(b"\n")?;
    }
    Ok(file)
}
