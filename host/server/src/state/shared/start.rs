//! The work that goes on beside requests. Each task waits for nothing that another needs.

use std::{sync::Arc, time::Duration};

use arpeggio_store::{Failure, Redis};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    cache::{Cache, Status},
    common::AT_ONCE,
    hints::group_of,
};
use crate::{
    Config,
    state::parts::{Parts, name_of},
};

const TICK: Duration = Duration::from_millis(100);
/// While something waits for it.
const QUICK_TICK: Duration = Duration::from_millis(10);

pub(in crate::state) fn start(parts: Parts, redis: Redis, replica: u64, config: &Config) -> Arc<Cache> {
    let cache = Arc::new(Cache {
        parts,
        redis,
        replica,
        label: config.nrf.instance_id.map(|id| id.to_string()).unwrap_or_default(),
        capacity: config.store.cache_sessions.get() as usize,
        max_sessions: config.pcf.max_sessions,
        slots: Mutex::default(),
        status: Mutex::new(Status { failure: Some(Failure::Unread), ..Status::default() }),
        common: Default::default(),
        todo: Mutex::default(),
        written: 0.into(),
    });
    let [tended, in_touch, mended, migrated, patrolled] = [(); 5].map(|()| cache.clone());
    tokio::spawn(tended.tend());
    tokio::spawn(async move {
        loop {
            in_touch.keep_in_touch().await;
            sleep(in_touch.tick()).await;
        }
    });
    tokio::spawn(mended.mend_all());
    tokio::spawn(async move {
        loop {
            let is_migrating = migrated.status.lock().is_migrating;
            if !is_migrating || migrated.migrate().await.is_err() {
                sleep(migrated.tick()).await;
            }
        }
    });
    tokio::spawn(async move {
        tokio::join!(patrolled.look_for_work(), patrolled.look_for_forgotten(), patrolled.watch_population())
    });
    cache
}

impl Cache {
    fn tick(&self) -> Duration {
        if self.parts.named.is_read() || self.has_failed() { TICK } else { QUICK_TICK }
    }

    async fn tend(self: Arc<Self>) {
        let mut epoch = 0;
        loop {
            self.redis.tend();
            if std::mem::replace(&mut epoch, self.redis.epoch()) != epoch {
                self.check_all();
            }
            self.start_saving();
            for session in self.evict() {
                let cache = self.clone();
                // If this fails, the next replica to start does it.
                tokio::spawn(async move { cache.redis.withdraw(&name_of(session)).await });
            }
            sleep(self.tick()).await;
        }
    }

    async fn mend_all(self: Arc<Self>) {
        loop {
            let is_up: Vec<bool> =
                (0..=u8::MAX).map(|group| self.redis.check(Some(group), self.parts.slow()).is_ok()).collect();
            let can_be_reached =
                |&(_, session): &(bool, u64)| is_up.get(usize::from(group_of(session))) == Some(&true);
            let batch: Vec<(bool, u64)> =
                self.todo.lock().extract_if(.., can_be_reached).take(1024).collect();
            let count = batch.len() as u32;
            let mend = |task @ (_, session): (bool, u64)| {
                let cache = &self;
                async move {
                    let has_failed = cache.mend(session).await.is_err();
                    cache.todo.lock().extend(has_failed.then_some(task));
                }
            };
            stream::iter(batch).for_each_concurrent(AT_ONCE, mend).await;
            self.start_saving();
            // What has failed is back already, and must not make this spin.
            sleep(if count < 1024 { TICK / 2 } else { QUICK_TICK }).await;
        }
    }
}
