//! An operator's own statements: for every request that matches this, expect that.

use std::{path::Path, sync::Arc};

use arpeggio_engine::{Network, Policy, model::*};
use arpeggio_rules::{
    Fact, Facts, Point, Set, When,
    source::{Conditions, Place},
};
use arpeggio_text::{Text, TextError, one_line, unknown};
use serde::Deserialize;
use toml::Spanned;

use super::{
    behaviour::{Behaviour, flow, granted},
    bounds::Shape,
    conditions::matches,
    prover::{Effort, Proof, Prover, Subject},
};
use crate::symbolic::Bit;

#[derive(Clone)]
pub struct Property {
    pub name: String,
    pub line: usize,
    points: Vec<Point>,
    when: When,
    sets: Arc<[Set<'static>]>,
    expect: Expect,
}

/// Why a property does not hold.
#[derive(Clone, Debug)]
pub struct Objection {
    /// Its place among those that were given.
    pub property: usize,
    pub why: String,
    /// Without one, no request matches it at all.
    pub request: Option<Request>,
}

#[derive(Deserialize)]
struct File {
    #[serde(default)]
    property: Vec<Written>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[property]] table")]
struct Written {
    name: Spanned<String>,
    #[serde(rename = "for")]
    points: Option<toml::Value>,
    #[serde(default)]
    when: toml::Table,
    expect: Expect,
}

/// What is said of a flow holds for each one that `when` matches.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { best_level = 9 }")]
struct Expect {
    rejected: Option<Rejected>,
    retry_after: Option<u32>,
    level: Option<Level>,
    /// A rejection is no better than any level.
    best_level: Option<Level>,
    worst_level: Option<Level>,
    may_preempt: Option<bool>,
    preemptable: Option<bool>,
    free_of_charge: Option<bool>,
    five_qi: Option<u8>,
    identities: Option<bool>,
    /// A switch.
    unchanged_by: Option<String>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(untagged, expecting = "a cause, `true` or `false`")]
enum Rejected {
    AtAll(bool),
    With(String),
}

impl Property {
    /// The `[[property]]` tables of a file of cases in `folder`.
    pub fn read_all(text: &Text, folder: &Path, policy: &Policy) -> Result<Vec<Self>, TextError> {
        let (file, switches): (File, _) = (text.toml()?, Subject::of(&[policy]).switches);
        let read = |(index, written): (usize, Written)| {
            let (place, mut conditions) =
                (Place::top(text).at("property").at(index), Conditions::new(folder, &switches));
            let Written { name, points, when, expect } = written;
            let all = vec![Point::Service, Point::Session, Point::UeRequest];
            let mut points = points.map_or(Ok(all), |points| place.at("for").points(&points))?;
            let when = conditions.when(&when, &points, &place.at("when"))?;
            // It is about the requests that have all that it names.
            let is_about_service =
                expect.free_of_charge.is_some() || expect.five_qi.is_some() || expect.identities.is_some();
            points.retain(|&point| when.tests.iter().chain(&when.component).all(|test| point.has(test.fact)));
            points.retain(|&point| point == Point::Service || !is_about_service);
            if points.is_empty() && is_about_service {
                let why = "`free_of_charge`, `five_qi` and `identities` are for a service";
                return Err(place.at("expect").error(why));
            }
            if expect == Expect::default() {
                return Err(place
                    .at("expect")
                    .error("`expect` is empty; give `best_level`, `rejected` or `unchanged_by`, say"));
            }
            if let Some(switch) = expect.unchanged_by.as_ref().filter(|it| !switches.contains(it)) {
                let known = Vec::from_iter(switches.iter().map(String::as_str));
                return Err(place.at("expect").at("unchanged_by").error(unknown("switch", switch, &known)));
            }
            let (line, name) = (text.line_at(name.span().start), one_line(name.get_ref(), 200));
            Ok(Self { name, line, points, when, sets: conditions.sets.into(), expect })
        };
        file.property.into_iter().enumerate().map(read).collect()
    }

    /// What is wrong with the real engine's decision, if the request matches.
    pub fn objection(&self, policy: &Policy, request: &Request) -> Option<String> {
        let switches =
            Vec::from_iter(policy.info().switches.iter().map(|switch| request.switches.contains(switch)));
        let facts = Facts::of(request, &switches);
        let point = if facts.service.is_some() {
            Point::Service
        } else if facts.update.is_some() {
            Point::UeRequest
        } else {
            Point::Session
        };
        if !self.points.contains(&point) || !self.when.holds(&facts, &self.sets) {
            return None;
        }
        let (decision, media) =
            (policy.decide(request), facts.service.map_or(&[][..], |service| &service.media));
        let shown =
            |verdict: &Verdict<Grant>| verdict.as_ref().map_or_else(ToString::to_string, ToString::to_string);
        let is_meant = |&index: &usize| {
            self.when.component.iter().all(|test| test.holds(&facts, media.get(index), &self.sets))
        };
        (0..media.len().max(1)).filter(is_meant).find_map(|index| {
            let verdict = flow(&decision, index);
            let by_switch = self.expect.unchanged_by.as_ref().and_then(|switch| {
                let (mut other, is_on) = (request.clone(), request.switches.contains(switch));
                other.switches.set(switch, !is_on).ok()?;
                let (other, state) = (flow(&policy.decide(&other), index), if is_on { "off" } else { "on" });
                (other != verdict).then(|| {
                    format!("it gets {}, but with `{switch}` {state} {}", shown(&verdict), shown(&other))
                })
            });
            by_switch.or_else(|| {
                self.expect
                    .broken_by(&verdict)
                    .map(|key| format!("it gets {}, against `{key}`", shown(&verdict)))
            })
        })
    }

