//! Watches each primary, so that a command for one that is down fails at once, and so that a
//! failover is noticed. Without a cluster there is one, and its watch also carries the commands.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redis::{
    Cmd, ConnectionInfo, FromRedisValue, RedisError, RedisResult, Value, aio::MultiplexedConnection,
    cluster_async::ClusterConnection, cmd,
};
use tracing::warn;

use super::{
    key::slot,
    way::{self, Way},
};
use crate::{Failure, url::Kind};

/// Between questions to Sentinel, while the primary works. It may have been deposed unawares.
const SENTINEL: Duration = Duration::from_secs(2);

pub(super) struct Link {
    way: Way,
    /// The nodes that the URL names, which are watched until one has named the primaries.
    seeds: Vec<Arc<Shard>>,
    /// The primary of each partition, and that of the common keys.
    shards: Mutex<BTreeMap<Option<u8>, Arc<Shard>>>,
    /// With the [`Link::epoch`] in which it was made.
    cluster: Mutex<Option<(ClusterConnection, u64)>>,
    is_joining: tokio::sync::Mutex<()>,
    epoch: AtomicU64,
}

struct Shard {
    node: ConnectionInfo,
    watch: Mutex<Watch>,
}

#[derive(Default)]
struct Watch {
    /// With its address.
    connection: Option<(MultiplexedConnection, String)>,
    /// The next connection may lead to older data.
    is_successor: bool,
    asked_at: Option<Instant>,
    asked_sentinel_at: Option<Instant>,
    failure: Option<Failure>,
}

impl Link {
    pub(super) fn new(way: Way) -> Self {
        let count = if way.place.kind == Kind::Cluster { usize::MAX } else { 1 };
        let seeds: Vec<_> =
            way.place.nodes.iter().take(count).map(|node| Shard::new(node.clone(), false)).collect();
        let sole = seeds.first().filter(|_| count == 1);
        let shards =
            Mutex::new(partitions().filter_map(|partition| Some((partition, sole?.clone()))).collect());
        Self {
            way,
            seeds,
            shards,
            cluster: Mutex::default(),
            is_joining: Default::default(),
            epoch: 0.into(),
        }
    }

    pub(super) fn is_sharded(&self) -> bool {
        self.way.place.kind == Kind::Cluster
    }

