//! From a service to its rules, by way of the policy.

use std::net::IpAddr;

use arpeggio_engine::{Flaw, model::*};
use arpeggio_sbi::n5::AppSessionContextReqData;

use super::{flows::Ue, forking, media::Draft};
use crate::{Decide, Pcf, ProblemDetails, Reply, decide::is_sound, session::*};

/// What the policy has granted a service.
pub(super) struct Authorised {
    pub(super) rules: Vec<Spec>,
    pub(super) raise: Option<Raise>,
    pub(super) class: Class,
    pub(super) discloses_identities: bool,
    /// The policy itself decided.
    pub(super) is_sound: bool,
    pub(super) ignored: Vec<Flaw>,
}

impl Authorised {
    /// Keeps the `earlier` rules of a service for as long as it is open which media it will have.
    ///
    /// An offer that is only `PRELIMINARY` gets no resources (TS 29.514 4.2.2.2). An emergency's does,
    /// beside its earlier media, lest the call be left without a rule if no final word comes.
    pub(super) fn keep_undecided_media<'a>(
        &mut self,
        data: &AppSessionContextReqData,
        is_forked: bool,
        earlier: impl Iterator<Item = &'a Spec>,
    ) {
        if data.is_preliminary() && self.class != Class::Emergency {
            self.rules = earlier.cloned().collect();
        } else if data.is_preliminary() || is_forked {
            forking::cover(&mut self.rules, earlier);
        }
    }
}

impl<D: Decide> Pcf<D> {
    /// Asks the policy and derives the rules of a service, given by its id and its UE address. The
    /// inner error is the policy's 403.
    pub(super) fn authorise(
        &self,
        association: &Association,
        (app, bound_by): (u64, IpAddr),
        data: &AppSessionContextReqData,
        arrival: Arrival,
    ) -> Result<Result<Authorised, Reply>, ProblemDetails> {
        let (session, defaults) = (&association.session, &self.config.rules);
        let service = self.network.service(session, data);
        let class = Class::of(session, &service);
        let draft = Draft::read(data, class, Ue { addresses: &association.addresses, bound_by })?;
        let decision = self.decider.service(session, &service, arrival);
        let is_sound = is_sound(&decision);
        let grant = match decision.verdict {
            Ok(grant) => grant,
            Err(rejection) => return Ok(Err(Reply::rejected(rejection, &decision.reason))),
        };
        let wanted = association.wanted();
        let others = wanted.rules.iter().filter(|rule| !rule.spec.owner.is_app(app)).count();
        let room = usize::from(defaults.smf_capacity.get()).saturating_sub(others);
        let mut rules = draft.rules(app, &service, &grant, room, &self.config);
        for spec in &mut rules {
            let is_callback =
                arrival.since_emergency_call.is_some() && spec.arp.level.outranks(Level::ORDINARY);
            spec.raises_default_flow = (class != Class::Ordinary || is_callback) && !session.emergency;
            spec.follows_default_flow = is_signalling(spec.five_qi);
            // Mission-critical signalling has the better 5QI of the two (TS 23.501 5.7.4).
            if spec.follows_default_flow && wanted.default_flow.five_qi == MISSION_CRITICAL_SIGNALLING_5QI {
                spec.five_qi = MISSION_CRITICAL_SIGNALLING_5QI;
            }
        }
        let raise = rules.is_empty().then(|| self.raise(session, data, &grant, arrival)).flatten();
        let discloses_identities = grant.disclose_identities;
        Ok(Ok(Authorised { rules, raise, class, discloses_identities, is_sound, ignored: draft.ignored }))
    }

    /// TS 29.512 4.2.6.2.12.3 and 4.2.6.2.12.4: a priority service raises the default flow even if it
    /// has no rule. A policy gives levels only to media, so without any it is asked about a stand-in.
    pub(crate) fn raise(
        &self,
        session: &Session,
        data: &AppSessionContextReqData,
        grant: &ServiceGrant,
        arrival: Arrival,
    ) -> Option<Raise> {
        let mut service = self.network.service(session, data);
        (Class::of(session, &service) == Class::Priority).then_some(())?;
        let is_for_data = data.mps_action.as_ref().is_some_and(|action| action.ends_with("_DTS"));
        let best = grant.media.iter().copied().min_by_key(|media| media.arp.level.get()).or_else(|| {
            let signalling = Media::from(MediaType::Control).with_usage(FlowUsage::AfSignalling);
            service.media.push(if is_for_data { MediaType::Data.into() } else { signalling });
            self.decider.service(session, &service, arrival).verdict.ok()?.media.pop()
        })?;
        let five_qi = best.five_qi.filter(|&five_qi| is_for_data && !is_guaranteed(five_qi));
        Some(Raise { arp: best.arp, five_qi })
    }
}
