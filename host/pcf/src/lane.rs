//! The notifications for one peer of one session, of which one at a time is on its way.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
};

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Lane<N> {
    /// Each with its message priority.
    queue: VecDeque<(N, Option<u8>)>,
    /// The replica that is sending the first.
    sender: Option<u64>,
    /// How many have been answered.
    finished: u32,
    /// Lives as long as a [`Turn`] of this lane does in this process.
    #[serde(skip)]
    courier: Weak<()>,
}

/// The right to send one notification, and to report how that went.
#[derive(Debug)]
pub(crate) struct Turn {
    sender: u64,
    number: u32,
    _courier: Arc<()>,
}

impl<N> Lane<N> {
    pub(crate) fn push(&mut self, notice: N, priority: Option<u8>) {
        self.queue.push_back((notice, priority));
    }

    pub(crate) fn first(&self) -> Option<&(N, Option<u8>)> {
        self.queue.front()
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(crate) fn drop_waiting(&mut self) {
        self.queue.truncate(self.sender.is_some().into());
    }

    /// Lets `keep` edit each notification that has not been sent, or drop it.
    pub(crate) fn retain_waiting(&mut self, mut keep: impl FnMut(&mut N) -> bool) {
        let mut is_sent = self.sender.is_some();
        self.queue.retain_mut(|(notice, _)| std::mem::take(&mut is_sent) || keep(notice));
    }

    /// The turn of the first notification, unless somebody has it.
    pub(crate) fn start(&mut self, sender: u64) -> Option<Turn> {
        if self.sender.is_some() || self.is_empty() {
            return None;
        }
        let courier = self.courier.upgrade().unwrap_or_default();
        (self.sender, self.courier) = (Some(sender), Arc::downgrade(&courier));
        Some(Turn { sender, number: self.finished, _courier: courier })
    }

    pub(crate) fn is_at(&self, turn: &Turn) -> bool {
        (self.sender, self.finished) == (Some(turn.sender), turn.number)
    }

    /// Removes the notification of this turn, unless it has been answered or taken over.
    pub(crate) fn finish(&mut self, turn: &Turn) -> Option<N> {
        if !self.is_at(turn) {
            return None;
        }
        (self.sender, self.finished) = (None, self.finished.wrapping_add(1));
        let (sent, _) = self.queue.pop_front()?;
        if self.is_empty() {
            self.queue = VecDeque::new();
        }
        Some(sent)
    }

    /// Frees the turn if its holder is gone, and returns whether it was.
    pub(crate) fn release(&mut self, own: u64, is_live: impl Fn(u64) -> bool) -> bool {
        let is_held = |sender| if sender == own { self.courier.strong_count() > 0 } else { is_live(sender) };
        self.sender.take_if(|sender| !is_held(*sender)).is_some()
    }

    /// For a lane from the store, which cannot know what this process is sending.
    pub(crate) fn keep_courier_of(&mut self, other: &Self) {
        self.courier = other.courier.clone();
    }
}

impl<N> Default for Lane<N> {
    fn default() -> Self {
        Self { queue: VecDeque::new(), sender: None, finished: 0, courier: Weak::new() }
    }
}
