//! Whether a policy's answers can depend on the UE's cell. A PCF has the cell reported only if they can.

use arpeggio_engine::{BUILTIN, Policy};
use arpeggio_rules::{Action, Fact, component};

use super::{
    bounds::Shape,
    prover::{Effort, Status, Subject},
};
use crate::symbolic::{Bit, Fields};

/// The answer for a `component` that shows it without a proof: the built-in policy, or a rule table.
pub fn plainly_reads_cell(component: &[u8]) -> Option<bool> {
    if component == BUILTIN {
        return Some(false);
    }
    let table = component::table_of(component)?;
    Some(table.rules.iter().any(|rule| {
        let of_grant = match &rule.action {
            Action::Grant(granted) => granted.media.as_slice(),
            _ => &[],
        };
        let mut tests = rule.when.tests.iter().chain(&rule.when.component).chain(of_grant);
        tests.any(|test| test.fact == Fact::Cell)
    }))
}

/// Whether any policy may read the cell. It may, unless it is proved to decide alike in all cells.
pub fn may_read_cell(policy: &Policy, effort: &Effort) -> bool {
    let (subject, policy) = (Subject::of(&[policy]), policy.clone());
    let proof = subject.prove(effort, move |prover| {
        let (space, logic) = (prover.space, prover.space.logic);
        let cell = logic.all(space.the(Fact::Cell).variables.iter().map(|&(_, variable)| variable));
        for shape in Shape::ALL {
            let behaviour = prover.behaviour(&policy, shape)?;
            // A condition that does not depend on the cell is the same once the cell may be any.
            let is_of_cell = |when: Bit| logic.project(when, Bit::TRUE, cell, Fields::MAX) != when;
            let has_doubts = behaviour.doubts.iter().any(|&(when, _)| when != Bit::FALSE);
            // A result that was left open may have been made of the cell.
            if has_doubts
                || space.circuits.is_inexact()
                || behaviour.flows.iter().flatten().any(|&(when, _)| is_of_cell(when))
            {
                prover.findings(|found| found.push(()));
                break;
            }
        }
        Ok(())
    });
    proof.status != Status::Proved
}
