//! A kind of request: one condition for each of a few facts, which is what people can read.

use arpeggio_rules::{Fact, Scope};

use super::{
    bounds::Shape,
    input::{Assignment, Input},
    space::Space,
    words,
};
use crate::symbolic::Bit;

#[derive(Clone)]
pub(super) struct Kind {
    pub(super) shape: Shape,
    /// By field. Any other fact may have any value.
    conditions: Vec<(usize, Bit)>,
}

impl Kind {
    /// A kind that has the example and lies in the region, and that no single fact could widen.
    pub(super) fn around(space: &Space, shape: Shape, region: Bit, example: &Assignment) -> Self {
        let logic = space.logic;
        let outside = !space.circuits.for_some_open_result(region);
        let is_used = |&field: &usize| logic.fields(outside) >> field & 1 == 1;
        // The later facts are given up first, so the plainer ones are kept where either would do.
        let fields: Vec<usize> = (0..space.inputs.len()).rev().filter(is_used).collect();
        let mut conditions: Vec<Bit> =
            fields.iter().map(|&field| space.inputs[field].is_as_in(example)).collect();
        let others = |conditions: &[Bit], at| {
            logic.all(conditions.iter().enumerate().filter(|it| it.0 != at).map(|it| *it.1))
        };

        let mut kept = Vec::new();
        for (at, &field) in fields.iter().enumerate() {
            let domain = space.inputs[field].domain;
            if logic.meet(outside, logic.and(others(&conditions, at), domain)) {
                kept.push(at);
            } else {
                conditions[at] = domain;
            }
        }
        let variables = |&field: &usize| logic.all(space.inputs[field].variables.iter().map(|&(_, bit)| bit));
        let variables: Vec<Bit> = fields.iter().map(variables).collect();
        for &at in kept.iter().rev() {
            let spoils =
                logic.project(outside, others(&conditions, at), others(&variables, at), 1 << fields[at]);
            conditions[at] = logic.and(space.inputs[fields[at]].domain, !spoils);
        }
        Self { shape, conditions: kept.iter().rev().map(|&at| (fields[at], conditions[at])).collect() }
    }

    /// Its requests, with each of its media components moved to the place that `places` has for it.
    pub(super) fn region(&self, space: &Space, places: &[usize]) -> Bit {
        space.logic.all(self.conditions.iter().map(|&(field, condition)| {
            let input = &space.inputs[field];
            let place = places
                .get(input.index)
                .filter(|&&it| input.fact.scope() == Scope::Component && it != input.index);
            place.map_or(condition, |&place| {
                let moved = space.get(input.fact, place).variables.iter().map(|&(_, bit)| bit);
                let levels = input.variables.iter().map(|&(level, _)| level);
                space.logic.replace(condition, &Vec::from_iter(levels), &Vec::from_iter(moved))
            })
        }))
    }

    pub(super) fn is_about_media(&self, space: &Space) -> bool {
        self.conditions.iter().any(|&(field, _)| space.inputs[field].fact.scope() == Scope::Component)
    }

    pub(super) fn words(&self, space: &Space, example: &Assignment) -> Vec<String> {
        let mut conditions = Vec::from_iter(
            self.conditions.iter().map(|&(field, condition)| (&space.inputs[field], condition)),
        );
        conditions.sort_by_key(|(input, _)| {
            !matches!(input.fact, Fact::Switch | Fact::EmergencySession | Fact::Urn)
        });
        let conditions = conditions.into_iter();
        let is_priority_id =
            |input: &Input| matches!(input.fact, Fact::MpsId | Fact::McsId | Fact::McpttId | Fact::McVideoId);
        let lacks_id =
            |&(input, condition): &(&Input, Bit)| is_priority_id(input) && condition == !input.is_present;
        let is_no_priority = conditions.clone().filter(lacks_id).count() == 4;

        let mut all = vec![self.shape.to_string()];
        for (input, condition) in conditions.filter(|it| !(is_no_priority && lacks_id(it))) {
            let words = words::condition(space, input, condition, example);
            let is_one_of_many = input.fact.scope() == Scope::Component && self.shape.components > 1;
            all.push(if is_one_of_many { format!("component {}: {words}", input.index + 1) } else { words });
        }
        all.extend(is_no_priority.then(|| "no priority service".into()));
        all
    }
}
