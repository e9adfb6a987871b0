//! The rules that hold whatever a policy answers. Pure functions: no WebAssembly here.
//!
//! A proof runs them on one flow at a time, for each mix of the facts that they look at. One that looks
//! at another fact needs it added to `classes` in `host/assure/src/proof/behaviour.rs`.

use arpeggio_model::*;

use crate::{Breach, Config, DecidedBy, Fault};

/// What a policy came back with.
pub(crate) type Outcome<G> = Result<Answer<G>, Fault>;

/// The guards for requests on one session.
pub(crate) struct Guards<'a> {
    pub(crate) config: &'a Config,
    pub(crate) session: &'a Session,
}

impl Guards<'_> {
    pub(crate) fn session(&self, outcome: Outcome<Arp>) -> (Answer<Arp>, DecidedBy) {
        let emergency = self.session.emergency;
        let protect = |arp: &mut Arp| if emergency { self.protect(arp) } else { None };
        self.grantable(outcome, emergency, protect, || match self.session.subscribed_arp {
            Some(arp) if !emergency => {
                // The subscribed flags stay, lest the default flow become easy to release.
                let level = self.config.reserved_levels.step_aside(arp.level.at_best(Level::ORDINARY));
                Arp { level, may_preempt: false, ..arp }
            }
            _ => self.fallback_arp(emergency),
        })
    }

    pub(crate) fn service(
        &self,
        service: &Service,
        outcome: Outcome<ServiceGrant>,
    ) -> (Answer<ServiceGrant>, DecidedBy) {
        let emergency = service.is_emergency();
        if self.session.emergency && !emergency {
            // TS 29.514 4.2.2.18
            let reason = "an emergency session carries only services with an sos URN";
            let required = Answer::reject(Rejection::UNAUTHORIZED_NON_EMERGENCY_SESSION, reason);
            return mandatory(outcome, required, Breach::NonEmergencyService);
        }
        let protect = |grant: &mut _| {
            let unsuitable = leave_unsuitable_5qis(service, grant);
            unsuitable.or(if emergency { self.protect_call(service, grant) } else { None })
        };
        let (answer, decided_by) = self.grantable(outcome, emergency, protect, || {
            let arp = self.fallback_arp(emergency);
            if emergency {
                // TS 29.514 B.5: the emergency centre needs the identities to call back.
                service.grant(|_| MediaGrant::free(arp)).disclosing_identities()
            } else {
                service.grant(|_| arp)
            }
        });
        let answer = answer.map(|mut grant| {
            grant.disclose_identities &= service.identities_requested;
            grant
        });
        (answer, decided_by)
    }

    pub(crate) fn ue_request(&self, outcome: Outcome<Arp>) -> (Answer<Arp>, DecidedBy) {
        if self.session.emergency {
            // TS 29.512 4.2.3.9.1
            let reason = "a UE may not ask for resources on an emergency session";
            let required = Answer::reject(Rejection::ERROR_TRAFFIC_MAPPING_INFO_REJECTED, reason);
            return mandatory(outcome, required, Breach::UeRequestOnEmergency);
        }
        self.grantable(outcome, false, |_| None, || self.fallback_arp(false))
    }

    /// Guards a request that the standard allows.
    fn grantable<G: Arps>(
        &self,
        outcome: Outcome<G>,
        emergency: bool,
        protect: impl FnOnce(&mut G) -> Option<Breach>,
        fallback: impl FnOnce() -> G,
    ) -> (Answer<G>, DecidedBy) {
        let mut answer = match outcome {
            Ok(answer) => answer,
            Err(fault) => {
                let reason =
                    if emergency { "fallback for an emergency" } else { "fallback for ordinary traffic" };
                return (Answer::grant(fallback(), reason), DecidedBy::Fallback(fault));
            }
        };
        let breach = match &mut answer.verdict {
            Ok(grant) => self.leave_reserved_levels(grant).or(protect(grant)),
            Err(_) if emergency && !self.config.policy_may_reject => {
                answer = Answer::grant(fallback(), "an emergency is never rejected");
                Some(Breach::EmergencyRejected)
            }
            Err(_) => None,
        };
        (answer, breach.map_or(DecidedBy::Policy, DecidedBy::Guard))
    }

    /// TS 23.501 5.16.4.9: a reserved level goes only to flows of an emergency PDU session.
    fn leave_reserved_levels(&self, grant: &mut impl Arps) -> Option<Breach> {
        let reserved = self.config.reserved_levels;
        let mut breach = None;
        for arp in grant.arps_mut().filter(|arp| !self.session.emergency && reserved.contains(arp.level)) {
            breach.get_or_insert(Breach::ReservedLevel(arp.level));
            arp.level = reserved.step_aside(arp.level);
        }
        breach
    }

    fn protect_call(&self, service: &Service, grant: &mut ServiceGrant) -> Option<Breach> {
        let mut breach = None;
        for (media, granted) in service.media.iter().zip(&mut grant.media) {
            if media.is_signalling() || matches!(media.media_type, MediaType::Audio | MediaType::Text) {
                breach = breach.or(self.protect(&mut granted.arp));
            }
        }
        // TS 29.514 4.2.2.18
        let withholds = service.identities_requested && !grant.disclose_identities;
        grant.disclose_identities = true;
        breach.or(withholds.then_some(Breach::IdentitiesWithheld))
    }

    /// For a flow that an emergency call cannot do without.
    fn protect(&self, arp: &mut Arp) -> Option<Breach> {
        let (found, floor) = (*arp, self.floor());
        arp.level = found.level.at_worst(floor);
        arp.preemptable &= self.config.allow_preemptable;
        if arp.level != found.level {
            return Some(Breach::BelowFloor { found: found.level, floor });
        }
        (*arp != found).then_some(Breach::Preemptable)
    }

    fn floor(&self) -> Level {
        let Config { floor_level, reserved_levels, .. } = *self.config;
        self.permitted(floor_level.or(reserved_levels.iter().last()).unwrap_or(Level::HIGHEST))
    }

    /// `level`, or the next that this session may have.
    fn permitted(&self, level: Level) -> Level {
        if self.session.emergency { level } else { self.config.reserved_levels.step_aside(level) }
    }

    fn fallback_arp(&self, emergency: bool) -> Arp {
        match emergency {
            true => Arp::preempting(self.permitted(self.config.fallback_level).at_worst(self.floor())),
            false => Arp::yielding(self.config.reserved_levels.step_aside(Level::ORDINARY)),
        }
    }
}

