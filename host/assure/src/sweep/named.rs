//! The networks, areas and other values that a policy's settings or its rule table name.

use std::collections::BTreeSet;

use arpeggio_engine::{Policy, Settings, model::*};
use arpeggio_rules::{Fact, Reading, Set, Table, component, key};
use serde_json::Value;

/// Of one kind of value whose form is known.
const MOST: usize = 2000;
/// Any other word is tried as each kind of id, and as a DNN.
const MOST_WORDS: usize = 40;

#[derive(Default)]
pub(super) struct Named {
    pub(super) plmns: BTreeSet<Plmn>,
    pub(super) areas: BTreeSet<Tai>,
    pub(super) cells: BTreeSet<Cell>,
    pub(super) slices: BTreeSet<Slice>,
    /// Seconds of the day, and since 1970, at which a condition begins or ceases to hold.
    pub(super) hours: BTreeSet<u64>,
    pub(super) times: BTreeSet<u64>,
    pub(super) urns: BTreeSet<ServiceUrn>,
    /// Whole, or their start.
    pub(super) identities: BTreeSet<String>,
    pub(super) words: BTreeSet<String>,
    pub(super) left_out: usize,
}

impl Named {
    pub(super) fn by(policies: &[(&Policy, Settings)]) -> Self {
        let mut named = Self::default();
        for (policy, settings) in policies {
            named.visit(&serde_json::from_str(settings.json()).unwrap_or_default());
            if let Some(table) = policy.core().ok().and_then(|(_, memory)| component::table_in(memory)) {
                named.visit_table(&table);
            }
        }
        named
    }

    fn visit_table(&mut self, table: &Table) {
        let tests = table.rules.iter().flat_map(|rule| &rule.when.tests);
        for (fact, set) in BTreeSet::from_iter(tests.map(|test| (test.fact, test.set))) {
            table.sets.get(set).into_iter().for_each(|set| self.visit_set(fact, set));
        }
    }

    /// A range is tried at both its ends.
    fn visit_set(&mut self, fact: Fact, set: &Set) {
        let ends = set.ranges().flat_map(|range| BTreeSet::from(<[u64; 2]>::from(range.into_inner())));
        for end in ends {
            self.left_out += match fact {
                Fact::ServingPlmn => add(&mut self.plmns, key::to_plmn(end), MOST),
                Fact::Tai => add(&mut self.areas, key::to_tai(end), MOST),
                Fact::Cell => add(&mut self.cells, key::to_cell(end), MOST),
                Fact::Slice => add(&mut self.slices, key::to_slice(end), MOST),
                _ => 0,
            };
        }
        let passes_midnight = [0, Fact::DAY - 1].into_iter().all(|it| set.contains(Reading::Number(it)));
        for turn in set.ranges().flat_map(|range| [*range.start(), range.end().wrapping_add(1)]) {
            self.left_out += match fact {
                Fact::Hours if turn % Fact::DAY == 0 && passes_midnight => 0,
                Fact::Hours => add(&mut self.hours, turn % Fact::DAY, MOST_WORDS),
                Fact::Time => add(&mut self.times, turn, MOST_WORDS),
                _ => 0,
            };
        }
        for (text, _) in set.texts() {
            // A URN's sub-services are listed as a prefix that ends in a dot.
            self.visit(&String::from_utf8_lossy(&text).trim_end_matches('.').into());
        }
    }

    /// Tells values apart by their form.
    fn visit(&mut self, value: &Value) {
        match value {
            Value::String(text) if !self.take(text) => {
                self.left_out += add(&mut self.words, text.clone(), MOST_WORDS)
            }
            Value::Array(items) => items.iter().for_each(|item| self.visit(item)),
            Value::Object(members) => members.iter().for_each(|(key, member)| {
                self.take(key);
                self.visit(member);
            }),
            _ => {}
        }
    }

    /// Returns whether `text` has a known form.
    fn take(&mut self, text: &str) -> bool {
        let urn = ServiceUrn::from(text);
        self.left_out += if let Ok(plmn) = text.parse() {
            add(&mut self.plmns, plmn, MOST)
        } else if let Ok(area) = text.parse() {
            add(&mut self.areas, area, MOST)
        } else if let Ok(cell) = text.parse() {
            add(&mut self.cells, cell, MOST)
        } else if let Ok(slice) = text.parse() {
            add(&mut self.slices, slice, MOST)
        } else if urn.is_emergency() || text.starts_with("urn:") {
            add(&mut self.urns, urn, MOST)
        } else if ["imsi-", "nai-", "msisdn-", "imei-", "imeisv-"].iter().any(|kind| text.starts_with(kind)) {
            add(&mut self.identities, text.into(), MOST)
        } else {
            return text.is_empty() || text.parse::<ResPrio>().is_ok();
        };
        true
    }
}

/// Returns 1 if there is no room for it.
fn add<T: Ord>(set: &mut BTreeSet<T>, value: T, most: usize) -> usize {
    let is_left_out = set.len() >= most && !set.contains(&value);
    set.extend((!is_left_out).then_some(value));
    is_left_out.into()
}
