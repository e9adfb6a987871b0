//! Who calls, and when. All chance is here, drawn as a call arrives, so that every policy meets
//! the very same calls.

use fastrand::Rng;

use crate::{
    Scenario, Time,
    scenario::{Redial, Traffic},
    seconds,
};

/// One `[[traffic]]` table, with a stream of its own.
pub(super) struct Source {
    random: Rng,
    calls: u64,
    last: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Caller {
    /// Its `[[traffic]]` table.
    pub(super) source: usize,
    pub(super) hold: Time,
    pub(super) video: bool,
    pub(super) roamer: bool,
    pub(super) has_sim: bool,
    pub(super) asks_for_resources: bool,
    /// How long the PSAP's callback lasts, if there is one. It takes a number to call.
    pub(super) callback: Option<Time>,
    /// How often it has dialled before.
    pub(super) redials: u32,
    /// For all chance in its redials, which thus disturb no other call.
    seed: u64,
}

impl Caller {
    /// After how long it dials again, and how. `rejection` is there for a 403, with its `Retry-After`.
    pub(super) fn again(self, redial: Redial, rejection: Option<Option<u32>>) -> Option<(Time, Self)> {
        let mut random = Rng::with_seed(self.seed);
        let [honours, drops_video] =
            [redial.honour_retry_after, redial.drop_video].map(|share| random.f64() < share);
        let chance = std::iter::repeat_with(|| random.f64()).nth(self.redials as usize)?;
        let asked = rejection.flatten().filter(|_| honours).unwrap_or(0);
        let pause = seconds(f64::from(asked) - redial.after_s * (1.0 - chance).ln());
        let video = self.video && !(drops_video && rejection.is_some());
        (self.redials < redial.times).then_some((pause, Self { video, redials: self.redials + 1, ..self }))
    }
}

impl Source {
    pub(super) fn all(scenario: &Scenario) -> Vec<Self> {
        let mut seeds = Rng::with_seed(scenario.seed);
        scenario
            .traffic
            .iter()
            .map(|traffic| Self { random: seeds.fork(), calls: 0, last: traffic.from_s })
            .collect()
    }

    fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.random.f64()).ln()
    }

    /// Poisson arrivals, or all at the start where there is no rate.
    pub(super) fn next_time(&mut self, traffic: &Traffic, duration_s: f64) -> Option<Time> {
        self.last += traffic.calls_per_s.map_or(0.0, |rate| self.exponential(1.0 / rate));
        self.calls += 1;
        let is_in_time = self.last <= traffic.until_s.unwrap_or(duration_s).min(duration_s);
        (is_in_time && traffic.calls.is_none_or(|most| self.calls <= most)).then(|| seconds(self.last))
    }

    pub(super) fn caller(&mut self, source: usize, traffic: &Traffic) -> Caller {
        let [hold, callback] = [(); 2].map(|()| seconds(self.exponential(traffic.mean_hold_s)));
        let shares =
            [traffic.video, traffic.roamers, traffic.without_sim, traffic.ue_requests, traffic.callbacks];
        let [video, roamer, lacks_sim, asks_for_resources, is_called_back] =
            shares.map(|share| self.random.f64() < share);
        Caller {
            source,
            hold,
            video,
            roamer,
            has_sim: !lacks_sim,
            asks_for_resources,
            redials: 0,
            seed: self.random.clone().u64(..).rotate_left(17),
            callback: (is_called_back && !lacks_sim).then_some(callback),
        }
    }
}
