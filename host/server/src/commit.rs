//! Holds back an answer, and the callbacks after it, until the store has the change.

use std::sync::Arc;

use arpeggio_pcf::journal::{Effects, Receipt};

use crate::{Core, callbacks, store::Patience};

/// What a change is worth when the store does not take it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// Nothing, unless it is saved.
    Ordinary,
    /// The end of a session or service. Peers do not repeat it, so it is served from memory.
    Release,
    /// The same, and without waiting for a slow store.
    Emergency,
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

impl Core {
    pub(crate) async fn commit(self: &Arc<Self>, effects: Effects, need: Need, patience: Patience) -> Fate {
        let Effects { callbacks, receipts } = effects;
        let is_settled = || receipts.iter().all(|receipt| receipt.is_saved() || receipt.is_undone());
        if !self.store.until(patience.short_if(need == Need::Emergency), is_settled).await {
            if need == Need::Ordinary {
                return Fate::Unsaved;
            }
            receipts.iter().for_each(|receipt| self.pcf.promise(receipt));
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
            let need = if effects.receipts.iter().any(Receipt::is_urgent) {
                Need::Emergency
            } else {
                Need::Ordinary
            };
            if self.commit(effects, need, Patience::from_now()).await != Fate::Undone {
                return;
            }
            effects = again();
        }
    }
}
