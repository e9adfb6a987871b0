//! Arpeggio's built-in policy: emergency calls first, then mission-critical and multimedia
//! priority services, then ordinary calls.
//!
//! 3GPP gives no ARP numbers. The defaults here are examples.

mod settings;

use std::collections::BTreeSet;

use arpeggio_policy::*;

pub use settings::Emergency;
use settings::Priority;

impl Policy for Emergency {
    fn configure(&mut self, reserved: ReservedLevels) -> Result<(), SettingsError> {
        self.urn_lengths = BTreeSet::from_iter(self.sub_services.keys().map(|urn| urn.as_str().len()))
            .into_iter()
            .rev()
            .collect();
        self.check(reserved)
    }

    fn session(&self, session: &Session, context: &Context) -> Answer<Arp> {
        if session.emergency {
            // TS 29.512 4.2.2.9
            return Answer::grant(Arp::preempting(self.emergency_level), "emergency session");
        }
        if session.roaming != Roaming::Home && self.may_have_priority(session) {
            // A partner's subscription counts as much as our own.
            let mut at_home = Session::default();
            at_home.subscribed_arp = session.subscribed_arp;
            return standard::session(&at_home, context);
        }
        standard::session(session, context)
    }

    fn service(&self, session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
        if let Some(urn) = service.urn.as_ref().filter(|urn| urn.is_emergency()) {
            return self.emergency_call(session, service, urn, context);
        }
        if session.emergency {
            return standard::service(session, service, context);
        }
        let reason = match self.priority_service(service) {
            Some((priority, reason)) if self.may_have_priority(session) => {
                return Answer::grant(service.grant(|media| priority.arp(service, media, context)), reason);
            }
            _ if self.may_be_callback(context) => return self.callback(service, context),
            Some(_) => "priority service of a roamer from no partner network, as an ordinary call",
            None => "ordinary call",
        };
        Answer::grant(service.grant(|media| self.ordinary_arp(is_essential(media), context)), reason)
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, context: &Context) -> Answer<Arp> {
        // TS 23.501 5.7.4: 5QI 1 is conversational voice.
        standard::ue_request(session, request, context)
            .map(|_| self.ordinary_arp(request.five_qi == Some(1), context))
    }
}

impl Emergency {
    /// Whether this is a mission-critical or multimedia priority service that the policy honours.
    pub fn gives_priority(&self, session: &Session, service: &Service) -> bool {
        self.priority_service(service).is_some() && self.may_have_priority(session)
    }

    /// TS 29.514 4.2.2.18 and B.5. Roamers are treated like anyone else.
    fn emergency_call(
        &self,
        session: &Session,
        service: &Service,
        urn: &ServiceUrn,
        context: &Context,
    ) -> Answer<ServiceGrant> {
        // Its ancestors, but only those that could have a rule.
        let is_end = |&&end: &&usize| urn.as_str().as_bytes().get(end).is_none_or(|&byte| byte == b'.');
        let ancestors = || self.urn_lengths.iter().filter(is_end).filter_map(|&end| urn.as_str().get(..end));
        let rules = || ancestors().filter_map(|urn| self.sub_services.get_key_value(urn));
        let level = rules().find_map(|(_, rule)| rule.level).unwrap_or(self.emergency_level);
        let video_level =
            rules().find_map(|(_, rule)| rule.video_level).unwrap_or(self.emergency_video_level);
        let grant = service.grant(|media| {
            let level = if is_essential(media) { level } else { video_level };
            // TS 23.501 5.16.4.9
            let level = if session.emergency { level } else { context.reserved.step_aside(level) };
            MediaGrant::free(Arp::preempting(level))
        });

        let call = if session.emergency { "emergency call" } else { "emergency call on an ordinary session" };
        match rules().next() {
            Some((rule, _)) => {
                Answer::grant(grant.disclosing_identities(), [call, ", as ", rule.as_str()].concat())
            }
            None => Answer::grant(grant.disclosing_identities(), call),
        }
    }

    fn may_be_callback(&self, context: &Context) -> bool {
        context.arrival.since_emergency_call.is_some_and(|seconds| seconds < self.callback_window_s)
    }

    fn callback(&self, service: &Service, context: &Context) -> Answer<ServiceGrant> {
        // It yields to emergency calls, since it may be no callback at all.
        let level = context.reserved.step_aside(self.callback_level);
        let raised = Arp { level, may_preempt: true, preemptable: true };
        let arp =
            |media: &Media| if is_essential(media) { raised } else { self.ordinary_arp(false, context) };
        Answer::grant(service.grant(arp), "possible callback after an emergency call")
    }

    /// An id makes a priority service. `resPrio` alone does not: clients send it on ordinary calls.
    fn priority_service(&self, service: &Service) -> Option<(&Priority, &'static str)> {
        if service.mission_critical_ids().any(|id| self.mission_critical.honours(id)) {
            Some((&self.mission_critical, "mission-critical service"))
        } else if service.mps_id.as_deref().is_some_and(|id| self.mps.honours(id)) {
            Some((&self.mps, "multimedia priority service"))
        } else {
            None
        }
    }

    /// TS 23.501 5.7.2.2: levels 1 to 8 are for roamers only by agreement.
    fn may_have_priority(&self, session: &Session) -> bool {
        let mut partners = self.partner_plmns.iter();
        match session.roaming {
            Roaming::Home => true,
            Roaming::Inbound => {
                session.supi.as_deref().is_some_and(|supi| partners.any(|plmn| plmn.issued(supi)))
            }
            Roaming::Outbound => partners.any(|&plmn| Some(plmn) == session.serving_plmn),
        }
    }

    fn ordinary_arp(&self, essential: bool, context: &Context) -> Arp {
        let level = if essential { self.ordinary_level } else { self.ordinary_video_level };
        Arp::yielding(context.reserved.step_aside(level))
    }
}

impl Priority {
    fn honours(&self, id: &str) -> bool {
        self.ids.as_ref().is_none_or(|ids| ids.contains(id))
    }

    fn arp(&self, service: &Service, media: &Media, context: &Context) -> Arp {
        let res_prio = media.res_prio.or(service.res_prio).unwrap_or(ResPrio::LOWEST);
        let step = self.levels.range(..=res_prio).next_back();
        Arp {
            level: context.reserved.step_aside(step.map_or(Level::ORDINARY, |(_, &level)| level)),
            may_preempt: media.may_preempt.unwrap_or(true),
            // The application function cannot shield a flow from emergency calls; the operator can.
            preemptable: self.preemptable || media.preemptable == Some(true),
        }
    }
}

/// Voice, text and signalling: what a call cannot do without.
fn is_essential(media: &Media) -> bool {
    media.is_signalling() || matches!(media.media_type, MediaType::Audio | MediaType::Text)
}

#[cfg(feature = "export")]
export_policy!(Emergency);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cases() {
        cases::run::<Emergency>(env!("CARGO_MANIFEST_DIR"));
    }

    #[test]
    fn a_higher_res_prio_never_gets_a_worse_level() {
        let level = |priority| {
            let call = Service::call([MediaType::Audio]).with_mps_id("mps").with_res_prio(priority);
            let answer = Emergency::default().service(&Session::ims(), &call, &Context::default());
            answer.verdict.unwrap().media[0].arp.level.get()
        };
        let levels: Vec<u8> = (1..=16).filter_map(ResPrio::new).map(level).collect();
        assert_eq!(levels, [8, 8, 8, 8, 7, 7, 7, 7, 6, 6, 6, 6, 5, 5, 5, 5]);
    }
}
