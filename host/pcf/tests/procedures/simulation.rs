//! Searches for a run in which the PCF breaks an invariant.
//!
//! One seed draws a core, and then what happens in it: sessions on addresses that overlap and are
//! given out again, calls, patches, forks, moves, swaps of the policy, restarts and faults. The real
//! procedures run against that, in one thread and on virtual time, so a seed replays exactly.
//!
//! A peer is drawn from all that its specification allows. Open5GS's and free5GC's habits are two
//! dialects among those. The peers hold the true history, and know nothing of the PCF's own state.
//!
//! | File | Holds |
//! |---|---|
//! | `invariants` | what must hold, and the checks; start here |
//! | `world` | the clock and the network |
//! | `smf`, `pcscf`, `bsf` | what each peer may do |
//! | `node` | the PCF and its store |
//!
//! `ARPEGGIO_SEEDS` sets how many seeds are tried. `ARPEGGIO_SEED` replays one.

mod bsf;
mod invariants;
mod node;
mod pcscf;
mod smf;
mod world;

use std::{collections::BTreeMap, fmt::Write, ops::Range};

use self::{node::Policies, world::World};

const USUAL_SEEDS: u64 = 400;

/// One way of breaking an invariant, over all seeds.
struct Finding {
    seeds: u64,
    /// The shortest trace that shows it.
    trace: Vec<String>,
}

fn seeds() -> Range<u64> {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let (first, count) = (number("ARPEGGIO_SEED"), number("ARPEGGIO_SEEDS"));
    let count = count.unwrap_or(if first.is_some() { 1 } else { USUAL_SEEDS });
    let first = first.unwrap_or(0);
    first..first + count
}

#[test]
fn no_seed_breaks_an_invariant() {
    let policies = Policies::load();
    let mut findings: BTreeMap<String, Finding> = BTreeMap::new();
    for seed in seeds() {
        let history = World::new(seed, &policies).run();
        for (breach, lines) in history.breaches {
            let trace = &history.trace[..lines];
            let finding = findings.entry(breach).or_insert_with(|| Finding { seeds: 0, trace: trace.into() });
            finding.seeds += 1;
            if trace.len() < finding.trace.len() {
                finding.trace = trace.into();
            }
        }
    }

    let mut report = String::new();
    for (breach, finding) in &findings {
        writeln!(report, "\n{breach}, in {} seeds. The shortest:", finding.seeds).unwrap();
        writeln!(report, "    {}", finding.trace.join("\n    ")).unwrap();
    }
    assert!(findings.is_empty(), "{report}");
}

#[test]
fn a_seed_replays_exactly() {
    let policies = Policies::load();
    for seed in 0..5 {
        let first = World::new(seed, &policies).run();
        let second = World::new(seed, &policies).run();
        assert!(first.trace.len() > 10);
        assert_eq!(first.trace, second.trace);
    }
}
