//! What the engine decides with one policy, for every request of one shape.

use std::hash::Hash;

use arpeggio_engine::{Decision, Fault, Policy, internals, model::*};
use arpeggio_rules::{Fact, Point};
use foldhash::HashMap;

use super::{
    answer::Reader,
    arguments::{Arguments, Writer},
    bounds::Shape,
    input::{Assignment, Split},
    request::request,
    space::Space,
};
use crate::symbolic::{Allowance, Bit, End, Logic, Machine, Path, Program, State, Stop, Value, Values};

/// The random requests on which each formula is compared with the engine.
const SAMPLES: u64 = 48;

pub(super) struct Behaviour {
    pub(super) flows: Vec<Split<Ruling>>,
    /// The requests that have no ruling, and why.
    pub(super) doubts: Split<String>,
}

/// A decision, as if one flow were the only one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Ruling {
    pub(super) verdict: Verdict<Grant>,
    /// `policy`, `guard` or `fallback`.
    pub(super) by: &'static str,
    pub(super) problem: Option<&'static str>,
}

/// A policy's own answer for one flow.
type Outcome = Result<Verdict<Grant>, Fault>;

impl Behaviour {
    pub(super) fn of(space: &Space, policy: &Policy, shape: Shape) -> Result<Self, Stop> {
        let (outcomes, doubts) = run(space, policy, shape)?;
        let flows = outcomes
            .iter()
            .enumerate()
            .map(|(index, it)| guarded(space, policy, &classes(space, shape, index), it));
        let behaviour = Self { flows: flows.collect(), doubts };
        let agrees = behaviour.agrees_with(space, policy, shape);
        space.logic.is_sound()?;
        agrees.then_some(behaviour).ok_or_else(|| {
            Stop::Beyond("the engine decides a request otherwise than the proof has it; does it read outside its arguments?".into())
        })
    }

    /// Where some flow's ruling is picked.
    pub(super) fn anywhere(&self, logic: &Logic, picks: impl Fn(&Ruling) -> bool) -> Bit {
        logic.any(self.flows.iter().flatten().filter(|(_, ruling)| picks(ruling)).map(|(when, _)| *when))
    }

    /// Tries a request for each ruling, and some more, on the real engine.
    fn agrees_with(&self, space: &Space, policy: &Policy, shape: Shape) -> bool {
        let logic = space.logic;
        let agrees = |assignment: Assignment| {
            let decision = policy.decide(&request(space, shape, &assignment));
            let rulings =
                self.flows.iter().map(|flow| flow.iter().find(|(when, _)| logic.holds(*when, &assignment)));
            let Some(rulings) = rulings.map(|it| it.map(|(_, ruling)| ruling)).collect::<Option<Vec<_>>>()
            else {
                return self.doubts.iter().any(|(when, _)| logic.holds(*when, &assignment));
            };
            let by = rulings.iter().map(|ruling| ruling.by).find(|&by| by != "policy").unwrap_or("policy");
            by == decision.decided_by.name()
                && rulings.iter().enumerate().all(|(index, it)| it.verdict == flow(&decision, index))
        };
        let each = self.flows.iter().flatten().take(200).filter_map(|(when, _)| space.any_in(*when));
        let random = (0..SAMPLES).filter_map(|seed| space.near(Bit::TRUE, &space.random(seed)));
        // A result that was left open has a value of its own in each assignment.
        space.circuits.is_inexact() || each.chain(random).all(agrees)
    }
}

/// The verdict, as if one flow were the only one.
pub(super) fn flow(decision: &Decision<Grant>, index: usize) -> Verdict<Grant> {
    let mut verdict = decision.verdict.clone();
    if let Ok(Grant::Service(grant)) = &mut verdict {
        grant.media = grant.media.get(index).copied().into_iter().collect();
    }
    verdict
}

