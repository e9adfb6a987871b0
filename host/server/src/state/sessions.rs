//! The one interface to all kinds of store.

use std::{sync::Arc, time::Duration};

use arpeggio_pcf::{
    Counts,
    records::{Ids, LookupKey, Pace, Receipt},
};
use arpeggio_store::{Certificates, Redis, Url};

use super::{
    Deadline, Fetched, GlobalRecords, Walk,
    file::Filed,
    ids::Reserve,
    parts::Parts,
    shared::{self, Cache},
};
use crate::{
    Config, StartError,
    common::{random, steady_ms},
    deciding::{Observed, Pcf},
    telemetry::Metrics,
};

const POLL: Duration = Duration::from_millis(5);

pub(crate) struct State {
    pub(crate) pcf: Arc<Pcf>,
    pub(crate) global_records: Arc<GlobalRecords>,
    parts: Parts,
    keeper: Keeper,
}

enum Keeper {
    Nobody,
    File(Arc<Filed>),
    Redis(Arc<Cache>),
}

/// What becomes of a change that the store does not take in time.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Durability {
    /// It is not acknowledged.
    Ordinary,
    /// A delete goes ahead, since peers do not repeat one, and no other replica can undo it.
    Release,
    /// The same, without waiting for a slow store.
    Emergency,
    /// It goes ahead likewise, but nobody has been told of it, so it can be undone.
    Urgent,
}

#[derive(PartialEq)]
pub(crate) enum CommitOutcome {
    /// It may be acknowledged.
    Stands,
    /// Another replica changed the session first. Memory has its version: try again.
    Undone,
    /// It is in memory, and will be saved and called back if the store returns.
    Unsaved,
}

