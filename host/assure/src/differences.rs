//! Counts where two policies differ on real requests, for the shadow and for `diff --log`.

use std::{collections::BTreeMap, fmt};

use arpeggio_engine::{
    DecidedBy, Decision,
    model::{Grant, Request},
};
use arpeggio_text::one_line;
use serde::{Deserialize, Serialize};

/// Kinds of difference that are told apart. A peer's URNs could make any number.
const MAX_KINDS: usize = 200;

/// The counts so far.
#[derive(Default)]
pub struct Tally {
    /// Requests that both policies decided.
    pub compared: u64,
    /// Those with another verdict, or that a guard or the fallback decided for only one.
    pub differing: u64,
    /// Those that a guard or the fallback decided for the new policy.
    pub faults: u64,
    kinds: BTreeMap<[String; 3], u64>,
}

/// One kind of difference. It has no identities.
#[derive(Serialize, Deserialize)]
pub struct Difference {
    count: u64,
    request: String,
    old: String,
    new: String,
}

impl Tally {
    /// Counts one request, and returns whether the two differ on it. Reasons do not count.
    pub fn add(&mut self, request: &Request, old: &Decision<Grant>, new: &Decision<Grant>) -> bool {
        let differs = (&old.verdict, old.decided_by.name()) != (&new.verdict, new.decided_by.name());
        self.compared += 1;
        self.differing += u64::from(differs);
        self.faults += u64::from(new.decided_by != DecidedBy::Policy);
        if differs {
            let kind = [one_line(&request.to_string(), 200), outcome(old), outcome(new)];
            let has_room = self.kinds.len() < MAX_KINDS || self.kinds.contains_key(&kind);
            let kind =
                if has_room { kind } else { ["other requests", "various", "various"].map(String::from) };
            *self.kinds.entry(kind).or_default() += 1;
        }
        differs
    }

    /// The most frequent first.
    pub fn differences(&self) -> Vec<Difference> {
        let kinds = self.kinds.clone().into_iter().map(|([request, old, new], count)| Difference {
            count,
            request,
            old,
            new,
        });
        let mut differences: Vec<Difference> = kinds.collect();
        differences.sort_by_key(|difference| std::cmp::Reverse(difference.count));
        differences
    }
}

fn outcome(decision: &Decision<Grant>) -> String {
    let verdict = decision.verdict.as_ref().map_or_else(ToString::to_string, ToString::to_string);
    match decision.decided_by.problem_kind() {
        Some(kind) => format!("{verdict} ({}: {kind})", decision.decided_by.name()),
        None => verdict,
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} × {}: {} → {}", self.count, self.request, self.old, self.new)
    }
}