/// What the one flow of a verdict gets, if there is one.
pub(super) fn granted(verdict: &Verdict<Grant>) -> Option<MediaGrant> {
    match verdict.as_ref().ok()? {
        Grant::Service(grant) => grant.media.first().copied(),
        grant => grant.arps().pop().map(MediaGrant::from),
    }
}

/// Joins the conditions of equal values, which keep their order.
pub(super) fn gathered<T: Clone + Eq + Hash>(
    logic: &Logic,
    cases: impl IntoIterator<Item = (Bit, T)>,
) -> Split<T> {
    let (mut places, mut groups) = (HashMap::default(), Vec::<(Vec<Bit>, T)>::new());
    for (when, value) in cases.into_iter().filter(|(when, _)| *when != Bit::FALSE) {
        let place = *places.entry(value.clone()).or_insert(groups.len());
        match groups.get_mut(place) {
            Some((conditions, _)) => conditions.push(when),
            None => groups.push((vec![when], value)),
        }
    }
    groups.into_iter().map(|(conditions, value)| (logic.any(conditions), value)).collect()
}

/// The calls that the engine makes for one decision.
fn run(space: &Space, policy: &Policy, shape: Shape) -> Result<(Vec<Split<Outcome>>, Split<String>), Stop> {
    let (logic, limits) = (space.logic, policy.config().limits);
    let (core, memory) =
        policy.core().map_err(|why| Stop::Beyond(format!("it is not called directly, because {why}")))?;
    let program = Program::new(&core.module)?;
    let entry = &core.entries[match shape.point {
        Point::Session => 0,
        Point::Service => 1,
        Point::UeRequest => 2,
    }];
    let mut values = Values::new(space.circuits);
    for (field, input) in space.inputs.iter().enumerate() {
        let longest =
            input.text.lengths.last().into_iter().flat_map(|&it| [it, logic.and(it, input.is_present)]);
        values.longest.extend(longest.map(|when| (when, (field, input.text.bytes.len() as u64))));
    }
    let kib = |kib: u32| u64::from(kib) << 10;
    let allowance = Allowance {
        fuel: limits.fuel,
        memory: kib(limits.memory_kib),
        stack: kib(limits.stack_kib) as usize,
    };
    let mut machine = Machine::new(&program, &values, allowance);
    let state = State::new(
        &program,
        memory,
        Path::start(logic, &Vec::from_iter(space.inputs.iter().map(|it| it.domain))),
    );
    let mut writer = Writer { machine: &mut machine, state, realloc: program.export(&entry.realloc)? };
    let arguments = writer.place(&Arguments { space, values: &values }.of(shape, &policy.info().switches))?;
    let state = writer.state;

    let (mut verdicts, mut malformed) = (vec![Split::new(); shape.flows()], Bit::FALSE);
    if let Some((state, address)) =
        machine.invoke(program.export(&entry.function)?, &[Value::Known(arguments)], state)?
    {
        let mut reader = Reader::new(&values, &state, kib(limits.answer_kib));
        verdicts = reader.verdicts(address[0], shape);
        let (returns, may_be_too_large) = (state.path.region(logic), reader.may_be_too_large());
        malformed = logic.and(returns, reader.malformed);
        machine.ends.extend(
            may_be_too_large.then(|| (End::Doubt("its answer may pass `answer_kib`".into()), returns)),
        );
        if let Some(free) = &entry.post_return {
            machine.invoke(program.export(free)?, &address, state)?;
        }
    }

    let (mut faults, mut doubts, mut is_open) = (Split::new(), Split::new(), Bit::TRUE);
    let ends = machine.ends.into_iter().map(|(end, when)| (when, Some(end)));
    for (when, end) in ends.chain([(malformed, None)]) {
        let when = logic.and(when, is_open);
        is_open = logic.and(is_open, !when);
        // One fault stands for all of its kind, since the fallback does not tell them apart.
        match end {
            Some(End::Doubt(why)) => doubts.push((when, why)),
            Some(End::Trap) => faults.push((when, Err(Fault::Panic))),
            Some(End::Memory) => faults.push((when, Err(Fault::Memory))),
            None => faults.push((when, Err(Fault::NoReason))),
        }
    }
    let outcomes = verdicts.into_iter().map(|flow| {
        let sound =
            gathered(logic, flow).into_iter().map(|(when, verdict)| (logic.and(when, is_open), Ok(verdict)));
        sound.chain(faults.iter().cloned()).collect()
    });
    Ok((outcomes.collect(), gathered(logic, doubts)))
}

