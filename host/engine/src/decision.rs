use std::{borrow::Cow, sync::Arc};

use arpeggio_model::{Level, Switches, Verdict};

use crate::PolicyInfo;

/// A verdict that obeys every guard. `G` is what a grant consists of.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision<G> {
    /// What to do.
    pub verdict: Verdict<G>,
    /// The rule that decided, in one line.
    pub reason: Cow<'static, str>,
    /// Who decided, and why if it was not the policy.
    pub decided_by: DecidedBy,
    /// The policy that was asked.
    pub policy: Arc<PolicyInfo>,
    /// The switches that were on.
    pub switches: Switches,
    /// How much of [`Limits::fuel`](crate::Limits::fuel) it used.
    pub fuel: u64,
}

/// Who made a decision.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DecidedBy {
    /// The policy.
    Policy,
    /// A guard, which corrected the policy's answer.
    Guard(Breach),
    /// The fallback, because the policy gave no usable answer.
    Fallback(Fault),
}

/// A rule that a policy's answer broke.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Breach {
    /// TS 29.514 4.2.2.18.
    #[error(
        "the policy did not answer 403 UNAUTHORIZED_NON_EMERGENCY_SESSION, as TS 29.514 4.2.2.18 requires"
    )]
    NonEmergencyService,
    /// TS 29.512 4.2.3.9.1.
    #[error(
        "the policy did not answer 403 ERROR_TRAFFIC_MAPPING_INFO_REJECTED, as TS 29.512 4.2.3.9.1 requires"
    )]
    UeRequestOnEmergency,
    /// TS 23.501 5.16.4.9.
    #[error("the policy gave level {0}, which is reserved for emergency sessions (TS 23.501 5.16.4.9)")]
    ReservedLevel(Level),
    /// Allowed only with [`Config::policy_may_reject`](crate::Config::policy_may_reject).
    #[error("the policy rejected an emergency, which it may not unless `policy_may_reject` is set")]
    EmergencyRejected,
    /// See [`Config::floor_level`](crate::Config::floor_level).
    #[error(
        "the policy gave an emergency level {found}, but `emergency.floor_level` asks for {floor} or better"
    )]
    BelowFloor {
        /// What the policy gave.
        found: Level,
        /// What the flow has instead.
        floor: Level,
    },
    /// Allowed only with [`Config::allow_preemptable`](crate::Config::allow_preemptable).
    #[error("the policy made an emergency pre-emptable, which it may not unless `allow_preemptable` is set")]
    Preemptable,
    /// TS 29.514 4.2.2.18.
    #[error(
        "the policy kept back an emergency caller's identities, which TS 29.514 4.2.2.18 gives on request"
    )]
    IdentitiesWithheld,
    /// TS 23.501 5.7.4.
    #[error("the policy gave 5QI {0}, which is not standardised or does not suit an emergency call's media")]
    FiveQi(u8),
}

/// Why a policy gave no usable answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// It panicked or aborted.
    #[error("the policy panicked; `arpeggio test` shows where, for a case with the same request")]
    Panic,
    /// It spent all its fuel.
    #[error("the policy ran out of fuel; look for an endless loop")]
    Fuel,
    /// It overflowed its stack.
    #[error("the policy overflowed its stack; look for deep recursion")]
    Stack,
    /// It reached outside its memory, which is also how a Rust policy's own stack overflows.
    #[error(
        "the policy overflowed its stack or reached outside its memory; look for deep recursion or large locals"
    )]
    OutOfBounds,
    /// It asked for more memory than it may have.
    #[error("the policy asked for more memory than its limit")]
    Memory,
    /// Any other trap.
    #[error("the policy trapped: {0}")]
    Trap(String),
    /// Its answer was too large, or not a value of the answer's type.
    #[error("the policy's answer is too large or unreadable: {0}")]
    Unreadable(String),
    /// It gave a level outside 1 to 15 (TS 29.571).
    #[error("the policy gave level {0}, but an ARP level is 1 to 15")]
    Level(u8),
    /// It did not give exactly one ARP for each media component.
    #[error("the policy gave {found} ARPs for {expected} media components")]
    MediaCount {
        /// The number of components.
        expected: usize,
        /// The number of ARPs.
        found: usize,
    },
    /// Its rejection has a cause that cannot be sent.
    #[error("the policy gave the cause `{0}`, but a cause is 1 to 64 capital letters, digits and `_`")]
    Cause(String),
    /// Its answer has no reason.
    #[error("the policy gave no reason; name the rule that decided")]
    NoReason,
    /// The host could not make an instance of it.
    #[error("the policy could not be started: {0}")]
    Start(String),
}

