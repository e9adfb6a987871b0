//! That two policies decide alike, or else a list of the kinds of request on which they do not.

use std::collections::BTreeSet;

use arpeggio_engine::{Decision, Policy, model::*};

use super::{
    behaviour::{Behaviour, Ruling, gathered, granted},
    bounds::Shape,
    input::Split,
    kind::Kind,
    prover::{Effort, Proof, Prover, Subject},
};
use crate::symbolic::{Bit, Logic, Stop};

const MOST_KINDS: usize = 150;
/// From so many levels to one, or from one to so many, is one change.
const MANY_LEVELS: usize = 3;

type Flag = (&'static str, fn(MediaGrant) -> bool);
const FLAGS: [Flag; 3] = [
    ("pre-empts", |flow| flow.arp.may_preempt),
    ("pre-emptable", |flow| flow.arp.preemptable),
    ("free of charge", |flow| flow.free_of_charge),
];

/// A kind of request that is decided otherwise.
#[derive(Clone, Debug)]
pub struct Change {
    /// Its conditions in words, of which the first names the shape. It is empty if the time ran out first.
    pub when: Vec<String>,
    /// What changes for all of them, such as `10 → 3`.
    pub changes: Vec<String>,
    /// One of them.
    pub request: Request,
}

/// One thing that changes. Each is listed by itself, lest a row be split by what stays the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Aspect {
    Level(BTreeSet<u8>, BTreeSet<u8>),
    /// Its place in [`FLAGS`], and its new value.
    Flag(usize, bool),
    FiveQi(Option<u8>, Option<u8>),
    OfRequest(String),
    DecidedBy(&'static str, &'static str),
}

/// A kind that has been listed, with the flow that its aspect is about.
struct Listed {
    aspect: Aspect,
    kind: Kind,
    when: Vec<String>,
    flow: usize,
}

/// The list is complete if the proof has no cause.
pub fn diff(old: &Policy, new: &Policy, effort: &Effort) -> Proof<Change> {
    let (subject, policies) = (Subject::of(&[old, new]), [old.clone(), new.clone()]);
    subject.prove(effort, move |prover| {
        let mut listed = Vec::new();
        prover.glance(|request| differ(&policies, request), |request| Change::alone(&policies, request));
        Shape::ALL.into_iter().try_for_each(|shape| compare(prover, &policies, shape, &mut listed))
    })
}

fn compare(
    prover: &Prover<Change>,
    policies: &[Policy; 2],
    shape: Shape,
    listed: &mut Vec<Listed>,
) -> Result<(), Stop> {
    let (space, logic) = (prover.space, prover.space.logic);
    let (old, new) = (prover.behaviour(&policies[0], shape)?, prover.behaviour(&policies[1], shape)?);
    let differs = |request: &Request| differ(policies, request);
    for flow in 0..shape.flows() {
        for (region, aspect) in changes(logic, [&old, &new], flow) {
            let covered =
                listed.iter().filter(|it| it.aspect == aspect).map(|it| it.covers(prover, shape, flow));
            let mut rest = logic.and(region, !logic.any(covered));
            let room = logic.or(region, aspect.held_already(logic, [&old.flows[flow], &new.flows[flow]]));
            while let Some((example, request)) = prover.confirm(shape, rest, None, differs)? {
                if listed.len() >= MOST_KINDS {
                    return Err(Stop::Beyond(format!(
                        "there are more than {MOST_KINDS} kinds of difference"
                    )));
                }
                let change = aspect.words(shape, flow);
                prover.findings(|found| {
                    found.push(Change { when: Vec::new(), changes: vec![change], request })
                });
                let suits = |it: &&Listed| {
                    let own = it.kind.region(space, &[]);
                    it.kind.shape == shape && logic.holds(own, &example) && !logic.meet(own, !room)
                };
                let (kind, when) =
                    listed.iter().find(suits).map(|it| (it.kind.clone(), it.when.clone())).unwrap_or_else(
                        || {
                            let kind = Kind::around(space, shape, room, &example);
                            (kind.clone(), kind.words(space, &example))
                        },
                    );
                logic.is_sound()?;
                prover.findings(|found| name_last(found, when.clone()));
                rest = logic.and(rest, !kind.region(space, &[]));
                listed.push(Listed { aspect: aspect.clone(), kind, when, flow });
            }
        }
    }
    for (region, why) in old.doubts.iter().chain(&new.doubts) {
        if let Some((_, request)) = prover.confirm(shape, *region, Some(why), differs)? {
            prover.findings(|found| found.push(Change::alone(policies, request)));
            prover.doubt(format!("for some {shape}, {why}"));
        }
    }
    Ok(())
}

