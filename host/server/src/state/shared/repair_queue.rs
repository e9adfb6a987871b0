//! The sessions that are to be compared with their records, the urgent ones first.

use std::collections::BTreeSet;

use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct RepairQueue(Mutex<BTreeSet<Repair>>);

/// Repairs sort by their urgency first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Repair {
    pub(super) urgency: Urgency,
    pub(super) session: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Urgency {
    /// The session is an emergency's or was in use lately, so a request may soon depend on it.
    Urgent,
    Background,
}

impl RepairQueue {
    pub(super) fn push(&self, session: u64, urgency: Urgency) {
        self.0.lock().insert(Repair { urgency, session });
    }

    pub(super) fn has_urgent(&self, session: u64) -> bool {
        self.0.lock().contains(&Repair { urgency: Urgency::Urgent, session })
    }

    /// Returns up to `most` sessions whose repair is urgent, and leaves them in the queue.
    pub(super) fn urgent(&self, most: usize) -> Vec<u64> {
        let repairs = self.0.lock();
        let urgent = repairs.iter().take_while(|repair| repair.urgency == Urgency::Urgent);
        urgent.take(most).map(|repair| repair.session).collect()
    }

    /// Removes and returns up to `most` repairs, of the sessions that can be reached now.
    pub(super) fn take(&self, most: usize, can_reach: impl Fn(u64) -> bool) -> Vec<Repair> {
        self.0.lock().extract_if(.., |repair| can_reach(repair.session)).take(most).collect()
    }
}

#[test]
fn urgent_repairs_go_first_and_those_out_of_reach_stay() {
    let queue = RepairQueue::default();
    queue.push(1, Urgency::Background);
    queue.push(2, Urgency::Urgent);
    queue.push(3, Urgency::Urgent);
    let taken = queue.take(5, |session| session != 2);
    assert_eq!(Vec::from_iter(taken.iter().map(|repair| repair.session)), [3, 1]);
    assert_eq!(queue.urgent(5), [2]);
}
