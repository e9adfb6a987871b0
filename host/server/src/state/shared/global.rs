//! What concerns every replica: leases, ids, policies, switches, news of emergencies, and the
//! migration from format 1.

use std::{sync::Arc, time::Duration};

use arpeggio_store::{Failure, Found, Key, Version};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout};
use tracing::{error, info};

use super::{
    cache::{Cache, GlobalVersions},
    index_entries::record_of,
    repair_queue::Urgency,
};
use crate::state::parts::{Deadline, session_of};

const RENEW: Duration = Duration::from_millis(500);
/// A longer pause between renewals may have let the lease run out.
const BREAK: Duration = Duration::from_secs(2);
/// The longest that a command or a shutdown waits.
const BRIEFLY: Duration = Duration::from_secs(2);
/// Exchanges that work in the background has under way at once.
pub(super) const AT_ONCE: usize = 32;

impl Cache {
    pub(super) async fn keep_in_touch(self: &Arc<Self>) {
        let is_due = {
            let status = self.status.lock();
            let is_old = status.leased.is_none_or(|(_, last)| last.elapsed() >= RENEW);
            !status.has_left && (is_old || status.failure.is_some() || self.parts.ids.is_low())
        };
        let outcome = async {
            if is_due {
                self.renew().await?;
            }
            self.read_change_feed().await
        };
        let (failure, url) = (outcome.await.err(), &self.parts.url);
        let before = std::mem::replace(&mut self.status.lock().failure, failure.clone());
        match failure {
            Some(Failure::Unread) => {}
            _ if failure == before => {}
            Some(failure) => error!("the store `{url}` {failure}"),
            None => info!(store = url, "the store is in use"),
        }
    }

    async fn renew(&self) -> Result<(), Failure> {
        let began = Instant::now();
        let beat = self.redis.beat(self.replica, Some(&self.label), self.parts.ids.is_low()).await;
        self.note(began, &beat);
        let (mut beat, mut status) = (beat?, self.status.lock());
        beat.ids.into_iter().for_each(|ids| self.parts.ids.supply(ids));
        beat.replicas.retain(|&(replica, _)| replica != self.replica);
        if beat.is_full && !status.is_full {
            error!("the store `{}` is full", self.parts.url);
        }
        let has_doubted = |since| {
            status.rollback_suspected_at.is_some_and(|rollback_suspected_at| rollback_suspected_at > since)
        };
        let unbroken = status.leased.filter(|&(since, last)| last.elapsed() < BREAK && !has_doubted(since));
        status.leased = Some((unbroken.map_or(began, |(since, _)| since), began));
        (status.is_full, status.is_migrating) = (beat.is_full, beat.is_migrating);
        // After a loss of data, the others' leases take a moment to return.
        if status.rollback_suspected_at.is_none_or(|since| since.elapsed() > BREAK)
            || beat.replicas.len() > status.others.len()
        {
            status.others = beat.replicas;
        }
        Ok(())
    }

    /// Ends our lease, and returns whether another replica has our label.
    pub(in crate::state) async fn leave(&self) -> bool {
        self.status.lock().has_left = true;
        let beat = timeout(RENEW, self.redis.beat(self.replica, None, false)).await;
        let others = beat
            .ok()
            .and_then(Result::ok)
            .map_or_else(|| self.status.lock().others.clone(), |beat| beat.replicas);
        !self.label.is_empty() && others.iter().any(|(_, label)| *label == self.label)
    }

    /// For a command, which is to act on what the others have done, and to be saved before it answers.
    pub(in crate::state) async fn catch_up(&self) {
        let catch_up = async {
            self.read_change_feed().await?;
            let news = self.repair_queue.urgent(1000);
            stream::iter(news).map(Ok).try_for_each_concurrent(AT_ONCE, |session| self.repair(session)).await
        };
        // The store's degraded reason says if this fails.
        let _ = timeout(BRIEFLY, catch_up).await;
    }

