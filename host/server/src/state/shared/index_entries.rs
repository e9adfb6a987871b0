//! The indexes, by which a session is found without its id.

use std::collections::BTreeMap;

use arpeggio_pcf::records::Summary;
use arpeggio_store::Key;

use crate::{common::now, state::parts::name_of};

/// Each partition's live sessions, with a note on each.
pub(super) const SESSIONS: &str = "sessions";
/// Each partition's services, with the session of each.
pub(super) const SERVICES: &str = "services";
/// Each partition's sessions on which a replica has work left, as `SESSION REPLICA`.
pub(super) const DUE: &str = "due";
/// In seconds. A younger index entry may be waiting for its record.
const RIPE: u64 = 60;

/// An index and a field in it.
pub(super) type IndexEntry = (Key, String);
/// Each with what it says.
pub(super) type IndexEntries = BTreeMap<IndexEntry, String>;

/// A session's services have ids of its partition.
pub(super) fn partition_of(id: u64) -> u8 {
    id as u8
}

pub(super) fn record_of(session: u64) -> Key {
    Key::new(partition_of(session), name_of(session))
}

pub(super) fn service(id: u64) -> IndexEntry {
    (Key::new(partition_of(id), SERVICES), id.to_string())
}

/// The id of the service that an index entry leads from, if it is such an index entry.
pub(super) fn service_of(index_entry: &IndexEntry) -> Option<u64> {
    index_entry.1.parse().ok().filter(|&id| service(id) == *index_entry)
}

pub(super) fn of(session: u64, summary: &Summary) -> IndexEntries {
    let (partition, id) = (partition_of(session), session.to_string());
    let names = summary
        .names
        .iter()
        .map(|(name, partition)| ((Key::new(*partition, name), id.clone()), String::new()));
    let services = summary.services.iter().map(|&it| (service(it), id.clone()));
    let due = summary
        .keepers
        .iter()
        .map(|keeper| ((Key::new(partition, DUE), format!("{id} {keeper}")), String::new()));
    let live = summary.note.clone().map(|note| ((Key::new(partition, SESSIONS), id.clone()), note));
    names.chain(services).chain(due).chain(live).collect()
}

/// As the store has it, after the time.
pub(super) fn write(says: &str) -> String {
    format!("{} {says}", now())
}

/// What it says, and whether it is old enough to be removed if it is wrong.
pub(super) fn read(value: &str) -> (&str, bool) {
    let (time, says) = value.split_once(' ').unwrap_or_default();
    (says, time.parse().ok().is_none_or(|time: u64| now().abs_diff(time) > RIPE))
}
