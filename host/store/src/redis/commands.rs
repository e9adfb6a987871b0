use std::{
    ops::Range,
    sync::{Arc, LazyLock},
    time::Duration,
};

use parking_lot::Mutex;
use redis::{FromRedisValue, Script, ToRedisArgs, cmd};

use super::{
    Certificates, Key, Version,
    link::{Link, partitions},
    way::Way,
};
use crate::{
    Failure,
    format::{EARLIER_FORMAT, FORMAT, ID_BLOCK, LOWEST_ID, first_id},
    url::Place,
};

/// How long the end of a record stays known. After that, nothing tells it from one that is lost.
pub const TOMBSTONE: Duration = Duration::from_secs(15 * 60);
/// A replica that has been silent for this long has its work taken over.
const LEASE: Duration = Duration::from_secs(3);
/// About as many entries as one command returns.
const PAGE: usize = 1000;
const FORMER_RECORDS: &str = "records";

/// A script and its hash.
type Lua = LazyLock<(&'static str, Script)>;

macro_rules! lua {
    ($text:expr) => {
        LazyLock::new(|| ($text, Script::new($text)))
    };
}

// Redis checks its memory only until a script's first write, and allows a delete. So a full Redis
// still takes emergencies, and the deletes that make room. The replicas refuse the rest.
static WRITE: Lua = lua!(
    "if (redis.call('HGET', KEYS[1], 'version') or '') ~= ARGV[1] then
       return redis.call('HMGET', KEYS[1], 'version', 'json')
     end
     redis.call('DEL', KEYS[1])
     redis.call('HSET', KEYS[1], 'version', ARGV[2], 'json', ARGV[3])
     if ARGV[3] == '' then redis.call('EXPIRE', KEYS[1], ARGV[4]) end
     for index = 2, #KEYS do
       local field, value = ARGV[2 * index + 1], ARGV[2 * index + 2]
       if value == '' then redis.call('HDEL', KEYS[index], field)
       else redis.call('HSET', KEYS[index], field, value) end
     end"
);
static ADD: Lua = lua!("redis.call('HDEL', KEYS[1], ARGV[1]) redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])");
static ANNOUNCE: Lua = lua!(
    "local time, last = redis.call('TIME'), redis.call('ZREVRANGE', KEYS[1], 0, 0, 'WITHSCORES')[2] or 0
     redis.call('ZREM', KEYS[1], ARGV[1])
     redis.call('ZADD', KEYS[1], math.max(time[1] * 1e6 + time[2], last + 1), ARGV[1])"
);
static BEAT: Lua = lua!(include_str!("beat.lua"));
// Release 1 stops writing once it sees another format, and could never save what it serves then.
static RAISE: Lua = lua!(
    "if redis.call('HGET', KEYS[1], 'format') ~= ARGV[1] then return 1 end
     if redis.call('ZCOUNT', KEYS[2], redis.call('TIME')[1] * 1000, '+inf') > 0 then return 0 end
     redis.call('DEL', KEYS[2])
     return redis.call('HSET', KEYS[1], 'format', ARGV[2], 'migrating', 1) >= 0"
);

/// One replica's way to Redis.
pub struct Redis {
    link: Arc<Link>,
    meta: Mutex<Meta>,
}

/// As the last beat found it.
#[derive(Default)]
struct Meta {
    born: Option<String>,
    next_id: u64,
    /// Why its keys must not be touched.
    barrier: Option<Failure>,
}

/// What the store has in place of a version.
pub enum Found {
    /// That version.
    Same,
    /// Nothing.
    Missing,
    /// Another, and its JSON unless it has ended.
    Other(Version, Option<Vec<u8>>),
}

/// What a replica learns as it renews its lease.
pub struct Beat {
    /// Those that run, each with its label.
    pub replicas: Vec<(u64, String)>,
    /// Newly reserved.
    pub ids: Option<Range<u64>>,
    /// It takes changes all the same, and should get no more than it must.
    pub is_full: bool,
    /// There are [former records](Redis::former_records).
    pub is_migrating: bool,
}

impl Redis {
    /// It connects once it is given a [tick](Self::tick).
    pub fn new(url: &str, certificates: Certificates) -> Result<Self, Failure> {
        let place = Place::parse(url)
            .map_err(|example| Failure::Other(format!("its URL is not like `{example}`")))?;
        let link = Arc::new(Link::new(Way { place, certificates }));
        // A cluster was never of format 1, and must serve without the shard that has `meta`.
        let barrier = (!link.is_sharded()).then_some(Failure::Unread);
        Ok(Self { link, meta: Mutex::new(Meta { barrier, ..Meta::default() }) })
    }

    /// Keeps its connections. Call it ten times a second.
    pub fn tick(&self) {
        self.link.tick();
    }

    /// Rises whenever Redis may have fallen back to an older state.
    pub fn epoch(&self) -> u64 {
        self.link.epoch()
    }

    /// Fails if a partition cannot be reached, or has kept us waiting for `patience`.
    pub fn check(&self, partition: Option<u8>, patience: Duration) -> Result<(), Failure> {
        self.link.check(partition, patience)?;
        self.meta.lock().barrier.clone().map_or(Ok(()), Err)
    }

    /// Why some partition cannot be reached, and whether that goes for all.
    pub fn degraded_reason(&self, patience: Duration) -> Option<(Failure, bool)> {
        let mut outcomes = partitions()
            .take(if self.link.is_sharded() { usize::MAX } else { 1 })
            .map(|it| self.check(it, patience));
        Some((outcomes.clone().find_map(Result::err)?, outcomes.all(|outcome| outcome.is_err())))
    }

    /// Reads a record, unless it is the `known` one.
    pub async fn read(&self, key: &Key, known: Option<&Version>) -> Result<Found, Failure> {
        if let Some(known) = known
            && self.run::<Option<String>>("HGET", key, "version").await? == Some(known.to_string())
        {
            return Ok(Found::Same);
        }
        found(self.run("HMGET", key, ("version", "json")).await?)
    }

    /// Whether one command can take both keys.
    pub fn are_together(&self, one: &Key, other: &Key) -> bool {
        !self.link.is_sharded() || one.partition == other.partition
    }

    /// Writes a record or its end, if it is still the `known` one. With it go `entries` of indexes
    /// that are [together](Self::are_together) with it; an empty value removes one.
    pub async fn write(
        &self,
        key: &Key,
        (known, new): (Option<&Version>, &Version),
        json: Option<&[u8]>,
        entries: &[(&Key, &str, String)],
    ) -> Result<Found, Failure> {
        let versions = (known.map(Version::to_string).unwrap_or_default(), new.to_string());
        let keys: Vec<&Key> = [key].into_iter().chain(entries.iter().map(|&(index, ..)| index)).collect();
        let entries: Vec<&str> = entries.iter().flat_map(|(_, field, value)| [*field, value]).collect();
        let arguments = (versions, json.unwrap_or_default(), TOMBSTONE.as_secs(), entries);
        let other: Option<_> = self.call(&WRITE, &keys, arguments).await?;
        other.map_or(Ok(Found::Same), found)
    }

    /// Puts an entry into an index.
    pub async fn add(&self, index: &Key, field: &str, value: &str) -> Result<(), Failure> {
        match self.run("HSET", index, (field, value)).await {
            Err(Failure::Full(_)) => self.call(&ADD, &[index], (field, value)).await,
            outcome => outcome,
        }
    }

    /// Takes entries out of an index.
    pub async fn remove(&self, index: &Key, fields: &[&str]) -> Result<(), Failure> {
        self.run("HDEL", index, fields).await
    }

    /// One entry of an index.
    pub async fn get(&self, index: &Key, field: &str) -> Result<Option<String>, Failure> {
        self.run("HGET", index, field).await
    }

    /// Some entries of an index, from a cursor that begins with 0, and the next cursor or 0.
    pub async fn list(&self, index: &Key, cursor: u64) -> Result<(u64, Vec<(String, String)>), Failure> {
        self.run("HSCAN", index, (cursor, "COUNT", PAGE)).await
    }

    /// How many entries an index has.
    pub async fn count(&self, index: &Key) -> Result<usize, Failure> {
        self.run("HLEN", index, &[""; 0][..]).await
    }

    /// Tells every replica that a record has changed, and that they should keep it.
    pub async fn publish(&self, name: &str) -> Result<(), Failure> {
        self.call(&ANNOUNCE, &[&Key::common("followed")], name).await
    }

    /// Stops telling new replicas of it.
    pub async fn withdraw(&self, name: &str) -> Result<(), Failure> {
        self.run("ZREM", &Key::common("followed"), name).await
    }

    /// The next announcements after `cursor`, each with the cursor that follows it.
    pub async fn change_feed(&self, cursor: f64) -> Result<Vec<(String, f64)>, Failure> {
        let range = (format!("({cursor}"), "+inf", "WITHSCORES", "LIMIT", 0, PAGE);
        self.run("ZRANGEBYSCORE", &Key::common("followed"), range).await
    }

    /// Renews a replica's lease, or ends it if it has no label. Call it twice a second.
    pub async fn beat(&self, replica: u64, label: Option<&str>, wants_ids: bool) -> Result<Beat, Failure> {
        let (meta, ids) = (Key::common("meta"), if wants_ids { ID_BLOCK } else { 0 });
        let lease = (replica, label.map_or(0, |_| LEASE.as_millis()), label.unwrap_or_default());
        let (format, born, next_id, is_full, is_migrating, replicas): (String, String, u64, _, _, _) = loop {
            let fresh = (FORMAT, fastrand::u64(..), first_id(), self.meta.lock().next_id.max(LOWEST_ID));
            let answer: (String, _, _, _, _, _) = self.call(&BEAT, &[&meta], (fresh, ids, lease)).await?;
            let former = [&meta, &Key::common("replicas")];
            if answer.0 != EARLIER_FORMAT.to_string()
                || !self.call(&RAISE, &former, (EARLIER_FORMAT, FORMAT)).await?
            {
                break answer;
            }
        };
        let mut meta = self.meta.lock();
        meta.barrier = match format.parse() {
            Ok(FORMAT) => None,
            Ok(EARLIER_FORMAT) => Some(Failure::EarlierRelease),
            _ => Some(Failure::Format(arpeggio_text::one_line(&format, 20))),
        };
        meta.barrier.clone().map_or(Ok(()), Err)?;
        if meta.born.replace(born.clone()).is_some_and(|before| before != born) {
            self.link.doubt();
        }
        meta.next_id = next_id;
        Ok(Beat {
            replicas,
            ids: wants_ids.then(|| next_id.saturating_sub(ids)..next_id),
            is_full,
            is_migrating,
        })
    }

    /// Some records of format 1, as [`Redis::list`] gives entries. One that has ended is empty.
    pub async fn former_records(&self, cursor: u64) -> Result<(u64, Vec<(String, Vec<u8>)>), Failure> {
        let (cursor, mut records): (u64, Vec<(String, Vec<u8>)>) =
            self.run("HSCAN", &Key::common(FORMER_RECORDS), (cursor, "COUNT", PAGE / 4)).await?;
        // Each begins with its writer.
        records.iter_mut().for_each(|(_, record)| drop(record.drain(..record.len().min(16))));
        Ok((cursor, records))
    }

    /// For former records that have been written anew.
    pub async fn remove_former(&self, names: &[&str]) -> Result<(), Failure> {
        self.remove(&Key::common(FORMER_RECORDS), names).await
    }

    /// Those that are left could not be read, and stay where they are.
    pub async fn end_migration(&self) -> Result<(), Failure> {
        for name in ["changes", "removed"] {
            self.run::<()>("DEL", &Key::common(name), &[""; 0][..]).await?;
        }
        self.remove(&Key::common("meta"), &["migrating", "revision", "horizon"]).await
    }

    async fn run<T: FromRedisValue>(
        &self,
        name: &str,
        key: &Key,
        arguments: impl ToRedisArgs,
    ) -> Result<T, Failure> {
        let mut command = cmd(name);
        command.arg(key.text(self.link.is_sharded())).arg(arguments);
        Ok(self.link.run(key.partition, &command).await??)
    }

    async fn call<T: FromRedisValue>(
        &self,
        lua: &Lua,
        keys: &[&Key],
        arguments: impl ToRedisArgs,
    ) -> Result<T, Failure> {
        let names: Vec<String> = keys.iter().map(|key| key.text(self.link.is_sharded())).collect();
        let command = |name, script: &str| {
            let mut command = cmd(name);
            command.arg(script).arg(names.len()).arg(&names).arg(&arguments);
            command
        };
        let (partition, by_hash) =
            (keys.first().and_then(|key| key.partition), command("EVALSHA", lua.1.get_hash()));
        match self.link.run(partition, &by_hash).await? {
            // `SCRIPT LOAD` would need every shard to be up.
            Err(error) if error.code() == Some("NOSCRIPT") => {
                Ok(self.link.run(partition, &command("EVAL", lua.0)).await??)
            }
            outcome => Ok(outcome?),
        }
    }
}

fn found((version, json): (Option<String>, Option<Vec<u8>>)) -> Result<Found, Failure> {
    let Some(version) = version else { return Ok(Found::Missing) };
    let version = Version::parse(&version).ok_or_else(|| Failure::Other("a record has no version".into()))?;
    Ok(Found::Other(version, json.filter(|json| !json.is_empty())))
}
