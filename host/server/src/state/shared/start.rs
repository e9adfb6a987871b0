//! The work that goes on beside requests. Each task waits for nothing that another needs.

use std::{sync::Arc, time::Duration};

use arpeggio_store::{Failure, Redis};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    cache::{Cache, Status},
    global::AT_ONCE,
    index_entries::partition_of,
    repair_queue::Repair,
};
use crate::{
    Config,
    state::parts::{Parts, name_of},
};

const TICK: Duration = Duration::from_millis(100);
/// While something waits for it.
const QUICK_TICK: Duration = Duration::from_millis(10);
const REPAIR_BATCH: usize = 1024;

pub(in crate::state) fn start(parts: Parts, redis: Redis, replica: u64, config: &Config) -> Arc<Cache> {
    let cache = Arc::new(Cache {
        parts,
        redis,
        replica,
        label: config.nrf.instance_id.map(|id| id.to_string()).unwrap_or_default(),
        capacity: config.store.cache_sessions.get() as usize,
        max_sessions: config.pcf.max_sessions,
        entries: Mutex::default(),
        status: Mutex::new(Status { failure: Some(Failure::Unread), ..Status::default() }),
        global_versions: Default::default(),
        repair_queue: Default::default(),
        last_write_us: 0.into(),
    });
    let [ticking, in_touch, repaired, migrated, scanned] = [(); 5].map(|()| cache.clone());
    tokio::spawn(ticking.tick());
    tokio::spawn(async move {
        loop {
            in_touch.keep_in_touch().await;
            sleep(in_touch.tick_interval()).await;
        }
    });
    tokio::spawn(repaired.repair_all());
    tokio::spawn(async move {
        loop {
            let is_migrating = migrated.status.lock().is_migrating;
            if !is_migrating || migrated.migrate().await.is_err() {
                sleep(migrated.tick_interval()).await;
            }
        }
    });
    tokio::spawn(async move {
        tokio::join!(scanned.look_for_work(), scanned.look_for_forgotten(), scanned.watch_population())
    });
    cache
}

impl Cache {
    fn tick_interval(&self) -> Duration {
        if self.parts.global_records.is_read() || self.has_failed() { TICK } else { QUICK_TICK }
    }

    async fn tick(self: Arc<Self>) {
        let mut epoch = 0;
        loop {
            self.redis.tick();
            if std::mem::replace(&mut epoch, self.redis.epoch()) != epoch {
                self.check_all();
            }
            self.start_saving();
            for session in self.evict() {
                let cache = self.clone();
                // If this fails, the next replica to start does it.
                tokio::spawn(async move { cache.redis.withdraw(&name_of(session)).await });
            }
            sleep(self.tick_interval()).await;
        }
    }

    async fn repair_all(self: Arc<Self>) {
        loop {
            let is_up: Vec<bool> = (0..=u8::MAX)
                .map(|partition| self.redis.check(Some(partition), self.parts.slow()).is_ok())
                .collect();
            let can_reach = |session| is_up.get(usize::from(partition_of(session))) == Some(&true);
            let batch = self.repair_queue.take(REPAIR_BATCH, can_reach);
            let count = batch.len();
            let cache = &self;
            let repair = |Repair { session, urgency }| async move {
                if cache.repair(session).await.is_err() {
                    cache.repair_queue.push(session, urgency);
                }
            };
            stream::iter(batch).for_each_concurrent(AT_ONCE, repair).await;
            self.start_saving();
            // What has failed is back already, and must not make this spin.
            sleep(if count < REPAIR_BATCH { TICK / 2 } else { QUICK_TICK }).await;
        }
    }
}
