//! A rule table as it is compiled into a component, and what it means to match.

use std::borrow::Cow;

use arpeggio_model::{Level, Media};
use serde::{Deserialize, Serialize};

use crate::{Fact, Facts, Set};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Table<'a> {
    pub name: String,
    pub version: String,
    pub switches: Vec<String>,
    #[serde(borrow)]
    pub rules: Vec<Rule<'a>>,
    /// A list that several rules name is here once.
    #[serde(borrow)]
    pub sets: Vec<Set<'a>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rule<'a> {
    #[serde(borrow)]
    pub name: Cow<'a, str>,
    pub points: Vec<Point>,
    pub when: When,
    pub emergencies: Emergencies,
    #[serde(borrow)]
    pub action: Action<'a>,
}

/// A kind of request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Point {
    Service,
    Session,
    UeRequest,
}

/// The emergencies that a rule names. It leaves all others alone.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Emergencies {
    pub sessions: bool,
    pub calls: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct When {
    /// All of them hold.
    pub tests: Vec<Test>,
    /// If there are any, all of them hold for one media component.
    pub component: Vec<Test>,
}

/// A fact that a request lacks is in no set.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Test {
    pub fact: Fact,
    /// Its place in [`Table::sets`].
    pub set: usize,
    pub is_negated: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action<'a> {
    Grant(Granted),
    /// An empty cause stands for the usual one for the kind of request.
    Reject {
        #[serde(borrow)]
        cause: Cow<'a, str>,
        retry_after: Option<u32>,
    },
}

/// What it leaves out stays as the built-in policy has it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Granted {
    pub level: Option<Level>,
    pub may_preempt: Option<bool>,
    pub preemptable: Option<bool>,
    pub free_of_charge: Option<bool>,
    pub five_qi: Option<u8>,
    pub identities: Option<bool>,
    /// Which media components get it.
    pub media: Vec<Test>,
}

impl<'a> Table<'a> {
    pub const MAX_SWITCHES: usize = 16;

    pub fn from_bytes(bytes: &'a [u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }

    /// The first rule that matches.
    pub fn rule_for(&self, point: Point, facts: &Facts) -> Option<&Rule<'a>> {
        let (on_session, is_call) =
            (facts.session.emergency, facts.service.is_some_and(|it| it.is_emergency()));
        // TS 29.514 4.2.2.18 and TS 29.512 4.2.3.9.1: no rule can lift these two rejections.
        if on_session && !is_call && point != Point::Session {
            return None;
        }
        self.rules.iter().find(|rule| {
            let is_named = on_session && rule.emergencies.sessions || is_call && rule.emergencies.calls;
            (is_named || !on_session && !is_call)
                && rule.points.contains(&point)
                && rule.when.holds(facts, &self.sets)
        })
    }
}

impl When {
    #[inline]
    pub fn holds(&self, facts: &Facts, sets: &[Set]) -> bool {
        let fits = |media| self.component.iter().all(|test| test.holds(facts, Some(media), sets));
        self.tests.iter().all(|test| test.holds(facts, None, sets))
            && (self.component.is_empty() || facts.service.is_some_and(|it| it.media.iter().any(fits)))
    }
}

impl Test {
    #[inline]
    pub fn holds(&self, facts: &Facts, media: Option<&Media>, sets: &[Set]) -> bool {
        let Some(set) = sets.get(self.set) else { return false };
        let has = |fact, media| facts.read(fact, media).is_some_and(|reading| set.contains(reading));
        let is_in = match self.fact {
            Fact::Switch => {
                set.ranges().flatten().any(|switch| facts.switches.get(switch as usize) == Some(&true))
            }
            Fact::Media => {
                facts.service.is_some_and(|it| it.media.iter().any(|it| has(Fact::MediaType, Some(it))))
            }
            fact => has(fact, media),
        };
        is_in != self.is_negated
    }
}
