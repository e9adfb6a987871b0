//! Puts emergency requests first, and sheds the least important of the rest (TS 29.500 6.8.6).
//!
//! A request takes microseconds, so overload would hide in socket buffers and run queues, where
//! nothing has a priority. To bring it into view, every other request steps to the back of the
//! queue once it is read. The backlog is the requests that wait there, for their first moment on a
//! core, or for the store. One that waits for its own body does not count, or a slow client could
//! have everyone shed.

use std::{
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use arpeggio_pcf::Request;

pub(crate) struct Backlog {
    pending: Arc<AtomicUsize>,
    /// For a new request without a message priority.
    limit: usize,
}

/// A place in the backlog, until it is dropped.
pub(crate) struct Place(Arc<AtomicUsize>);

impl Backlog {
    pub(crate) fn new(limit: NonZeroU32) -> Self {
        Self { pending: Arc::default(), limit: limit.get() as usize }
    }

    pub(crate) fn join(&self) -> Place {
        self.pending.fetch_add(1, Relaxed);
        Place(self.pending.clone())
    }

    /// Whether any request could be shed now.
    pub(crate) fn is_crowded(&self) -> bool {
        self.sheds(u8::MAX)
    }

    pub(crate) fn sheds(&self, rank: u8) -> bool {
        self.pending.load(Relaxed) >= self.room(rank.min(31))
    }

    /// Waits for the request's turn, or says at once that it is shed.
    pub(crate) async fn turn(&self, request: &Request) -> Option<Place> {
        let (ahead, turn) = (self.pending.load(Relaxed), self.join());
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

impl Drop for Place {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
