//! What `check` looks out for while it sweeps.

use std::collections::{BTreeMap, BTreeSet};

use arpeggio_engine::{
    Policy,
    model::{Level, Question, Request},
};

use super::{outcome::Outcome, section::Section, table::Table};

/// One request's place in the sweep.
type Place<'a> = (&'a Section, usize);

/// The extremes that warnings are about, each with the first request that has it.
#[derive(Default)]
pub struct Watch<'a> {
    faults: BTreeMap<&'static str, (usize, Place<'a>)>,
    worst_emergency: Option<(Level, Place<'a>)>,
    best_ordinary: Option<(Level, Place<'a>)>,
    preemptable: Option<Place<'a>>,
    rejected: Option<Place<'a>>,
    pub most_fuel: u64,
    /// Those of a rule table are the names of the rules that have decided.
    pub reasons: BTreeSet<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Traffic {
    Emergency,
    Ordinary,
    /// A priority service or subscription, or a request that the standard rejects.
    Neither,
}

impl<'a> Watch<'a> {
    pub fn sweep(&mut self, section: &'a Section, policy: &Policy) -> Table<Outcome> {
        let judged = section.map(|request| {
            let decision = policy.decide(request);
            (Outcome::of(request, &decision), traffic(request), decision.fuel, decision.reason)
        });
        for (index, (outcome, traffic, fuel, reason)) in judged.iter().enumerate() {
            self.note((section, index), outcome, *traffic);
            self.most_fuel = self.most_fuel.max(*fuel);
            self.reasons.extend((!self.reasons.contains(&**reason)).then(|| reason.to_string()));
        }
        Table::new(section, judged.into_iter().map(|(outcome, ..)| Some(outcome)))
    }

    fn note(&mut self, place: Place<'a>, outcome: &Outcome, traffic: Traffic) {
        if let Some(kind) = outcome.fault {
            self.faults.entry(kind).or_insert((0, place)).0 += 1;
        }
        match (traffic, outcome.arp) {
            (Traffic::Emergency, Some(arp)) => {
                if self.worst_emergency.is_none_or(|(worst, _)| worst.outranks(arp.level)) {
                    self.worst_emergency = Some((arp.level, place));
                }
                self.preemptable = self.preemptable.or(arp.preemptable.then_some(place));
            }
            (Traffic::Emergency, None) => {
                self.rejected = self.rejected.or(outcome.rejected.is_some().then_some(place))
            }
            (Traffic::Ordinary, Some(arp))
                if self.best_ordinary.is_none_or(|(best, _)| arp.level.outranks(best)) =>
            {
                self.best_ordinary = Some((arp.level, place));
            }
            _ => {}
        }
    }

    /// For each kind of fault: how many requests have it, and the first of them.
    pub fn faults(&self) -> impl Iterator<Item = (usize, Request)> {
        self.faults.values().filter_map(|&(count, (section, index))| Some((count, section.request(index)?)))
    }

    pub fn warnings(&self, fuel_limit: u64) -> Vec<String> {
        let at = |(section, index): Place| {
            section.request(index).map(|request| request.to_string()).unwrap_or_default()
        };
        let mut warnings = Vec::new();
        // A tie loses calls too, since a flow pre-empts only less important ones. At a priority
        // level it is no slip, though: there the policy has raised someone on purpose.
        if let (Some((worst, emergency)), Some((best, ordinary))) = (self.worst_emergency, self.best_ordinary)
            && (best.outranks(worst) || !worst.outranks(Level::ORDINARY))
        {
            let (emergency, ordinary) = (at(emergency), at(ordinary));
            warnings.push(format!("emergency ranks below or with ordinary traffic: ARP {worst} for {emergency}, and {best} for {ordinary}"));
        }
        warnings.extend(self.preemptable.map(|place| format!("emergency can be pre-empted: {}", at(place))));
        warnings.extend(self.rejected.map(|place| format!("emergency is rejected: {}", at(place))));
        if self.most_fuel > fuel_limit / 2 {
            warnings.push(format!(
                "fuel is near its limit: {} of {fuel_limit}, and a larger request takes more",
                self.most_fuel
            ));
        }
        warnings
    }
}

fn traffic(request: &Request) -> Traffic {
    match &request.question {
        Question::Service(service) if service.is_emergency() => Traffic::Emergency,
        Question::Session if request.session.emergency => Traffic::Emergency,
        Question::Service(service)
            if service.mps_id.is_none() && service.mission_critical_ids().next().is_none() =>
        {
            Traffic::Ordinary
        }
        Question::UeRequest(_) => Traffic::Ordinary,
        _ => Traffic::Neither,
    }
}