    /// Rises whenever Redis may have fallen back to an older state.
    pub(super) fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    pub(super) fn doubt(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    /// Fails if the partition's primary is down, or has kept us waiting for `patience`.
    pub(super) fn check(&self, partition: Option<u8>, patience: Duration) -> Result<(), Failure> {
        let shard = self.shard(partition)?;
        let watch = shard.watch.lock();
        let silence = watch.asked_at.filter(|since| since.elapsed() >= patience).map(|_| Failure::Silent);
        match watch.failure.clone().or(silence) {
            Some(failure) if self.is_sharded() => {
                Err(Failure::Other(format!("{} {failure}", shard.node.addr())))
            }
            failure => failure.map_or(Ok(()), Err),
        }
    }

    pub(super) async fn run<T: FromRedisValue>(
        &self,
        partition: Option<u8>,
        command: &Cmd,
    ) -> Result<RedisResult<T>, Failure> {
        if self.is_sharded() {
            let (mut cluster, _) = self.cluster.lock().clone().ok_or(Failure::Unread)?;
            return Ok(command.query_async(&mut cluster).await);
        }
        let shard = self.shard(partition)?;
        let mut connection = {
            let watch = shard.watch.lock();
            watch
                .connection
                .as_ref()
                .ok_or_else(|| watch.failure.clone().unwrap_or(Failure::Unread))?
                .0
                .clone()
        };
        // Its name may lead to another server by now.
        let is_gone = |error: &&RedisError| error.is_io_error() || error.code() == Some("READONLY");
        let outcome = command.query_async(&mut connection).await;
        outcome.as_ref().err().filter(is_gone).inspect(|&error| shard.fail(error.clone().into()));
        Ok(outcome)
    }

    /// Asks each primary that has answered the last time whether it is still there.
    pub(super) fn tick(self: &Arc<Self>) {
        let mut shards: Vec<Arc<Shard>> = self.shards.lock().values().cloned().collect();
        shards.dedup_by(|one, other| Arc::ptr_eq(one, other));
        if shards.iter().all(|shard| shard.watch.lock().failure.is_some()) {
            shards.extend(self.seeds.iter().cloned());
        }
        for shard in shards {
            let mut watch = shard.watch.lock();
            if watch.asked_at.is_none() {
                watch.asked_at = Some(Instant::now());
                drop(watch);
                tokio::spawn(self.clone().look_at(shard));
            }
        }
    }

    fn shard(&self, partition: Option<u8>) -> Result<Arc<Shard>, Failure> {
        let of_seeds = || {
            self.seeds
                .iter()
                .find_map(|seed| seed.watch.lock().failure.clone().filter(|it| *it != Failure::Unread))
        };
        self.shards.lock().get(&partition).cloned().ok_or_else(|| of_seeds().unwrap_or(Failure::Unread))
    }

    async fn look_at(self: Arc<Self>, shard: Arc<Shard>) {
        let outcome = self.ask(&shard).await;
        shard.watch.lock().asked_at = None;
        match outcome {
            Err(error) => return shard.fail(error.into()),
            Ok(()) if self.is_sharded() => self.join().await,
            Ok(()) => {}
        }
        let can_serve = !self.is_sharded() || self.cluster.lock().is_some();
        shard.watch.lock().failure.take_if(|_| can_serve);

        // After the rest, since a Sentinel that hangs must not make the primary look silent.
        let Kind::Sentinel(name) = &self.way.place.kind else { return };
        let is_due = shard.watch.lock().asked_sentinel_at.take_if(|at| at.elapsed() >= SENTINEL).is_some();
        if is_due {
            let named =
                self.way.ask_sentinels(name, &shard.node).await.ok().map(|node| node.addr().to_string());
            let mut watch = shard.watch.lock();
            watch.connection.take_if(|(_, address)| named.is_some_and(|named| named != *address));
            watch.asked_sentinel_at = Some(Instant::now());
        }
    }

    async fn ask(&self, shard: &Shard) -> RedisResult<()> {
        let known = shard.watch.lock().connection.clone();
        let mut connection = match known {
            Some((connection, _)) => connection,
            None => self.connect(shard).await?,
        };
        if !self.is_sharded() {
            return cmd("PING").exec_async(&mut connection).await;
        }
        self.follow(&shard.node, cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?)
    }

    async fn connect(&self, shard: &Shard) -> RedisResult<MultiplexedConnection> {
        let node = match &self.way.place.kind {
            Kind::Sentinel(name) => self.way.ask_sentinels(name, &shard.node).await?,
            _ => shard.node.clone(),
        };
        let mut connection = self.way.to_node(&node).await?;
        cmd("PING").exec_async(&mut connection).await?;
        warn_of_settings(&mut connection).await;
        let mut watch = shard.watch.lock();
        watch.connection = Some((connection.clone(), node.addr().to_string()));
        watch.asked_sentinel_at = Some(Instant::now());
        if std::mem::replace(&mut watch.is_successor, true) {
            self.doubt();
        }
        Ok(connection)
    }

    /// Takes what a node says of who has which slots.
    fn follow(&self, asked: &ConnectionInfo, ranges: Vec<Vec<Value>>) -> RedisResult<()> {
        let mut shards = self.shards.lock();
        let mut known: Vec<Arc<Shard>> = shards.values().cloned().collect();
        known.dedup_by(|one, other| Arc::ptr_eq(one, other));
        let is_successor = !known.is_empty();
        for range in ranges {
            let [Value::Int(first), Value::Int(last), Value::Array(primary), ..] = &range[..] else {
                continue;
            };
            let [host, port, ..] = &primary[..] else { continue };
            let host = Option::<String>::from_redis_value_ref(host)?.unwrap_or_default();
            let node = way::at(asked, host, u16::from_redis_value_ref(port)?);
            let shard = known.iter().find(|shard| shard.node.addr() == node.addr()).cloned();
            let shard = shard.unwrap_or_else(|| known.push_mut(Shard::new(node, is_successor)).clone());
            let its_partitions =
                partitions().filter(|&partition| (*first..=*last).contains(&slot(partition).into()));
            shards.extend(its_partitions.map(|partition| (partition, shard.clone())));
        }
        Ok(())
    }

    /// Gives the cluster a new client after a failover. The old would go on asking a primary that hangs.
    async fn join(&self) {
        let (epoch, Ok(_alone)) = (self.epoch(), self.is_joining.try_lock()) else { return };
        if self.cluster.lock().as_ref().is_none_or(|&(_, made)| made != epoch) {
            let shards: Vec<Arc<Shard>> = self.shards.lock().values().chain(&self.seeds).cloned().collect();
            let is_up = |shard: &&Arc<Shard>| shard.watch.lock().connection.is_some();
            let mut nodes: Vec<ConnectionInfo> =
                shards.iter().filter(is_up).map(|shard| shard.node.clone()).collect();
            nodes.dedup_by(|one, other| one.addr() == other.addr());
            if let Ok(cluster) = self.way.to_cluster(nodes).await {
                *self.cluster.lock() = Some((cluster, epoch));
            }
        }
    }
}

impl Shard {
    fn new(node: ConnectionInfo, is_successor: bool) -> Arc<Self> {
        let watch = Watch { is_successor, failure: Some(Failure::Unread), ..Watch::default() };
        Arc::new(Self { node, watch: watch.into() })
    }

    fn fail(&self, failure: Failure) {
        let mut watch = self.watch.lock();
        (watch.connection, watch.failure) = (None, Some(failure));
    }
}

pub(super) fn partitions() -> impl Iterator<Item = Option<u8>> + Clone {
    (0..=u8::MAX).map(Some).chain([None])
}

/// An ACL may allow neither command.
async fn warn_of_settings(connection: &mut MultiplexedConnection) {
    let info: String = cmd("INFO").query_async(connection).await.unwrap_or_default();
    let flushes: Vec<String> =
        cmd("CONFIG").arg(("GET", "appendfsync")).query_async(connection).await.unwrap_or_default();
    if info.contains("aof_enabled:0") {
        warn!("Redis will lose sessions when it restarts; set `appendonly yes` and `appendfsync always`");
    } else if let Some(when) = flushes.get(1).filter(|when| *when != "always") {
        warn!(
            "Redis has `appendfsync {when}`, and loses its last changes in a crash; set `appendfsync always`"
        );
    }
    if info.contains("maxmemory_policy:allkeys") {
        warn!("Redis may evict any session; set `maxmemory-policy noeviction`");
    }
}
