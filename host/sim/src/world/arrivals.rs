//! Who calls, and when. All chance is here, drawn as a call arrives, so that every policy meets
//! the very same calls.

use fastrand::Rng;

use super::{Call, Event, Stage, World};
use crate::{
    Scenario, Time,
    amf::UeContext,
    scenario::{Kind, Traffic},
    seconds, smf,
    ue::{Circumstances, EmergencyBearers, Input, Ue},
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
    fn next_time(&mut self, traffic: &Traffic, duration_s: f64) -> Option<Time> {
        self.last += traffic.calls_per_s.map_or(0.0, |rate| self.exponential(1.0 / rate));
        self.calls += 1;
        let is_in_time = self.last <= traffic.until_s.unwrap_or(duration_s).min(duration_s);
        (is_in_time && traffic.calls.is_none_or(|most| self.calls <= most)).then(|| seconds(self.last))
    }

    fn caller(&mut self, source: usize, traffic: &Traffic) -> Caller {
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
            callback: (is_called_back && !lacks_sim).then_some(callback),
        }
    }
}

impl World<'_> {
    pub(super) fn schedule_arrival(&mut self, index: usize) {
        let source = self.sources.get_mut(index).zip(self.scenario.traffic.get(index));
        if let Some(time) =
            source.and_then(|(source, traffic)| source.next_time(traffic, self.scenario.duration_s))
        {
            self.schedule(time.saturating_sub(self.now), Event::Arrival(index));
        }
    }

    pub(super) fn arrive(&mut self, index: usize) {
        let Some((source, traffic)) = self.sources.get_mut(index).zip(self.scenario.traffic.get(index))
        else {
            return;
        };
        let (caller, is_emergency) = (source.caller(index, traffic), traffic.kind == Kind::Emergency);
        self.schedule_arrival(index);
        self.last_call += 1;
        let id = self.last_call;

        let circumstances = Circumstances {
            cs_selected: false,
            at_home: !caller.roamer,
            registered: caller.has_sim,
            has_credentials: caller.has_sim,
            bearers: EmergencyBearers::Supported,
        };
        let call = Call {
            caller,
            kind: traffic.kind,
            stage: Stage::SettingUp,
            dialled: self.now,
            ue: is_emergency
                .then(|| Ue::new(circumstances, self.scenario.emerg_reg(), self.scenario.pcscfs.len())),
            transaction: 0,
            at_amf: UeContext { emergency_registered: !caller.has_sim, ..UeContext::default() },
            at_smf: smf::Session::new(id, is_emergency),
            policy: None,
            registration: None,
            service: None,
        };
        self.calls.insert(id, call);
        if is_emergency {
            self.traced.get_or_insert(id);
            self.tell_ue(id, Input::Dial);
        } else {
            // Any other caller has had an IMS session all along, so it costs no time.
            self.create_session(id);
        }
    }
}
