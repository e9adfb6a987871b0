//! A store in Redis or Valkey, which replicas share. `exchange.lua` has the layout.

use std::time::{Duration, Instant};

use redis::{Client, Commands, Connection, InfoDict, RedisError, Script};
use tracing::warn;

use super::backend::*;

/// The braces keep them in one hash slot.
const KEYS: [&str; 5] =
    [META, "{arpeggio}:records", "{arpeggio}:changes", "{arpeggio}:removed", "{arpeggio}:replicas"];
const META: &str = "{arpeggio}:meta";
/// A replica that has been silent for this long has its callbacks taken over.
const LEASE: Duration = Duration::from_secs(3);
const RENEW: Duration = Duration::from_millis(500);
/// Requests give up sooner. This is for finding out that a connection is dead.
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Redis {
    url: String,
    /// This replica, as it marks its records.
    writer: String,
    script: Script,
    link: Option<Link>,
    /// How many there have been.
    links: u64,
    /// The server's process. After another has taken its place, anything may have changed.
    run_id: Option<String>,
    position: Position,
    must_start_over: bool,
    /// As last seen, or 0.
    next_id: u64,
}

struct Link {
    connection: Connection,
    /// Since when it has worked without a break.
    since: Instant,
    renewed: Option<Instant>,
    exchanged: Instant,
    /// As the last renewal found.
    is_full: bool,
}

/// How far we have read.
#[derive(Default)]
struct Position {
    born: String,
    cursor: u64,
    /// The revision at which we began to read. No removal before it concerns what we have read.
    began: u64,
}

type Answer = (bool, bool, u64, u64, Vec<String>, Vec<String>, Vec<Option<Vec<u8>>>);

impl Redis {
    pub(super) fn new(url: String, replica: u64) -> Self {
        Self {
            url,
            writer: format!("{replica:016x}"),
            script: Script::new(include_str!("exchange.lua")),
            link: None,
            links: 0,
            run_id: None,
            position: Position::default(),
            must_start_over: true,
            next_id: 0,
        }
    }

    fn connect(&mut self) -> Result<Link, Failure> {
        let mut connection = Client::open(&*self.url)?.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;

        let info: InfoDict = redis::cmd("INFO").query(&mut connection)?;
        let run_id = info.get("run_id");
        if run_id != self.run_id || run_id.is_none() {
            (self.run_id, self.must_start_over) = (run_id, true);
            if info.get("aof_enabled") == Some(0) {
                warn!(
                    "Redis will lose sessions when it restarts; set `appendonly yes` and `appendfsync always`"
                );
            }
            if info.get::<String>("maxmemory_policy").is_some_and(|policy| policy.starts_with("allkeys")) {
                warn!("Redis may evict every session at once; set `maxmemory-policy noeviction`");
            }
        }
        self.links += 1;
        Ok(Link {
            connection,
            is_full: false,
            since: Instant::now(),
            renewed: None,
            exchanged: Instant::now(),
        })
    }

    fn start_over(&mut self, connection: &mut Connection) -> Result<News, Failure> {
        match connection.hget::<_, _, Option<String>>(META, "format")? {
            Some(format) if format == FORMAT.to_string() => {}
            Some(format) if format == EARLIER_FORMAT.to_string() => {
                connection.hset(META, "format", FORMAT)?
            }
            Some(format) => return Err(Failure::Format(arpeggio_text::one_line(&format, 20))),
            None => {
                let mut create = redis::pipe();
                for (field, value) in
                    [("format", FORMAT.into()), ("born", crate::random()), ("next_id", first_id())]
                {
                    create.hset_nx(META, field, value);
                }
                create.atomic().exec(connection)?;
            }
        }
        let (born, revision, horizon): (String, Option<u64>, Option<u64>) =
            connection.hmget(META, &["born", "revision", "horizon"])?;

        let has_missed_removals =
            born == self.position.born && horizon > Some(self.position.cursor.max(self.position.began));
        self.position = Position { born, cursor: 0, began: revision.unwrap_or(0) };
        self.must_start_over = false;
        let missing = if has_missed_removals { Missing::Ended } else { Missing::Lost };
        Ok(News { starts_over: Some(missing), ..News::default() })
    }

    fn step(&mut self, link: &mut Link, writes: &[Write], wants_ids: bool) -> Result<News, Failure> {
        if self.must_start_over {
            return self.start_over(&mut link.connection);
        }
        let Position { born, cursor, began } = &self.position;
        let renews = link.renewed.is_none_or(|renewed| renewed.elapsed() >= RENEW);
        let mut call = self.script.prepare_invoke();
        call.key(&KEYS).arg((FORMAT, born, &self.writer, cursor, cursor.max(began), PAGE));
        call.arg((
            self.next_id,
            if wants_ids { ID_BLOCK } else { 0 },
            if renews { LEASE.as_millis() } else { 0 },
            self.links,
        ));
        for (key, json) in writes {
            call.arg(key).arg([self.writer.as_bytes(), json.unwrap_or_default()].concat());
        }
        let Some((is_complete, is_full, cursor, next_id, running, keys, values)) =
            call.invoke::<Option<Answer>>(&mut link.connection)?
        else {
            self.must_start_over = true;
            return self.start_over(&mut link.connection);
        };

        let now = Instant::now();
        if now - std::mem::replace(&mut link.exchanged, now) > LEASE - RENEW * 2 {
            link.since = now;
        }
        if renews {
            (link.renewed, link.is_full) = (Some(now), is_full);
        }
        (self.position.cursor, self.next_id) = (cursor, next_id);

        let change = |(key, value): (String, Option<Vec<u8>>)| {
            let (writer, json) = value.as_ref()?.split_at_checked(self.writer.len())?;
            let (is_own, record) =
                (writer == self.writer.as_bytes(), (!json.is_empty()).then(|| json.to_vec()));
            Some(Change { key, record, is_own })
        };
        let running = running.iter().filter_map(|replica| u64::from_str_radix(replica, 16).ok());
        Ok(News {
            starts_over: None,
            changes: keys.into_iter().zip(values).filter_map(change).collect(),
            is_complete,
            is_full: link.is_full,
            ids: (is_complete && wants_ids).then(|| next_id.saturating_sub(ID_BLOCK)..next_id),
            // After a break, the others need time to renew their leases too.
            replicas: if now - link.since < LEASE {
                Replicas::Unknown
            } else {
                Replicas::Only(running.collect())
            },
        })
    }
}

impl Backend for Redis {
    fn exchange(&mut self, writes: &[Write], wants_ids: bool) -> Result<News, Failure> {
        let mut link = self.link.take().map_or_else(|| self.connect(), Ok)?;
        // After any failure the link is dropped. Its name may lead to another server by now.
        let news = self.step(&mut link, writes, wants_ids)?;
        self.link = Some(link);
        Ok(news)
    }
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        let cause = arpeggio_text::one_line(&error.to_string(), 200);
        match error.code() {
            _ if error.is_timeout() => Self::Other(format!("no answer in {} s", TIMEOUT.as_secs())),
            Some("OOM") => Self::Full("Redis has reached `maxmemory`".into()),
            _ if cause.contains("UnknownIssuer") => Self::Other(
                "its certificate is not trusted; name its authority's file in SSL_CERT_FILE".into(),
            ),
            _ if error.is_connection_dropped() && !error.is_connection_refusal() => {
                Self::Other(format!("the connection was lost: {cause}"))
            }
            _ => Self::Other(cause),
        }
    }
}