impl<G> Decision<G> {
    /// Changes the grant, and leaves the rest as it is.
    pub fn map<H>(self, change: impl FnOnce(G) -> H) -> Decision<H> {
        let Self { verdict, reason, decided_by, policy, switches, fuel } = self;
        Decision { verdict: verdict.map(change), reason, decided_by, policy, switches, fuel }
    }
}

impl DecidedBy {
    /// Every word that [`DecidedBy::problem_kind`] can give.
    pub const PROBLEM_KINDS: &[&str] = &[
        "mandatory-rejection",
        "reserved-level",
        "emergency-rejected",
        "trap",
        "fuel",
        "stack",
        "memory",
        "start",
        "malformed-answer",
        "emergency-floor",
        "emergency-preemptable",
        "identities-withheld",
        "unsuitable-5qi",
    ];

    /// Whether this is cause to refuse a policy, or to roll it back.
    ///
    /// A policy that only asks too little for an emergency is corrected and kept, since it was
    /// sound under release 1.
    pub fn disqualifies(&self) -> bool {
        use Breach::{BelowFloor, IdentitiesWithheld, Preemptable};
        !matches!(self, Self::Policy | Self::Guard(BelowFloor { .. } | Preemptable | IdentitiesWithheld))
    }

    /// `policy`, `guard` or `fallback`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Policy => "policy",
            Self::Guard(_) => "guard",
            Self::Fallback(_) => "fallback",
        }
    }

    /// What the policy did wrong, in one line.
    pub fn problem(&self) -> Option<String> {
        match self {
            Self::Policy => None,
            Self::Guard(breach) => Some(breach.to_string()),
            Self::Fallback(fault) => Some(fault.to_string()),
        }
    }

    /// What the policy did wrong, as a fixed word for JSON and metric labels.
    pub fn problem_kind(&self) -> Option<&'static str> {
        Some(match self {
            Self::Policy => return None,
            Self::Guard(Breach::NonEmergencyService | Breach::UeRequestOnEmergency) => "mandatory-rejection",
            Self::Guard(Breach::ReservedLevel(_)) => "reserved-level",
            Self::Guard(Breach::EmergencyRejected) => "emergency-rejected",
            Self::Guard(Breach::BelowFloor { .. }) => "emergency-floor",
            Self::Guard(Breach::Preemptable) => "emergency-preemptable",
            Self::Guard(Breach::IdentitiesWithheld) => "identities-withheld",
            Self::Guard(Breach::FiveQi(_)) => "unsuitable-5qi",
            Self::Fallback(Fault::Panic | Fault::OutOfBounds | Fault::Trap(_)) => "trap",
            Self::Fallback(Fault::Fuel) => "fuel",
            Self::Fallback(Fault::Stack) => "stack",
            Self::Fallback(Fault::Memory) => "memory",
            Self::Fallback(Fault::Start(_)) => "start",
            Self::Fallback(
                Fault::Unreadable(_)
                | Fault::Level(_)
                | Fault::MediaCount { .. }
                | Fault::Cause(_)
                | Fault::NoReason,
            ) => "malformed-answer",
        })
    }
}
