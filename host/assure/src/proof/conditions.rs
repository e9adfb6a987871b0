//! The `when` of a rule or of a property, as a formula. `arpeggio_rules::When` says what it means.

use arpeggio_rules::{Fact, Set, Test, When};

use super::{bounds::Shape, space::Space};
use crate::symbolic::Bit;

/// For each flow, where the request matches with that flow as the component that is asked for.
pub(super) fn matches(space: &Space, shape: Shape, when: &When, sets: &[Set]) -> Vec<Bit> {
    let all = |tests: &[Test], index| {
        space.logic.all(tests.iter().map(|test| holds(space, shape, test, index, sets)))
    };
    let is_possible = when.component.is_empty() || shape.components > 0;
    let whole = if is_possible { all(&when.tests, 0) } else { Bit::FALSE };
    (0..shape.flows()).map(|index| space.logic.and(whole, all(&when.component, index))).collect()
}

pub(super) fn is_emergency_call(space: &Space, shape: Shape) -> Bit {
    if shape.point.has(Fact::EmergencyCall) { space.is_emergency_call } else { Bit::FALSE }
}

fn holds(space: &Space, shape: Shape, test: &Test, index: usize, sets: &[Set]) -> Bit {
    let Some(set) = sets.get(test.set) else { return Bit::FALSE };
    let (logic, is_call) = (space.logic, is_emergency_call(space, shape));
    let has = |word: &[Bit]| space.circuits.within(word, &Vec::from_iter(set.ranges()));
    let is_in = match test.fact {
        fact if !shape.point.has(fact) => Bit::FALSE,
        Fact::Switch => {
            let named = set
                .ranges()
                .flatten()
                .map_while(|it| (it < space.switches.len() as u64).then_some(it as usize));
            logic.any(named.map(|switch| space.get(Fact::Switch, switch).word[0]))
        }
        Fact::Emergency => has(&[logic.or(space.flag(Fact::EmergencySession), is_call)]),
        Fact::EmergencyCall => has(&[is_call]),
        Fact::Hours => has(&space.the(Fact::Time).second_of_day()),
        Fact::Media => {
            logic.any((0..shape.components).map(|index| space.get(Fact::MediaType, index).is_in(set)))
        }
        fact @ (Fact::SubscribedMayPreempt | Fact::SubscribedPreemptable) => {
            logic.and(space.the(Fact::SubscribedLevel).is_present, space.the(fact).is_in(set))
        }
        fact => space.get(fact, index).is_in(set),
    };
    if test.is_negated { !is_in } else { is_in }
}