    /// Where the formula breaks it.
    fn broken(&self, prover: &Prover<Objection>, behaviour: &Behaviour, matching: &[Bit]) -> Bit {
        let (space, logic) = (prover.space, prover.space.logic);
        let switch = space.switches.iter().position(|it| Some(it) == self.expect.unchanged_by.as_ref());
        let switch = switch.map(|index| space.get(Fact::Switch, index).variables[0]);
        logic.any(behaviour.flows.iter().zip(matching).map(|(flow, &matches)| {
            let wrong = flow.iter().map(|(when, ruling)| match switch {
                _ if self.expect.broken_by(&ruling.verdict).is_some() => *when,
                Some((level, is_on)) => {
                    let same = logic.any(
                        flow.iter().filter(|(_, it)| it.verdict == ruling.verdict).map(|(when, _)| *when),
                    );
                    logic.and(*when, !logic.replace(same, &[level], &[!is_on]))
                }
                None => Bit::FALSE,
            });
            logic.and(matches, logic.any(wrong))
        }))
    }
}

impl Expect {
    /// The key that the verdict for one flow does not meet.
    fn broken_by(&self, verdict: &Verdict<Grant>) -> Option<&'static str> {
        let (media, identities) =
            (granted(verdict), matches!(verdict, Ok(Grant::Service(it)) if it.disclose_identities));
        let (rejection, level) = (verdict.as_ref().err(), media.map(|media| media.arp.level));
        // A service without media has no flow to be wrong about, but a rejected one lacks what it should get.
        let gets = |has: &dyn Fn(MediaGrant) -> bool| media.map_or(rejection.is_none(), has);
        let flag = |wanted: Option<bool>, has: fn(MediaGrant) -> bool| match wanted {
            Some(true) => gets(&has),
            Some(false) => !media.is_some_and(has),
            None => true,
        };
        let is_rejected_right = match &self.rejected {
            Some(Rejected::AtAll(wanted)) => rejection.is_some() == *wanted,
            Some(Rejected::With(cause)) => rejection.is_some_and(|it| it.cause == *cause),
            None => true,
        };
        let keys = [
            ("rejected", is_rejected_right),
            (
                "retry_after",
                self.retry_after
                    .is_none_or(|it| rejection.is_some_and(|rejection| rejection.retry_after == Some(it))),
            ),
            ("level", self.level.is_none_or(|it| gets(&|media| media.arp.level == it))),
            ("best_level", self.best_level.zip(level).is_none_or(|(best, level)| !level.outranks(best))),
            ("worst_level", self.worst_level.is_none_or(|it| gets(&|media| !it.outranks(media.arp.level)))),
            ("may_preempt", flag(self.may_preempt, |media| media.arp.may_preempt)),
            ("preemptable", flag(self.preemptable, |media| media.arp.preemptable)),
            ("free_of_charge", flag(self.free_of_charge, |media| media.free_of_charge)),
            ("five_qi", self.five_qi.is_none_or(|it| gets(&|media| media.five_qi == Some(it)))),
            ("identities", self.identities.is_none_or(|it| identities == it)),
        ];
        keys.into_iter().find(|(_, is_met)| !is_met).map(|(key, _)| key)
    }
}

/// Those without an objection are proved, unless the proof has a cause.
pub fn hold(
    policy: &Policy,
    properties: &[Property],
    network: &Network,
    effort: &Effort,
) -> Proof<Objection> {
    let mut subject = Subject { network: network.clone(), ..Subject::of(&[policy]) };
    properties.iter().for_each(|it| subject.bounds.admit(&it.when.tests, &it.sets));
    let (policy, properties) = (policy.clone(), properties.to_vec());
    subject.prove(effort, move |prover| {
        let (space, logic) = (prover.space, prover.space.logic);
        let object = |property, why, request| {
            prover.findings(|found| found.push(Objection { property, why, request }))
        };
        let matching = |it: &Property, shape: Shape| {
            it.points.contains(&shape.point).then(|| matches(space, shape, &it.when, &it.sets))
        };
        let mut open = Vec::new();
        for (index, property) in properties.iter().enumerate() {
            let mut regions = Shape::ALL.into_iter().filter_map(|shape| matching(property, shape)).flatten();
            if regions.any(|region| space.any_in(region).is_some()) {
                open.push(index);
            } else {
                logic.is_sound()?;
                object(index, "no request matches it, so it says nothing".into(), None);
            }
        }
        for shape in Shape::ALL {
            let due = Vec::from_iter(
                open.iter().filter_map(|&index| Some((index, matching(&properties[index], shape)?))),
            );
            let Some(behaviour) = (!due.is_empty()).then(|| prover.behaviour(&policy, shape)).transpose()?
            else {
                continue;
            };
            for (index, matching) in due {
                let (property, matches) = (&properties[index], logic.any(matching.iter().copied()));
                let objection = |request: &Request| property.objection(&policy, request);
                let doubts = behaviour
                    .doubts
                    .iter()
                    .map(|(when, why)| (logic.and(matches, *when), Some(why.as_str())));
                for (region, why) in
                    [(property.broken(prover, &behaviour, &matching), None)].into_iter().chain(doubts)
                {
                    if let Some((_, request)) =
                        prover.confirm(shape, region, why, |it| objection(it).is_some())?
                    {
                        object(index, objection(&request).unwrap_or_default(), Some(request));
                        open.retain(|&it| it != index);
                        break;
                    }
                }
            }
        }
        Ok(())
    })
}