fn leave_unsuitable_5qis(service: &Service, grant: &mut ServiceGrant) -> Option<Breach> {
    let unsuitable = |(media, granted): (&Media, &mut MediaGrant)| {
        granted.five_qi.take_if(|&mut five_qi| !media.may_have_5qi(five_qi, service.is_emergency()))
    };
    service.media.iter().zip(&mut grant.media).filter_map(unsuitable).min().map(Breach::FiveQi)
}

/// Guards a request that the standard rejects, with the cause that it names.
fn mandatory<G>(outcome: Outcome<G>, required: Answer<G>, breach: Breach) -> (Answer<G>, DecidedBy) {
    let cause = |answer: &Answer<G>| answer.verdict.as_ref().err().map(|rejection| rejection.cause.clone());
    match outcome {
        Ok(answer) if cause(&answer) == cause(&required) => (answer, DecidedBy::Policy),
        Ok(_) => (required, DecidedBy::Guard(breach)),
        Err(fault) => (required, DecidedBy::Fallback(fault)),
    }
}

/// A grant, seen as the ARPs in it.
trait Arps {
    fn arps_mut(&mut self) -> impl Iterator<Item = &mut Arp>;
}

impl Arps for Arp {
    fn arps_mut(&mut self) -> impl Iterator<Item = &mut Arp> {
        std::iter::once(self)
    }
}

impl Arps for ServiceGrant {
    fn arps_mut(&mut self) -> impl Iterator<Item = &mut Arp> {
        self.media.iter_mut().map(|media| &mut media.arp)
    }
}
