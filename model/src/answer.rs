//! What a policy answers.

use std::borrow::Cow;

use crate::Arp;

/// A verdict and the reason for it. `G` is what a grant consists of.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer<G> {
    /// Granted or rejected.
    pub verdict: Verdict<G>,
    /// Names the rule that decided. It is logged, and sent to the peer with a rejection, so keep
    /// identities out of it.
    pub reason: Cow<'static, str>,
}

/// A grant, or a 403.
pub type Verdict<G> = Result<G, Rejection>;

/// A 403.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Rejection {
    /// The `cause` of the problem details: 1 to 64 capital letters, digits and `_`.
    pub cause: Cow<'static, str>,
    /// Seconds for a `Retry-After` header.
    pub retry_after: Option<u32>,
}

/// What a service gets. [`Service::grant`](crate::Service::grant) makes one of the right length.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ServiceGrant {
    /// One for each of the service's media components, in the same order.
    pub media: Vec<MediaGrant>,
    /// Return the SUPI, GPSI and PEI, if they were requested.
    pub disclose_identities: bool,
}

/// What one media component gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct MediaGrant {
    /// The ARP of its PCC rule.
    pub arp: Arp,
    /// Its traffic is not charged.
    pub free_of_charge: bool,
    /// A standardised 5QI for its rule. With none, the PCF chooses by the kind of media.
    pub five_qi: Option<u8>,
}

/// The grant for any [`Question`](crate::Question).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Grant {
    /// For a session or a UE request.
    Flow(Arp),
    /// For a service.
    Service(ServiceGrant),
}

impl<G> Answer<G> {
    /// Grants the request.
    pub fn grant(grant: G, reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Ok(grant), reason)
    }

    /// Rejects the request with a 403.
    pub fn reject(rejection: Rejection, reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Err(rejection), reason)
    }

    /// Either of the two.
    pub fn new(verdict: Verdict<G>, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { verdict, reason: reason.into() }
    }

    /// Changes the grant, and leaves a rejection as it is.
    pub fn map<H>(self, change: impl FnOnce(G) -> H) -> Answer<H> {
        Answer { verdict: self.verdict.map(change), reason: self.reason }
    }
}

impl Rejection {
    /// Mandatory for a service that is no emergency, on an emergency session (TS 29.514 4.2.2.18).
    pub const UNAUTHORIZED_NON_EMERGENCY_SESSION: Self = Self::new("UNAUTHORIZED_NON_EMERGENCY_SESSION");
    /// Refuses a UE request. Mandatory on an emergency session (TS 29.512 4.2.3.9.1).
    pub const ERROR_TRAFFIC_MAPPING_INFO_REJECTED: Self = Self::new("ERROR_TRAFFIC_MAPPING_INFO_REJECTED");
    /// Refuses a session (TS 29.512 5.7.3). The SMF may go on with its local policy.
    pub const POLICY_CONTEXT_DENIED: Self = Self::new("POLICY_CONTEXT_DENIED");
    /// Refuses a service (TS 29.514 5.7.3).
    pub const REQUESTED_SERVICE_NOT_AUTHORIZED: Self = Self::new("REQUESTED_SERVICE_NOT_AUTHORIZED");

    /// A rejection with any cause.
    pub const fn new(cause: &'static str) -> Self {
        Self { cause: Cow::Borrowed(cause), retry_after: None }
    }

    /// Refuses a service for this many seconds (TS 29.514 5.7.3).
    pub fn temporarily(seconds: u32) -> Self {
        Self::new("REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED").with_retry_after(seconds)
    }

    setters! {
        with_retry_after: retry_after = u32,
    }
}

impl From<String> for Rejection {
    fn from(cause: String) -> Self {
        Self { cause: cause.into(), retry_after: None }
    }
}

impl ServiceGrant {
    /// These grants, with no identities disclosed.
    pub const fn new(media: Vec<MediaGrant>) -> Self {
        Self { media, disclose_identities: false }
    }

    /// Also discloses the identities, if they were requested.
    #[must_use]
    pub fn disclosing_identities(self) -> Self {
        Self { disclose_identities: true, ..self }
    }
}

impl MediaGrant {
    /// This ARP, free of charge.
    pub const fn free(arp: Arp) -> Self {
        Self { arp, free_of_charge: true, five_qi: None }
    }

    setters! {
        with_5qi: five_qi = u8,
    }
}

/// Charged as usual.
impl From<Arp> for MediaGrant {
    fn from(arp: Arp) -> Self {
        Self { arp, free_of_charge: false, five_qi: None }
    }
}

/// In a few words, such as `ARP 1, may pre-empt, cannot be pre-empted, free; identities`.
impl std::fmt::Display for Grant {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let grant = match self {
            Self::Flow(arp) => return arp.fmt(f),
            Self::Service(grant) => grant,
        };
        let flow = |media: &MediaGrant| {
            let five_qi = media.five_qi.map(|five_qi| format!(", 5QI {five_qi}")).unwrap_or_default();
            format!("{}{}{five_qi}", media.arp, if media.free_of_charge { ", free" } else { "" })
        };
        let mut parts: Vec<String> = grant.media.iter().map(flow).collect();
        parts.extend(grant.disclose_identities.then(|| "identities".into()));
        f.write_str(&if parts.is_empty() { "granted".into() } else { parts.join("; ") })
    }
}

impl std::fmt::Display for Rejection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "403 {}", self.cause)?;
        self.retry_after.map_or(Ok(()), |seconds| write!(f, ", retry after {seconds} s"))
    }
}

impl Grant {
    /// Every ARP in the grant.
    pub fn arps(&self) -> Vec<Arp> {
        match self {
            Self::Flow(arp) => vec![*arp],
            Self::Service(grant) => grant.media.iter().map(|media| media.arp).collect(),
        }
    }
}
