//! A cell's capacity for guaranteed-rate flows, shared out by ARP (TS 23.501 5.7.2.2).

use std::collections::{BTreeMap, HashMap};

use arpeggio_engine::model::{Arp, Level};

/// What a rule holds in the cell: its session's number and its own.
pub(crate) type Bearer = (u64, u32);

pub(crate) struct Cell {
    /// In voice flows.
    free: u64,
    held: HashMap<Bearer, Holding>,
    /// Those that can be pre-empted. The last goes first: the least important, and the newest.
    vulnerable: BTreeMap<(Level, u64), Bearer>,
    admissions: u64,
}

struct Holding {
    size: u64,
    rank: (Level, u64),
}

impl Cell {
    pub(crate) fn new(voice_flows: u32) -> Self {
        Self { free: voice_flows.into(), held: HashMap::new(), vulnerable: BTreeMap::new(), admissions: 0 }
    }

    /// Admits a bearer and returns those that it pre-empts, or else changes nothing.
    pub(crate) fn admit(&mut self, bearer: Bearer, size: u64, arp: Arp) -> Option<Vec<Bearer>> {
        let less_important = self
            .vulnerable
            .iter()
            .rev()
            .take_while(|((level, _), _)| arp.may_preempt && arp.level.outranks(*level));
        let (mut candidates, mut victims, mut room) = (less_important, Vec::new(), self.free);
        while room < size {
            let (_, victim) = candidates.next()?;
            room += self.held.get(victim)?.size;
            victims.push(*victim);
        }
        victims.iter().for_each(|&victim| self.release(victim));

        self.admissions += 1;
        let rank = (arp.level, self.admissions);
        self.free -= size;
        self.held.insert(bearer, Holding { size, rank });
        self.vulnerable.extend(arp.preemptable.then_some((rank, bearer)));
        Some(victims)
    }

    pub(crate) fn release(&mut self, bearer: Bearer) {
        if let Some(holding) = self.held.remove(&bearer) {
            self.free += holding.size;
            self.vulnerable.remove(&holding.rank);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn level(level: u8) -> Level {
        Level::new(level).unwrap()
    }

    #[test]
    fn only_a_more_important_flow_that_may_preempt_takes_from_one_that_can_be_preempted() {
        let mut cell = Cell::new(3);
        for (session, arp) in
            [(1, Arp::preempting(level(15))), (2, Arp::yielding(level(12))), (3, Arp::yielding(level(9)))]
        {
            assert_eq!(cell.admit((session, 0), 1, arp), Some(vec![]));
        }
        assert_eq!(cell.admit((4, 0), 1, Arp::yielding(level(1))), None);
        assert_eq!(cell.admit((4, 0), 1, Arp::preempting(level(12))), None);
        // Nobody loses anything for a flow that would not fit even then.
        assert_eq!(cell.admit((4, 0), 3, Arp::preempting(level(1))), None);
        assert_eq!(cell.admit((4, 0), 1, Arp::preempting(level(1))), Some(vec![(2, 0)]));

        cell.release((1, 0));
        assert_eq!(cell.admit((5, 0), 2, Arp::preempting(level(1))), Some(vec![(3, 0)]));
    }
}