    async fn read_change_feed(&self) -> Result<(), Failure> {
        self.redis.check(None, self.parts.timeout)?;
        let (mut global, epoch) = (self.global_versions.lock().await, self.redis.epoch());
        let mut names: Vec<String> =
            self.parts.global_records.unsaved().into_iter().map(|(name, _)| name).collect();
        let mut cursor = global.cursor;
        if global.epoch != epoch {
            (names, cursor) = (self.parts.global_records.keys(), 0.0);
        }
        while let changes = self.redis.change_feed(cursor).await?
            && let Some(&(_, last)) = changes.last()
        {
            for (name, _) in changes {
                match session_of(&name) {
                    Some(session) => self.repair_queue.push(session, Urgency::Urgent),
                    None => names.push(name),
                }
            }
            cursor = last;
        }
        for name in names {
            self.exchange(&name, &mut global).await?;
        }
        (global.cursor, global.epoch) = (cursor, epoch);
        if !self.status.lock().is_migrating {
            self.parts.global_records.mark_as_read();
        }
        Ok(())
    }

    /// Of a policy's or a switch's two versions, the later stands.
    async fn exchange(&self, name: &str, global: &mut GlobalVersions) -> Result<(), Failure> {
        let (global_records, key) = (&self.parts.global_records, Key::common(name));
        let (stored, held) = global.versions.entry(name.into()).or_default();
        let mut found = self.redis.read(&key, stored.as_ref()).await?;
        loop {
            match found {
                Found::Same => {}
                Found::Missing => *stored = None,
                Found::Other(version, json) => {
                    if version.time() >= held.time() {
                        json.into_iter().for_each(|json| global_records.receive(name, json));
                        *held = version.clone();
                    }
                    *stored = Some(version);
                }
            }
            let Some((json, is_saved)) =
                global_records.get(name).filter(|&(_, is_saved)| !is_saved || stored.as_ref() != Some(held))
            else {
                return Ok(());
            };
            // What is only written back keeps its time, and so beats nothing that came after it.
            let version = if is_saved { held.clone() } else { self.next_version(held) };
            found = self.redis.write(&key, (stored.as_ref(), &version), Some(&json), &[]).await?;
            if let Found::Same = found {
                self.redis.publish(name).await?;
                (*stored, *held) = (Some(version.clone()), version);
                global_records.saved(name, &json);
            }
        }
    }

    /// Writes each former record anew unless that has been done, and only then removes it. So it can
    /// be cut short at any point, and several replicas can do it at once.
    pub(super) async fn migrate(self: &Arc<Self>) -> Result<(), Failure> {
        let is_urgent = |name: &str, json: &[u8]| {
            let json = str::from_utf8(json).unwrap_or_default();
            session_of(name).is_none()
                || json.contains(r#""emergency":true"#)
                || json.contains(r#""Emergency""#)
        };
        for takes_all in [false, true] {
            let mut next = Some(0);
            while let Some(cursor) = next {
                let (cursor, mut records) = self.redis.former_records(cursor).await?;
                records.retain(|(name, json)| takes_all || is_urgent(name, json));
                let moves = futures_util::future::try_join_all(
                    records.iter().map(|(name, json)| self.take_former(name, json)),
                );
                let moved: Vec<&str> = moves.await?.into_iter().flatten().collect();
                if !moved.is_empty() {
                    self.redis.remove_former(&moved).await?;
                }
                next = Some(cursor).filter(|&cursor| cursor != 0);
            }
        }
        self.redis.end_migration().await?;
        info!("migrated the store from format 1");
        self.renew().await
    }

    /// Returns its name, unless it cannot be read.
    async fn take_former<'a>(
        self: &Arc<Self>,
        name: &'a str,
        json: &[u8],
    ) -> Result<Option<&'a str>, Failure> {
        let Some(session) = session_of(name).filter(|_| !json.is_empty()) else {
            if !json.is_empty() {
                self.redis
                    .write(
                        &Key::common(name),
                        (None, &Version::default().next(self.replica, 1)),
                        Some(json),
                        &[],
                    )
                    .await?;
                self.redis.publish(name).await?;
            }
            return Ok(Some(name));
        };
        let (pcf, entry) = (&self.parts.pcf, self.entry(session));
        let receipt = {
            let _alone = entry.sync.lock().await;
            if !matches!(self.redis.read(&record_of(session), None).await?, Found::Missing) {
                return Ok(Some(name));
            }
            // After a failure, memory still has it from the last time.
            if pcf.summary(session).is_none()
                && let Err(error) = pcf.restore(session, Some(json))
            {
                self.cannot_read(name.into(), error.column());
                return Ok(None);
            }
            pcf.save_again(session)
        };
        let is_saved = self.settle(&Vec::from_iter(receipt), Deadline::from_now()).await;
        if is_saved { Ok(Some(name)) } else { Err(Failure::Silent) }
    }
}
