//! That a policy never traps, never gives a malformed answer, and never needs a guard.

use arpeggio_engine::{DecidedBy, Policy, model::Request};

use super::{
    behaviour::gathered,
    bounds::Shape,
    kind::Kind,
    prover::{Effort, Proof, Subject},
};

/// A request that a guard or the fallback decides.
#[derive(Clone, Debug)]
pub struct Failure {
    pub request: Request,
    pub by: DecidedBy,
    /// The requests like it, in words. It is empty if the time ran out first.
    pub when: Vec<String>,
}

/// Finds one request for each kind of problem.
pub fn check(policy: &Policy, effort: &Effort) -> Proof<Failure> {
    let (subject, policy) = (Subject::of(&[policy]), policy.clone());
    subject.prove(effort, move |prover| {
        let (space, fails) =
            (prover.space, |request: &Request| policy.decide(request).decided_by != DecidedBy::Policy);
        let is_known = |kind| {
            prover.findings(|found: &mut Vec<Failure>| found.iter().any(|it| it.by.problem_kind() == kind))
        };
        prover.glance(fails, |request| Failure {
            by: policy.decide(&request).decided_by,
            request,
            when: Vec::new(),
        });
        for shape in Shape::ALL {
            let behaviour = prover.behaviour(&policy, shape)?;
            let problems =
                behaviour.flows.iter().flatten().filter_map(|(when, ruling)| Some((*when, ruling.problem?)));
            let problems =
                gathered(space.logic, problems).into_iter().filter(|&(_, kind)| !is_known(Some(kind)));
            let doubts = behaviour.doubts.iter().map(|(when, why)| (*when, Some(why.as_str())));
            for (region, why) in problems.map(|(when, _)| (when, None)).chain(doubts) {
                let Some((example, request)) = prover.confirm(shape, region, why, fails)? else { continue };
                let by = policy.decide(&request).decided_by;
                if !is_known(by.problem_kind()) {
                    prover.findings(|found| found.push(Failure { request, by, when: Vec::new() }));
                    let when = Kind::around(space, shape, region, &example).words(space, &example);
                    space.logic.is_sound()?;
                    prover.findings(|found| found.last_mut().map(|last| last.when = when));
                }
            }
        }
        Ok(())
    })
}