/// A request for each mix of the facts that the guards look at, with one flow at most.
fn classes(space: &Space, shape: Shape, index: usize) -> Split<Request> {
    let logic = space.logic;
    let both = |flag: Bit| [(flag, true), (!flag, false)];
    let mut questions = Split::new();
    match shape.point {
        Point::UeRequest => questions.push((Bit::TRUE, (None, Question::UeRequest(UeRequest::default())))),
        Point::Session => {
            let subscribed = space.the(Fact::SubscribedLevel);
            questions.push((!subscribed.is_present, (None, Question::Session)));
            for level in (1..=15).filter_map(Level::new) {
                for (preempts, may_preempt) in both(space.flag(Fact::SubscribedMayPreempt)) {
                    for (yields, preemptable) in both(space.flag(Fact::SubscribedPreemptable)) {
                        let when = logic.all([
                            subscribed.is_present,
                            subscribed.is(level.get().into()),
                            preempts,
                            yields,
                        ]);
                        questions
                            .push((when, (Some(Arp { level, may_preempt, preemptable }), Question::Session)));
                    }
                }
            }
        }
        Point::Service => {
            let (types, usages) = (space.get(Fact::MediaType, index), space.get(Fact::MediaUsage, index));
            let mut media = Vec::from_iter((shape.components == 0).then_some((Bit::TRUE, None)));
            for (case, &name) in (0..).zip(MediaType::NAMES).filter(|_| shape.components > 0) {
                for (usage_case, &usage) in (0..).zip(FlowUsage::NAMES.iter().chain(&["OTHER"])) {
                    let component = Media::from(MediaType::from(name)).with_usage(usage);
                    media.push((logic.and(types.is(case), usages.is(usage_case)), Some(component)));
                }
            }
            for (is_call, has_urn) in both(space.is_emergency_call) {
                for (asks, is_requested) in both(space.flag(Fact::IdentitiesRequested)) {
                    for (is_it, component) in &media {
                        let mut service =
                            Service::call(component.clone()).with_identities_requested(is_requested);
                        service.urn = has_urn.then(|| "sos".into());
                        questions
                            .push((logic.all([is_call, asks, *is_it]), (None, Question::Service(service))));
                    }
                }
            }
        }
    }
    let mut classes = Split::new();
    for (is_it, emergency) in both(space.flag(Fact::EmergencySession)) {
        for (when, (subscribed_arp, question)) in &questions {
            let mut session = Session::ims();
            (session.emergency, session.subscribed_arp) = (emergency, *subscribed_arp);
            classes.push((logic.and(is_it, *when), Request::new(session, question.clone())));
        }
    }
    classes
}

/// Runs the engine's own guards on each outcome in each class, so that they are stated only once.
fn guarded(
    space: &Space,
    policy: &Policy,
    classes: &Split<Request>,
    outcomes: &Split<Outcome>,
) -> Split<Ruling> {
    let logic = space.logic;
    let rulings = outcomes.iter().filter(|(when, _)| *when != Bit::FALSE).flat_map(|(when, outcome)| {
        let rulings = classes.iter().map(|(is_it, request)| {
            let (verdict, by) = internals::guarded(policy.config(), request, outcome.clone());
            (*is_it, Ruling { verdict, by: by.name(), problem: by.problem_kind() })
        });
        gathered(logic, rulings).into_iter().map(|(is_it, ruling)| (logic.and(*when, is_it), ruling))
    });
    gathered(logic, rulings)
}
