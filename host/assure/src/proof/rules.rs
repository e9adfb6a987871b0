//! The rules of a table that never decide.

use std::collections::BTreeSet;

use arpeggio_engine::Network;
use arpeggio_rules::{Fact, Point, Rule, Table, component};

use super::{
    bounds::{Bounds, Shape},
    conditions::{is_emergency_call, matches},
    prover::{Effort, Proof, Subject},
    space::Space,
};
use crate::symbolic::Bit;

#[derive(Clone, Debug)]
pub struct Idle {
    /// Its place in the table.
    pub rule: usize,
    /// The earlier rules that take its requests. With none, it matches no request at all.
    pub hidden_by: Vec<usize>,
}

/// A component that has no table has no such rules.
pub fn idle_rules(component: &[u8], network: &Network, effort: &Effort) -> Option<Proof<Idle>> {
    let (table, mut bounds) = (component::table_of(component)?, Bounds::default());
    bounds.admit(table.rules.iter().flat_map(|rule| &rule.when.tests), &table.sets);
    let (subject, component) =
        (Subject { bounds, switches: table.switches, network: network.clone() }, component.to_vec());
    Some(subject.prove(effort, move |prover| {
        let (space, logic, table) =
            (prover.space, prover.space.logic, component::table_of(&component).unwrap_or_default());
        let regions = Vec::from_iter(
            table.rules.iter().map(|rule| Shape::ALL.map(|shape| region(space, shape, rule, &table))),
        );
        let is_real = |region| space.any_in(region).is_some();
        for (rule, own) in regions.iter().enumerate() {
            let mut hidden_by = BTreeSet::new();
            let decides = own.iter().enumerate().any(|(shape, &own)| {
                let mut rest = own;
                while let Some(example) = space.any_in(rest) {
                    let Some(earlier) = (0..rule).find(|&it| logic.holds(regions[it][shape], &example))
                    else {
                        return true;
                    };
                    hidden_by.insert(earlier);
                    rest = logic.and(rest, !regions[earlier][shape]);
                }
                false
            });
            // One rule that hides it alone says more than those that happened to be met first.
            let hides = |&it: &usize| {
                !own.iter().zip(regions[it]).any(|(&own, earlier)| is_real(logic.and(own, !earlier)))
            };
            let alone = (!decides && !hidden_by.is_empty()).then(|| (0..rule).find(hides)).flatten();
            logic.is_sound()?;
            let hidden_by = alone.map_or_else(|| hidden_by.into_iter().collect(), |it| vec![it]);
            prover.findings(|found| found.extend((!decides).then_some(Idle { rule, hidden_by })));
        }
        Ok(())
    }))
}

/// As [`Table::rule_for`] has it.
fn region(space: &Space, shape: Shape, rule: &Rule, table: &Table) -> Bit {
    if !rule.points.contains(&shape.point) {
        return Bit::FALSE;
    }
    let (logic, on_session, is_call) =
        (space.logic, space.flag(Fact::EmergencySession), is_emergency_call(space, shape));
    let is_mandatory = logic.all([on_session, !is_call, (shape.point != Point::Session).into()]);
    let is_named = logic.or(
        logic.and(on_session, rule.emergencies.sessions.into()),
        logic.and(is_call, rule.emergencies.calls.into()),
    );
    let applies = logic.and(!is_mandatory, logic.or(is_named, logic.and(!on_session, !is_call)));
    logic.and(applies, logic.any(matches(space, shape, &rule.when, &table.sets)))
}
