//! The indexes, by which a session is found without its id.

use std::collections::BTreeMap;

use arpeggio_pcf::records::Summary;
use arpeggio_store::Key;

use crate::{common::now, state::parts::name_of};

/// Each group's live sessions, with a note on each.
pub(super) const SESSIONS: &str = "sessions";
/// Each group's services, with the session of each.
pub(super) const SERVICES: &str = "services";
/// Each group's sessions on which a replica has work left, as `SESSION REPLICA`.
pub(super) const DUE: &str = "due";
/// In seconds. A younger hint may be waiting for its record.
const RIPE: u64 = 60;

/// An index and a field in it.
pub(super) type Hint = (Key, String);
/// Each with what it says.
pub(super) type Hints = BTreeMap<Hint, String>;

/// A session's services have ids of its group.
pub(super) fn group_of(id: u64) -> u8 {
    id as u8
}

pub(super) fn record_of(session: u64) -> Key {
    Key::new(group_of(session), name_of(session))
}

pub(super) fn service(id: u64) -> Hint {
    (Key::new(group_of(id), SERVICES), id.to_string())
}

/// The id of the service that a hint leads from, if it is such a hint.
pub(super) fn service_of(hint: &Hint) -> Option<u64> {
    hint.1.parse().ok().filter(|&id| service(id) == *hint)
}

pub(super) fn of(session: u64, summary: &Summary) -> Hints {
    let (group, id) = (group_of(session), session.to_string());
    let names =
        summary.names.iter().map(|(name, group)| ((Key::new(*group, name), id.clone()), String::new()));
    let services = summary.services.iter().map(|&it| (service(it), id.clone()));
    let due = summary
        .keepers
        .iter()
        .map(|keeper| ((Key::new(group, DUE), format!("{id} {keeper}")), String::new()));
    let live = summary.note.clone().map(|note| ((Key::new(group, SESSIONS), id.clone()), note));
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
