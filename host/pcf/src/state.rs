use std::{
    fmt::Debug,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use arpeggio_engine::{Engine, Network};
use parking_lot::Mutex;

use crate::{
    Config, Counts, Decide,
    delivery::{Post, Round},
    message::Effects,
    session::{Association, Class, owners_of},
    table::{Entry, Journal, Receipt, Table},
};

/// The PDU sessions and application sessions of one PCF.
#[derive(Debug)]
pub struct Pcf<D = Engine> {
    pub(crate) decider: D,
    pub(crate) network: Network,
    pub(crate) config: Config,
    pub(crate) table: Table,
    pub(crate) reserved_ids: Option<Arc<dyn Ids>>,
    next_id: AtomicU64,
    policy_reads_cell: AtomicBool,
    pub(crate) journal: Option<Journal>,
    pub(crate) post: Post,
    pub(crate) walk: Mutex<Walk>,
}

/// Gives out ids that a store has reserved, if it can one whose last byte is the partition asked for.
pub trait Ids: Debug + Send + Sync {
    /// `None` if it has none left.
    fn take(&self, partition: u8) -> Option<u64>;
}

/// How far the walk has come.
#[derive(Debug, Default)]
pub(crate) struct Walk {
    pub(crate) after: u64,
    pub(crate) time: Option<u64>,
}

impl<D: Decide> Pcf<D> {
    /// A PCF without sessions.
    pub fn new(decider: D, network: Network, config: Config) -> Self {
        Self {
            decider,
            network,
            next_id: config.first_id.max(1).into(),
            policy_reads_cell: AtomicBool::new(false),
            config,
            table: Table::default(),
            reserved_ids: None,
            journal: None,
            post: Post::default(),
            walk: Mutex::default(),
        }
    }

    /// What it asks for decisions.
    pub fn decider(&self) -> &D {
        &self.decider
    }

    /// How many sessions it holds.
    pub fn counts(&self) -> Counts {
        self.table.counts()
    }

    /// Says whether the policy's answers can depend on the UE's cell. The default is that they cannot.
    ///
    /// While they can, SMFs are asked to report each change of cell, which costs the core signalling
    /// (TS 29.512 5.6.3.6). A session that is up follows at its next update, or when it is
    /// [decided again](Pcf::reapply).
    pub fn set_policy_reads_cell(&self, reads_cell: bool) {
        self.policy_reads_cell.store(reads_cell, Relaxed);
    }

    pub(crate) fn policy_reads_cell(&self) -> bool {
        self.policy_reads_cell.load(Relaxed)
    }

    pub(crate) fn round(&self, time: u64, is_request: bool) -> Round<'_> {
        Round {
            post: &self.post,
            replica: self.table.replica,
            schedule: &self.table.schedule,
            config: &self.config,
            now: self.post.pace.map_or(time.saturating_mul(1000), |pace| (pace.clock)()),
            is_last_chance: is_request && self.post.pace.is_none(),
        }
    }

    /// Every procedure on a session goes through here. `has_changed` tells from its outcome
    /// whether there is anything to save and to send.
    pub(crate) fn change<T>(
        &self,
        entry: &Entry,
        round: &Round,
        procedure: impl FnOnce(&mut Association) -> T,
        has_changed: impl FnOnce(&T) -> bool,
    ) -> (T, Effects) {
        let mut has_apps_to_move = false;
        let (outcome, mut effects) = self.table.change(entry, |association| {
            // One that has left the table is no longer this replica's to write.
            let journal = self
                .journal
                .as_ref()
                .filter(|_| !association.is_finished() || association.progress.is_some());
            let was_emergency = association.class() == Class::Emergency;
            let had_call = was_emergency && association.has_emergency_call(None);
            let was_behind = association.open_outbox();
            let outcome = procedure(association);
            if !has_changed(&outcome) {
                if !was_behind {
                    association.close_outbox();
                }
                return (outcome, Effects::default());
            }
            if had_call || association.has_emergency_call(None) {
                association.emergency_call = association.emergency_call.max(Some(round.seconds()));
            }
            has_apps_to_move = association.has_apps_to_move();
            let callbacks = association.dispatch(round);
            let receipts =
                Vec::from_iter(journal.map(|journal| journal.note(entry, association, was_emergency)));
            (outcome, Effects { callbacks, receipts })
        });
        // No thread holds two sessions' locks, so this waits until that one is released.
        if has_apps_to_move {
            effects.extend(self.rebind_apps(entry, round));
        }
        (outcome, effects)
    }

    /// Notes an emergency call in its subscriber's other sessions too, where a restart finds it. No
    /// answer waits for that to be saved.
    pub(crate) fn remember_caller(&self, entry: &Entry) {
        let (supi, time) = {
            let association = entry.lock();
            (association.session.supi.clone(), association.emergency_call)
        };
        let Some(supi) = supi.filter(|_| time.is_some() && self.journal.is_some()) else { return };
        for other in owners_of(&supi).flat_map(|owner| self.table.find(&owner)) {
            let mut association = other.lock();
            if association.emergency_call < time {
                association.emergency_call = time;
                self.journal.as_ref().map(|journal| journal.note(&other, &mut association, false));
            }
        }
    }

    /// Has a session saved as it stands.
    pub(crate) fn save(&self, entry: &Entry) -> Option<Receipt> {
        Some(self.journal.as_ref()?.note(entry, &mut entry.lock(), false))
    }

    /// Forgets a few of the sessions that have lingered long enough. Every request calls it, so
    /// they go faster than they come.
    pub(crate) fn expire(&self, now: u64) {
        for entry in std::iter::from_fn(|| self.table.next_expired(now)).take(2) {
            self.table.change(&entry, |association| {
                if association.ended.is_some() && !std::mem::take(&mut association.apps).is_empty() {
                    self.journal.as_ref().map(|journal| journal.note(&entry, association, false));
                }
            });
        }
    }

    /// Positive and decimal: Kamailio tests an id with `> 0`.
    pub(crate) fn new_id(&self, partition: u8) -> u64 {
        let reserved = self.reserved_ids.as_ref().and_then(|ids| ids.take(partition));
        reserved.unwrap_or_else(|| self.next_id.fetch_add(1, Relaxed))
    }
}