/// Changes to the same requests share a row.
fn name_last(found: &mut Vec<Change>, when: Vec<String>) {
    let Some(last) = found.pop() else { return };
    match found.iter_mut().find(|it| it.when == when) {
        Some(same) => same.changes.extend(last.changes),
        None => found.push(Change { when, ..last }),
    }
}

fn differ(policies: &[Policy; 2], request: &Request) -> bool {
    let [old, new] = policies.each_ref().map(|policy| policy.decide(request));
    (old.verdict, old.decided_by.name()) != (new.verdict, new.decided_by.name())
}

impl Change {
    /// Where nothing is known of other requests.
    fn alone(policies: &[Policy; 2], request: Request) -> Self {
        let outcomes = policies.each_ref().map(|policy| {
            let Decision { verdict, decided_by, .. } = policy.decide(&request);
            format!(
                "{} (by the {})",
                verdict.map_or_else(|it| it.to_string(), |it| it.to_string()),
                decided_by.name()
            )
        });
        Self { when: Vec::new(), changes: vec![outcomes.join(" → ")], request }
    }
}

/// Where each aspect changes for one flow. Unlike a split's, these regions may meet.
fn changes(logic: &Logic, [old, new]: [&Behaviour; 2], flow: usize) -> Split<Aspect> {
    let by = |behaviour: &Behaviour, name| behaviour.anywhere(logic, |ruling| ruling.by == name);
    let is_by_another = logic.any(["guard", "fallback"].map(|name| logic.xor(by(old, name), by(new, name))));
    let mut changes = Split::new();
    for (was, before) in &old.flows[flow] {
        let stays =
            new.flows[flow].iter().find(|(_, after)| after == before).map_or(Bit::FALSE, |(is, _)| *is);
        let leaves = logic.and(*was, !stays);
        for (is, after) in new.flows[flow].iter().filter(|(is, _)| logic.meet(leaves, *is)) {
            let both = logic.and(leaves, *is);
            changes.extend(aspects(before, after).into_iter().map(|aspect| (both, aspect)));
            // Another flow may be corrected by both.
            changes.extend(
                (before.by != after.by)
                    .then(|| (logic.and(both, is_by_another), Aspect::DecidedBy(before.by, after.by))),
            );
        }
    }
    let mut changes = with_levels_joined(logic, gathered(logic, changes));
    // A flag can then often share a level's row.
    changes.sort_by_key(|(_, aspect)| !matches!(aspect, Aspect::Level(..)));
    changes
}

fn with_levels_joined(logic: &Logic, changes: Split<Aspect>) -> Split<Aspect> {
    let pairs = changes
        .iter()
        .filter_map(|(_, it)| if let Aspect::Level(from, to) = it { Some((from, to)) } else { None });
    let joined = |aspect: &Aspect| {
        let Aspect::Level(from, to) = aspect else { return aspect.clone() };
        let sources = BTreeSet::from_iter(pairs.clone().filter(|it| it.1 == to).flat_map(|it| it.0).copied());
        let targets =
            BTreeSet::from_iter(pairs.clone().filter(|it| it.0 == from).flat_map(|it| it.1).copied());
        match (sources.len(), targets.len()) {
            (many @ MANY_LEVELS.., fewer) if many >= fewer => Aspect::Level(sources, to.clone()),
            (_, MANY_LEVELS..) => Aspect::Level(from.clone(), targets),
            _ => aspect.clone(),
        }
    };
    gathered(logic, changes.iter().map(|(when, aspect)| (*when, joined(aspect))))
}

