//! The requests that a proof covers.

use std::{collections::BTreeMap, fmt};

use arpeggio_rules::{Fact, Form, Point, Set, Test};
use serde::Serialize;

pub(super) const COMPONENTS: usize = 3;
pub(super) const TIME_BITS: usize = 32;
/// A little more than a day.
pub(super) const LONGEST_SINCE: u64 = 99_999;
const TEXT_BYTES: usize = 32;
const MOST_TEXT_BYTES: usize = 128;

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Bounds {
    media_components: usize,
    /// By fact. All text is ASCII.
    text_bytes: BTreeMap<&'static str, usize>,
    latest_time: u64,
    longest_since_emergency_call: u64,
}

/// A kind of request, with a fixed number of media components.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) point: Point,
    pub(super) components: usize,
}

impl Default for Bounds {
    fn default() -> Self {
        let bytes = |fact: Fact| match (fact, fact.form()) {
            // An IMS communication service identifier, as a P-CSCF sends it, has about 60.
            (Fact::AfAppId, _) => Some(2 * TEXT_BYTES),
            (Fact::RatType | Fact::MediaType | Fact::MediaUsage | Fact::Operation, _) | (_, Form::Text) => {
                Some(TEXT_BYTES)
            }
            _ => None,
        };
        Self {
            media_components: COMPONENTS,
            text_bytes: Fact::ALL.iter().filter_map(|&fact| Some((fact.name(), bytes(fact)?))).collect(),
            latest_time: (1 << TIME_BITS) - 1,
            longest_since_emergency_call: LONGEST_SINCE,
        }
    }
}

impl Bounds {
    pub(super) fn bytes(&self, fact: Fact) -> Option<usize> {
        self.text_bytes.get(fact.name()).copied()
    }

    pub(super) fn widen(&mut self, fact: Fact, bytes: usize) {
        self.text_bytes.entry(fact.name()).and_modify(|most| *most = bytes.clamp(*most, MOST_TEXT_BYTES));
    }

    /// Makes room for all that the tests name, and for a byte after each prefix.
    pub(super) fn admit<'a>(&mut self, tests: impl IntoIterator<Item = &'a Test>, sets: &[Set]) {
        for test in tests {
            let texts = sets.get(test.set).map(Set::texts).unwrap_or_default();
            let longest = texts.iter().map(|(text, is_prefix)| text.len() + usize::from(*is_prefix)).max();
            self.widen(test.fact, longest.unwrap_or(0));
        }
    }
}

impl fmt::Display for Bounds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let longer = self.text_bytes.iter().filter(|(_, bytes)| **bytes > TEXT_BYTES);
        let longer: Vec<String> = longer.map(|(name, bytes)| format!("{name} {bytes}")).collect();
        write!(
            f,
            "up to {COMPONENTS} media components, ASCII text of up to {TEXT_BYTES} bytes ({}), times until 2106, \
             and up to {LONGEST_SINCE} s since an emergency call",
            longer.join(", ")
        )
    }
}

impl Shape {
    /// The cheapest first, and the plainest before those that a difference could also be shown on.
    pub(super) const ALL: [Self; 3 + COMPONENTS] = [
        Self { point: Point::Session, components: 0 },
        Self { point: Point::UeRequest, components: 0 },
        Self { point: Point::Service, components: 1 },
        Self { point: Point::Service, components: 0 },
        Self { point: Point::Service, components: 2 },
        Self { point: Point::Service, components: 3 },
    ];

    /// A request without media still has one answer.
    pub(super) fn flows(self) -> usize {
        self.components.max(1)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.point, self.components) {
            (Point::Session, _) => f.write_str("sessions"),
            (Point::UeRequest, _) => f.write_str("UE requests"),
            (_, 0) => f.write_str("services without media"),
            (_, 1) => f.write_str("services"),
            (_, components) => write!(f, "services with {components} media components"),
        }
    }
}
