//! Why the relay gives a request no answer of the NRF's.

use arpeggio_pcf::ProblemDetails;

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("the relay is for the upstream PCF alone, and this request is from another type of function")]
    OtherType,
    #[error("the relay is for the upstream PCF alone, and this client is not on the host of `upstream.uri`")]
    OtherHost,
    #[error(
        "the relay is for the upstream PCF alone, and this request names other addresses; \
        if it is the upstream's, set `upstream.uri` to the address and port that it registers"
    )]
    OtherAddress,
    #[error("the relay is for the upstream PCF alone, and this NF instance is another's")]
    OtherInstance,
    #[error("the relay passes on only a PCF's registration, discovery and subscriptions")]
    OtherOperation,
    /// A network function registers again when its update gets a 404 (TS 29.510 5.2.2.3.2).
    #[error("the relay does not have this profile; register it again")]
    UnknownProfile,
    #[error("the relay has not seen this subscription; subscribe again")]
    UnknownSubscription,
    #[error("the body is not a JSON Patch of at most 256 items")]
    NotAPatch,
    #[error("the patch does not apply to the registered profile")]
    PatchConflict,
    #[error("the NRF {}", .0.detail)]
    NoAnswer(ProblemDetails),
}

impl From<Refusal> for ProblemDetails {
    fn from(refusal: Refusal) -> Self {
        let (status, cause) = match refusal {
            Refusal::NoAnswer(problem) => return problem,
            Refusal::OtherType
            | Refusal::OtherHost
            | Refusal::OtherAddress
            | Refusal::OtherInstance
            | Refusal::OtherOperation => (403, ""),
            Refusal::UnknownProfile => (404, ""),
            Refusal::UnknownSubscription => (404, "SUBSCRIPTION_NOT_FOUND"),
            Refusal::NotAPatch => (400, "INVALID_MSG_FORMAT"),
            Refusal::PatchConflict => (409, ""),
        };
        Self::new(status, cause, refusal.to_string())
    }
}
