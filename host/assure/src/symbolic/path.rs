//! The inputs that take one way through a program.

use std::{cell::Cell, rc::Rc};

use super::logic::{Bit, Fields, Logic};

/// A chain of conditions, of which paths that have parted share the beginning.
#[derive(Clone)]
pub(crate) struct Path(Rc<Step>);

struct Step {
    condition: Bit,
    before: Option<Path>,
    depth: usize,
    /// All conditions so far, joined only where they share a field. A question about one field then
    /// costs nothing for what is known of the others.
    groups: Vec<(Fields, Bit)>,
    /// The groups that were last asked for.
    asked: Cell<(Fields, Bit)>,
}

impl Path {
    /// All inputs that meet these assumptions.
    pub(crate) fn start(logic: &Logic, assumptions: &[Bit]) -> Self {
        let groups = assumptions.iter().fold(Vec::new(), |groups, &it| grouped(logic, &groups, it));
        Self(
            Step { condition: Bit::TRUE, before: None, depth: 0, groups, asked: (0, Bit::TRUE).into() }
                .into(),
        )
    }

    /// Whether the condition holds for some input that takes it.
    pub(crate) fn allows(&self, logic: &Logic, condition: Bit) -> bool {
        condition.known().unwrap_or_else(|| {
            let fields = logic.fields(condition);
            if self.0.asked.get().0 != fields {
                self.0.asked.set((fields, related(logic, &self.0.groups, fields)));
            }
            logic.meet(self.0.asked.get().1, condition)
        })
    }

    /// The part of it on which the condition holds, if there is one.
    pub(crate) fn narrowed(&self, logic: &Logic, condition: Bit) -> Option<Self> {
        if !self.allows(logic, condition) {
            return None;
        } else if !self.allows(logic, !condition) {
            return Some(self.clone());
        }
        let (groups, depth) = (grouped(logic, &self.0.groups, condition), self.0.depth + 1);
        Some(Self(
            Step { condition, before: Some(self.clone()), depth, groups, asked: (0, Bit::TRUE).into() }
                .into(),
        ))
    }

    /// The union of two that share no input, and a condition that tells this one from the other there.
    pub(crate) fn merged(&self, logic: &Logic, other: &Self) -> (Self, Bit) {
        let ([mut ours, mut theirs], [mut own, mut others]) = ([self, other], [Bit::TRUE; 2]);
        while !ours.is(theirs) {
            let (path, condition) = if ours.0.depth >= theirs.0.depth {
                (&mut ours, &mut own)
            } else {
                (&mut theirs, &mut others)
            };
            *condition = logic.and(path.0.condition, *condition);
            let Some(before) = &path.0.before else { break };
            *path = before;
        }
        (ours.narrowed(logic, logic.or(own, others)).unwrap_or_else(|| ours.clone()), own)
    }

    /// Its conditions as one, without the assumptions.
    pub(crate) fn region(&self, logic: &Logic) -> Bit {
        logic.all(self.steps().map(|path| path.0.condition))
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }

    /// Whether it is `other`, or was narrowed from that.
    pub(super) fn follows(&self, other: &Self) -> bool {
        self.steps().find(|path| path.0.depth <= other.0.depth).is_some_and(|path| path.is(other))
    }

    fn steps(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |path| path.0.before.as_ref())
    }
}

fn related(logic: &Logic, groups: &[(Fields, Bit)], fields: Fields) -> Bit {
    groups.iter().filter(|(own, _)| own & fields != 0).fold(Bit::TRUE, |all, &(_, bit)| logic.and(all, bit))
}

fn grouped(logic: &Logic, groups: &[(Fields, Bit)], condition: Bit) -> Vec<(Fields, Bit)> {
    let fields = logic.fields(condition);
    let joined = logic.and(related(logic, groups, fields), condition);
    let others = groups.iter().copied().filter(|(own, _)| own & fields == 0);
    others.chain([(logic.fields(joined), joined)]).collect()
}
