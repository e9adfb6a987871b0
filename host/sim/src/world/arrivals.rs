//! The start of a call.

use super::{Call, Caller, Event, Stage, World};
use crate::{
    amf::UeContext,
    scenario::Kind,
    smf,
    ue::{Circumstances, EmergencyBearers, Input, Ue},
};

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
        let caller = source.caller(index, traffic);
        self.schedule_arrival(index);
        self.dial(caller);
    }

    /// For an attempt that did not connect.
    pub(super) fn redial(&mut self, caller: Caller, rejection: Option<Option<u32>>) {
        let redial = self.scenario.traffic.get(caller.source).and_then(|traffic| traffic.redial);
        if let Some((pause, caller)) = redial.and_then(|redial| caller.again(redial, rejection)) {
            self.schedule(pause, Event::Redial(caller));
        }
    }

    pub(super) fn dial(&mut self, caller: Caller) {
        let Some(traffic) = self.scenario.traffic.get(caller.source) else { return };
        let is_emergency = traffic.kind == Kind::Emergency;
        self.results
            .row(traffic.kind)
            .into_iter()
            .for_each(|row| row.redials += u64::from(caller.redials > 0));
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
            retry_after: None,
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