impl State {
    /// Begins to read the store.
    pub(crate) fn open(
        config: &Config,
        observed: Arc<Observed>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, StartError> {
        let (store, replica) = (&config.store, random());
        let ids = Arc::new(Reserve::new(if matches!(store.url, Url::Redis(_)) { 256 } else { 1 }));
        let pcf = Pcf::new(observed.clone(), config.engine.network.clone(), config.pcf.clone())
            .paced(Pace { gap_ms: config.sbi.notify_gap_ms.into(), clock: steady_ms });
        let reserve: Arc<dyn Ids> = ids.clone();
        let pcf =
            Arc::new(if store.url == Url::Memory { pcf } else { pcf.with_journal(replica, Some(reserve)) });
        let (global_records, timeout) =
            (Arc::new(GlobalRecords::new(observed)), Duration::from_millis(store.timeout_ms.get().into()));
        let parts = Parts {
            pcf: pcf.clone(),
            global_records: global_records.clone(),
            ids,
            metrics,
            url: store.url.to_string(),
            timeout,
        };

        let keeper = match &store.url {
            Url::Memory => {
                global_records.mark_as_read();
                Keeper::Nobody
            }
            Url::File(path) => {
                Keeper::File(Filed::start(parts.clone(), path.clone()).map_err(StartError::System)?)
            }
            Url::Redis(url) => {
                let own = store.certificate.clone().zip(store.key.clone());
                let own = own.or(config.tls.certificate.clone().zip(config.tls.key.clone()));
                let redis = Redis::new(url, Certificates { own, authorities: config.tls.server_ca.clone() });
                let redis = redis.map_err(|failure| StartError::System(std::io::Error::other(failure)))?;
                Keeper::Redis(shared::start(parts.clone(), redis, replica, config))
            }
        };
        Ok(Self { pcf, global_records, parts, keeper })
    }

    /// Whether there is a store at all.
    pub(crate) fn is_kept(&self) -> bool {
        !matches!(self.keeper, Keeper::Nobody)
    }

    /// Whether memory has only some of the sessions, so that a request needs its lookup keys.
    pub(crate) fn is_cache(&self) -> bool {
        self.cache().is_some()
    }

    fn cache(&self) -> Option<&Arc<Cache>> {
        if let Keeper::Redis(cache) = &self.keeper { Some(cache) } else { None }
    }

    /// Waits until the policies and switches have been read, or that has failed.
    pub(crate) async fn until_read(&self) {
        let has_failed = || match &self.keeper {
            Keeper::Nobody => false,
            Keeper::File(file) => file.has_failed(),
            Keeper::Redis(cache) => cache.has_failed(),
        };
        while !self.global_records.is_read() && !has_failed() {
            tokio::time::sleep(POLL).await;
        }
    }

    /// Makes memory current in all that the lookup keys lead to, as far as the store lets it.
    pub(crate) async fn fetch(
        &self,
        lookup_keys: Vec<(LookupKey, bool)>,
        request_deadline: Deadline,
        fetched: &mut Fetched,
    ) {
        match &self.keeper {
            Keeper::Nobody => {}
            Keeper::File(file) => fetched.lacks(!file.is_within_reach(request_deadline)),
            Keeper::Redis(cache) => cache.fetch(lookup_keys, request_deadline, fetched).await,
        }
    }

    /// Holds back an answer until the store has the change.
    pub(crate) async fn save(
        &self,
        receipts: &[Receipt],
        durability: Durability,
        request_deadline: Deadline,
    ) -> CommitOutcome {
        let request_deadline =
            request_deadline.short_if(matches!(durability, Durability::Emergency | Durability::Urgent));
        let is_settled = match &self.keeper {
            Keeper::Nobody => true,
            Keeper::File(file) => {
                file.until(request_deadline, || receipts.iter().all(Receipt::is_settled)).await
            }
            Keeper::Redis(cache) => cache.settle(receipts, request_deadline).await,
        };
        if !is_settled {
            match durability {
                Durability::Ordinary => return CommitOutcome::Unsaved,
                Durability::Release | Durability::Emergency => {
                    receipts.iter().for_each(|receipt| self.pcf.promise(receipt))
                }
                Durability::Urgent => {}
            }
            self.parts.metrics.served_from_memory.inc();
        }
        if receipts.iter().any(Receipt::is_undone) { CommitOutcome::Undone } else { CommitOutcome::Stands }
    }

    /// Exchanges policies and switches with the store. If that fails, its degraded reason says so.
    pub(crate) async fn exchange_global_records(&self) {
        match &self.keeper {
            Keeper::Nobody => {}
            Keeper::File(file) => {
                file.until(Deadline::from_now(), || self.global_records.unsaved().is_empty()).await;
            }
            Keeper::Redis(cache) => cache.catch_up().await,
        }
    }

    /// The next sessions of all, in memory for as long as the walk holds them.
    pub(crate) async fn walk_on(&self, walk: &mut Walk) -> Option<Vec<u64>> {
        match self.cache() {
            Some(cache) => cache.walk_on(walk).await,
            None => walk.once().then(|| self.pcf.session_ids()),
        }
    }

    /// Of all replicas.
    pub(crate) async fn counts(&self) -> Counts {
        match self.cache() {
            Some(cache) => cache.counts().await,
            None => self.pcf.counts(),
        }
    }

    pub(crate) fn takes_ordinary_changes(&self) -> bool {
        match &self.keeper {
            Keeper::Nobody => true,
            Keeper::File(file) => file.is_within_reach(Deadline::from_now()),
            Keeper::Redis(cache) => cache.takes_ordinary_changes(),
        }
    }

    /// Whether some other replica is still giving the store back what it has lost.
    pub(crate) fn may_lack_sessions(&self) -> bool {
        self.cache().is_some_and(|cache| cache.is_unsure())
    }

    /// The other replicas that run, each with its NRF instance, unless that cannot be known now.
    pub(crate) fn others(&self) -> Option<Vec<(u64, String)>> {
        match self.cache() {
            Some(cache) => cache.others(),
            None => self.takes_ordinary_changes().then(Vec::new),
        }
    }

    /// The same, as last seen.
    pub(crate) fn has_others(&self) -> bool {
        self.cache().is_some_and(|cache| cache.has_others())
    }

    /// Gives up the lease, and returns whether another replica still stands for our NRF instance.
    pub(crate) async fn leave(&self) -> bool {
        match self.cache() {
            Some(cache) => cache.leave().await,
            None => false,
        }
    }

    /// Saves what is left, and lets go of the store.
    pub(crate) async fn close(&self) {
        match &self.keeper {
            Keeper::Nobody => {}
            Keeper::File(file) => file.close().await,
            Keeper::Redis(cache) => {
                while self.pcf.unsaved_count() > 0 && cache.takes_ordinary_changes() {
                    tokio::time::sleep(POLL).await;
                }
            }
        }
    }

    /// Whether it is neither full, slow nor down.
    pub(crate) fn is_well(&self) -> bool {
        self.degraded_reason().is_none()
    }

    fn degraded_reason(&self) -> Option<String> {
        match &self.keeper {
            Keeper::Nobody => None,
            Keeper::File(file) => file.degraded_reason(),
            Keeper::Redis(cache) => cache.degraded_reason(),
        }
    }

    pub(crate) fn problems(&self) -> Vec<String> {
        let losses = match &self.keeper {
            Keeper::Nobody => Vec::new(),
            Keeper::File(file) => file.losses(),
            Keeper::Redis(cache) => cache.losses(),
        };
        self.degraded_reason()
            .into_iter()
            .chain(losses)
            .map(|it| format!("the store `{}` {it}", self.parts.url))
            .collect()
    }
}
