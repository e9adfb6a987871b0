//! Holds back an answer, and the callbacks after it, until the store has the change.

use std::{collections::VecDeque, sync::Arc};

use arpeggio_pcf::{
    Message,
    records::{Effects, Receipt},
};
use parking_lot::Mutex;

use crate::{Core, callbacks, store::Patience};

/// What becomes of a change that the store does not take in time.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need<'a> {
    /// It is not acknowledged.
    Ordinary,
    /// The delete of this path goes ahead, since peers do not repeat one. We do, if it is undone.
    Release(&'a str),
    /// It goes ahead without waiting for a slow store, and no other replica can undo it.
    Emergency,
    /// It goes ahead likewise, but nobody has been told of it, so it can be undone.
    Urgent,
}

#[derive(PartialEq)]
pub(crate) enum Fate {
    /// It may be acknowledged, and its callbacks are on their way.
    Stands,
    /// Another replica changed the session first. Memory has its version: try again.
    Undone,
    /// It is in memory, and will be saved and called back if the store returns.
    Unsaved,
}

/// The paths of deletes that went ahead unsaved.
#[derive(Default)]
pub(crate) struct Releases(Mutex<VecDeque<(Receipt, String)>>);

impl Core {
    pub(crate) async fn commit(
        self: &Arc<Self>,
        effects: Effects,
        need: Need<'_>,
        patience: Patience,
    ) -> Fate {
        if self.pcf.has_new_waits() {
            self.has_new_waits.notify_one();
        }
        let Effects { callbacks, receipts } = effects;
        let patience = patience.short_if(matches!(need, Need::Emergency | Need::Urgent));
        if !self.store.until(patience, || receipts.iter().all(Receipt::is_settled)).await {
            match need {
                Need::Ordinary => return Fate::Unsaved,
                Need::Release(path) => {
                    self.releases.0.lock().extend(receipts.iter().map(|it| (it.clone(), path.into())))
                }
                Need::Emergency => receipts.iter().for_each(|receipt| self.pcf.promise(receipt)),
                Need::Urgent => {}
            }
            self.metrics.served_from_memory.inc();
        }
        if receipts.iter().any(Receipt::is_undone) {
            return Fate::Undone;
        }
        callbacks::send(self, callbacks);
        Fate::Stands
    }

    /// For a change that no request waits for. `again` makes it anew if it is undone.
    pub(crate) async fn commit_own(self: &Arc<Self>, mut effects: Effects, again: impl Fn() -> Effects) {
        loop {
            let need =
                if effects.receipts.iter().any(Receipt::is_urgent) { Need::Urgent } else { Need::Ordinary };
            if self.commit(effects, need, Patience::from_now()).await != Fate::Undone {
                return;
            }
            effects = again();
        }
    }

    /// Repeats the deletes that have been undone. Their callbacks are found as abandoned.
    pub(crate) fn repeat_releases(&self) {
        let next = || self.releases.0.lock().pop_front_if(|(receipt, _)| receipt.is_settled());
        for (_, path) in std::iter::from_fn(next).filter(|(receipt, _)| receipt.is_undone()) {
            let receipts = self.delete(&path).receipts;
            self.releases.0.lock().extend(receipts.into_iter().map(|receipt| (receipt, path.clone())));
        }
    }

    pub(crate) fn delete(&self, path: &str) -> Effects {
        let mut delete = Message::new("POST", path, b"");
        delete.time = crate::now();
        self.pcf.handle(&delete).take_effects()
    }
}