/// At least one, if the verdicts differ.
fn aspects(old: &Ruling, new: &Ruling) -> Vec<Aspect> {
    if old.verdict.is_err() || new.verdict.is_err() {
        let [from, to] =
            [old, new].map(|it| it.verdict.as_ref().map_or_else(ToString::to_string, |_| "granted".into()));
        return Vec::from_iter((from != to).then(|| Aspect::OfRequest(format!("{from} → {to}"))));
    }
    let [disclosed, discloses] =
        [old, new].map(|it| matches!(&it.verdict, Ok(Grant::Service(it)) if it.disclose_identities));
    let identities =
        (disclosed != discloses).then(|| Aspect::OfRequest(now(discloses, "discloses identities")));
    let mut aspects = Vec::from_iter(identities);
    if let (Some(was), Some(is)) = (granted(&old.verdict), granted(&new.verdict)) {
        let [from, to] = [was, is].map(|it| BTreeSet::from([it.arp.level.get()]));
        aspects.extend((from != to).then_some(Aspect::Level(from, to)));
        let flags = FLAGS.iter().enumerate().filter(|(_, (_, has))| has(was) != has(is));
        aspects.extend(flags.map(|(flag, (_, has))| Aspect::Flag(flag, has(is))));
        aspects.extend((was.five_qi != is.five_qi).then_some(Aspect::FiveQi(was.five_qi, is.five_qi)));
    }
    aspects
}

fn now(holds: bool, what: &str) -> String {
    format!("{} {what}", if holds { "now" } else { "no longer" })
}

impl Aspect {
    fn is_of_flow(&self) -> bool {
        matches!(self, Self::Level(..) | Self::Flag(..) | Self::FiveQi(..))
    }

    /// Where nothing changes because the flow had the new value before. A row may take those in, or
    /// it would have to list every way of not having it.
    fn held_already(&self, logic: &Logic, flows: [&Split<Ruling>; 2]) -> Bit {
        let has = |flow: MediaGrant| match self {
            Self::Level(from, to) if from.len() > 1 => to.contains(&flow.arp.level.get()),
            Self::Level(from, to) if to.len() > 1 => from.contains(&flow.arp.level.get()),
            Self::Flag(flag, is) => FLAGS[*flag].1(flow) == *is,
            _ => false,
        };
        logic.all(flows.map(|flow| {
            logic.any(flow.iter().filter(|(_, it)| granted(&it.verdict).is_some_and(has)).map(|it| it.0))
        }))
    }

    fn words(&self, shape: Shape, flow: usize) -> String {
        let levels = |levels: &BTreeSet<u8>| {
            let levels = Vec::from_iter(levels.iter().copied());
            let runs = levels.chunk_by(|one, next| one + 1 == *next).map(|run| match run {
                [first, .., last] => format!("{first}–{last}"),
                _ => run[0].to_string(),
            });
            Vec::from_iter(runs).join(" or ")
        };
        let words = match self {
            Self::Level(from, to) => format!("{} → {}", levels(from), levels(to)),
            Self::Flag(flag, is) => now(*is, FLAGS[*flag].0),
            Self::FiveQi(from, to) => {
                format!(
                    "5QI {}",
                    [from, to].map(|it| it.map_or("as usual".into(), |it| it.to_string())).join(" → ")
                )
            }
            Self::OfRequest(words) => words.clone(),
            Self::DecidedBy(old, new) => format!("decided by the {old} → the {new}"),
        };
        if self.is_of_flow() && shape.components > 1 {
            format!("component {}: {words}", flow + 1)
        } else {
            words
        }
    }
}

impl Listed {
    /// The requests of a shape that it accounts for: its components may be any of theirs.
    fn covers(&self, prover: &Prover<Change>, shape: Shape, flow: usize) -> Bit {
        let (space, own) = (prover.space, self.kind.shape);
        if own.point != shape.point {
            return Bit::FALSE;
        } else if shape.components == 0 {
            return if self.kind.is_about_media(space) { Bit::FALSE } else { self.kind.region(space, &[]) };
        }
        let mut placings = vec![Vec::new()];
        for _ in 0..own.components {
            let longer = |placing: &Vec<usize>| {
                Vec::from_iter(
                    (0..shape.components)
                        .filter(|it| !placing.contains(it))
                        .map(|it| [&placing[..], &[it]].concat()),
                )
            };
            placings = placings.iter().flat_map(longer).collect();
        }
        placings.retain(|placing| {
            own.components > 0 && (!self.aspect.is_of_flow() || placing[self.flow] == flow)
        });
        space.logic.any(placings.iter().map(|placing| self.kind.region(space, placing)))
    }
}
