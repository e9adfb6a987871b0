//! Ids that a store has reserved for this process.

use std::{collections::VecDeque, ops::Range};

use arpeggio_pcf::records::Ids;
use arpeggio_store::ID_BLOCK;
use parking_lot::Mutex;

/// A partition that lags by more blocks than this skips some.
const BLOCKS: usize = 16;

#[derive(Debug)]
pub(super) struct Reserve(Mutex<Stock>);

#[derive(Debug)]
struct Stock {
    blocks: VecDeque<Range<u64>>,
    /// For each partition, the lowest id that it may still give out.
    next: Vec<u64>,
}

impl Reserve {
    /// An id's partition is its remainder by `partitions`.
    pub(super) fn new(partitions: usize) -> Self {
        Self(Mutex::new(Stock { blocks: VecDeque::new(), next: vec![0; partitions] }))
    }

    pub(super) fn supply(&self, ids: Range<u64>) {
        let blocks = &mut self.0.lock().blocks;
        blocks.push_back(ids);
        blocks.drain(..blocks.len().saturating_sub(BLOCKS));
    }

    pub(super) fn is_low(&self) -> bool {
        let stock = self.0.lock();
        stock.blocks.back().is_none_or(|last| stock.next.iter().any(|&next| next + ID_BLOCK / 2 > last.end))
    }
}

impl Ids for Reserve {
    fn take(&self, partition: u8) -> Option<u64> {
        let Stock { blocks, next } = &mut *self.0.lock();
        let partitions = next.len() as u64;
        (0..partitions).map(|step| (u64::from(partition) + step) % partitions).find_map(|partition| {
            let next = next.get_mut(partition as usize)?;
            let first_in = |block: &Range<u64>| {
                let from = block.start.max(*next);
                Some(from + (partition + partitions - from % partitions) % partitions)
                    .filter(|id| block.contains(id))
            };
            blocks.iter().find_map(first_in).inspect(|id| *next = id + 1)
        })
    }
}

#[test]
fn a_partition_takes_its_own_ids_first_and_none_comes_twice() {
    let reserve = Reserve::new(4);
    [3..10, 21..24].into_iter().for_each(|ids| reserve.supply(ids));
    assert_eq!(Vec::from_iter(std::iter::from_fn(|| reserve.take(1))), [5, 9, 21, 6, 22, 3, 7, 23, 4, 8]);
}
