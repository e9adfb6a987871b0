//! From a service to its rules, by way of the policy.

use std::net::IpAddr;

use arpeggio_engine::Flaw;
use arpeggio_sbi::n5::AppSessionContextReqData;

use super::{flows::Ue, media::Draft};
use crate::{Decide, Pcf, ProblemDetails, Reply, decide::is_sound, session::*};

pub(super) const SUCCESS: &str = "SUCCESSFUL_RESOURCES_ALLOCATION";

/// What the policy has granted a service.
pub(super) struct Authorised {
    pub(super) rules: Vec<Spec>,
    pub(super) class: Class,
    pub(super) discloses_identities: bool,
    /// The policy itself decided.
    pub(super) is_sound: bool,
    pub(super) ignored: Vec<Flaw>,
}

impl<D: Decide> Pcf<D> {
    /// Asks the policy and derives the rules of a service, given by its id and its UE address. The
    /// inner error is the policy's 403.
    pub(super) fn authorise(
        &self,
        association: &Association,
        (app, bound_by): (u64, IpAddr),
        data: &AppSessionContextReqData,
        envelope: &Envelope,
    ) -> Result<Result<Authorised, Reply>, ProblemDetails> {
        let (session, defaults) = (&association.session, &self.config.rules);
        let service = self.network.service(session, data);
        let class = Class::of(session, &service);
        let draft = Draft::read(data, class, Ue { addresses: &association.addresses, bound_by })?;
        let decision = self.decider.service(session, &service, envelope.arrival);
        let is_sound = is_sound(&decision);
        let grant = match decision.verdict {
            Ok(grant) => grant,
            Err(rejection) => return Ok(Err(Reply::rejected(rejection, &decision.reason))),
        };
        let others = association.rules.iter().filter(|rule| !rule.spec.owner.is_app(app)).count();
        let room = usize::from(defaults.smf_capacity.get()).saturating_sub(others);
        let mut rules = draft.rules(app, &service, &grant, room, defaults);
        for spec in &mut rules {
            spec.raises_default_flow = class != Class::Ordinary && !session.emergency;
            spec.confirm = data.subscribes_to(SUCCESS);
        }
        let discloses_identities = grant.disclose_identities;
        Ok(Ok(Authorised { rules, class, discloses_identities, is_sound, ignored: draft.ignored }))
    }
}
