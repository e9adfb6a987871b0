//! Puts emergency requests first, and sheds the least important of the rest (TS 29.500 6.8.6).
//!
//! A request takes microseconds and never waits, so overload would hide in socket buffers and
//! run queues, where nothing has a priority. To bring it into view, every other request steps to
//! the back of the queue once it is read. The runtime then reads whatever else has arrived, and
//! the number of requests that wait is the backlog.

use std::{
    num::NonZeroU32,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use arpeggio_pcf::Request;

pub(crate) struct Backlog {
    pending: AtomicUsize,
    /// For a new request without a message priority.
    limit: usize,
}

/// A place in the backlog, until it is dropped.
pub(crate) struct Turn<'a>(&'a AtomicUsize);

impl Backlog {
    pub(crate) fn new(limit: NonZeroU32) -> Self {
        Self { pending: AtomicUsize::new(0), limit: limit.get() as usize }
    }

    /// Waits for the request's turn, or says at once that it is shed.
    pub(crate) async fn turn(&self, request: &Request) -> Option<Turn<'_>> {
        let ahead = self.pending.fetch_add(1, Relaxed);
        let turn = Turn(&self.pending);
        if request.is_emergency() {
            return Some(turn);
        }
        if ahead >= self.room(request.rank()) {
            return None;
        }
        tokio::task::yield_now().await;
        Some(turn)
    }

    /// From an eighth of the limit for rank 31, through all of it for 24, to four times for 0.
    fn room(&self, rank: u8) -> usize {
        (self.limit * usize::from(32u8.saturating_sub(rank))).div_ceil(8)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
