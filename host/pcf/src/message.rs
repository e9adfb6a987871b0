//! Requests and replies as HTTP has them, and the routes.

use arpeggio_engine::{Flaw, model::Rejection};
use serde::Serialize;

use crate::{Callback, ProblemDetails, delivery::to_json, session::Changes, table::Receipt};

pub(crate) const SM_POLICIES: &str = "/npcf-smpolicycontrol/v1/sm-policies";
pub(crate) const APP_SESSIONS: &str = "/npcf-policyauthorization/v1/app-sessions";

/// An HTTP request.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message<'a> {
    /// Such as `POST`.
    pub method: &'a str,
    /// Without the query.
    pub path: &'a str,
    /// It may be empty.
    pub body: &'a [u8],
    /// The `Content-Type` header.
    pub content_type: Option<&'a str>,
    /// The `3gpp-Sbi-Message-Priority` header.
    pub priority: Option<&'a str>,
    /// The `3gpp-Sbi-Origination-Timestamp` header.
    pub origination_timestamp: Option<&'a str>,
    /// The `User-Agent` header.
    pub user_agent: Option<&'a str>,
    /// Where the peer reaches this PCF, for `Location`. Default: `http://127.0.0.1:7777`.
    pub api_root: &'a str,
    /// When it arrived, in seconds since 1970.
    pub time: u64,
}

/// An HTTP response, and the requests to send after it.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Reply {
    /// The status code.
    pub status: u16,
    /// Lower-case names and their values, `content-type` included.
    pub headers: Vec<(&'static str, String)>,
    /// JSON, or empty.
    pub body: Vec<u8>,
    /// Each must be sent, and its outcome given to [`Pcf::answered`](crate::Pcf::answered).
    pub callbacks: Vec<Callback>,
    /// What was wrong with an emergency request that went ahead all the same.
    pub ignored: Vec<Flaw>,
    /// The `cause` of an error.
    pub cause: Option<String>,
    /// The member or header that an error names.
    #[doc(hidden)]
    pub wrong_member: Option<String>,
    /// Whether a request that could not even be read seems to be about an emergency.
    #[doc(hidden)]
    pub refuses_emergency: bool,
    pub(crate) receipts: Vec<Receipt>,
    /// The session and the changes that the reply to an update carries.
    pub(crate) told: Option<Box<(u64, Changes)>>,
}

/// What a change leaves to do.
#[derive(Debug, Default)]
pub struct Effects {
    /// To be sent once the change is saved. One that is dropped is found by [`abandoned`](crate::Pcf::abandoned).
    pub callbacks: Vec<Callback>,
    /// One for each session that has changed. There are none without a journal.
    pub receipts: Vec<Receipt>,
}

impl Effects {
    pub(crate) fn extend(&mut self, other: Self) {
        self.callbacks.extend(other.callbacks);
        self.receipts.extend(other.receipts);
    }
}

/// A service operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Operation {
    CreateSmPolicy,
    GetSmPolicy,
    UpdateSmPolicy,
    DeleteSmPolicy,
    CreateAppSession,
    GetAppSession,
    PatchAppSession,
    DeleteAppSession,
    Subscribe,
    Unsubscribe,
    RestorePcscf,
}

impl<'a> Message<'a> {
    /// A request without headers, at time 0.
    pub fn new(method: &'a str, path: &'a str, body: &'a [u8]) -> Self {
        let api_root = "http://127.0.0.1:7777";
        Self {
            method,
            path,
            body,
            content_type: None,
            priority: None,
            origination_timestamp: None,
            user_agent: None,
            api_root,
            time: 0,
        }
    }

    /// What it asks for, if it names a resource and a method that exist.
    pub fn operation(&self) -> Option<Operation> {
        self.route().ok().map(|(operation, _)| operation)
    }

    /// The operation and the id in the path. An id that is no number becomes 0, which nothing has.
    pub(crate) fn route(&self) -> Result<(Operation, u64), Unrouted> {
        use Operation::*;
        let (is_n7, rest) = match (self.path.strip_prefix(SM_POLICIES), self.path.strip_prefix(APP_SESSIONS))
        {
            (Some(rest), _) => (true, rest),
            (_, Some(rest)) => (false, rest),
            _ => return Err(Unrouted::Path),
        };
        let mut segments = rest.strip_suffix('/').unwrap_or(rest).splitn(3, '/');
        let (Some(""), id, tail) = (segments.next(), segments.next(), segments.next()) else {
            return Err(Unrouted::Path);
        };
        let methods: &[_] = match (is_n7, id, tail) {
            (true, None, _) => &[("POST", CreateSmPolicy)],
            (true, _, None) => &[("GET", GetSmPolicy)],
            (true, _, Some("update")) => &[("POST", UpdateSmPolicy)],
            (true, _, Some("delete")) => &[("POST", DeleteSmPolicy)],
            (false, None, _) => &[("POST", CreateAppSession)],
            (false, Some("pcscf-restoration"), None) => &[("POST", RestorePcscf)],
            (false, _, None) => &[("GET", GetAppSession), ("PATCH", PatchAppSession)],
            (false, _, Some("delete")) => &[("POST", DeleteAppSession)],
            (false, _, Some("events-subscription")) => &[("PUT", Subscribe), ("DELETE", Unsubscribe)],
            _ => return Err(Unrouted::Path),
        };
        let (_, operation) =
            methods.iter().find(|(method, _)| *method == self.method).ok_or(Unrouted::Method(methods))?;
        Ok((*operation, id.and_then(|id| id.parse().ok()).unwrap_or(0)))
    }
}

pub(crate) enum Unrouted {
    Path,
    Method(&'static [(&'static str, Operation)]),
}

impl Operation {
    #[doc(hidden)]
    pub const ALL: &[Self] = &[
        Self::CreateSmPolicy,
        Self::GetSmPolicy,
        Self::UpdateSmPolicy,
        Self::DeleteSmPolicy,
        Self::CreateAppSession,
        Self::GetAppSession,
        Self::PatchAppSession,
        Self::DeleteAppSession,
        Self::Subscribe,
        Self::Unsubscribe,
        Self::RestorePcscf,
    ];

    /// A fixed name for logs and metrics, such as `n7_create`.
    pub fn name(self) -> &'static str {
        match self {
            Self::CreateSmPolicy => "n7_create",
            Self::GetSmPolicy => "n7_get",
            Self::UpdateSmPolicy => "n7_update",
            Self::DeleteSmPolicy => "n7_delete",
            Self::CreateAppSession => "n5_create",
            Self::GetAppSession => "n5_get",
            Self::PatchAppSession => "n5_patch",
            Self::DeleteAppSession => "n5_delete",
            Self::Subscribe => "n5_subscribe",
            Self::Unsubscribe => "n5_unsubscribe",
            Self::RestorePcscf => "n5_pcscf_restoration",
        }
    }
}

impl Reply {
    pub(crate) fn empty(status: u16) -> Self {
        Self { status, ..Self::default() }
    }

    pub(crate) fn json(status: u16, body: &impl Serialize) -> Self {
        Self { body: to_json(body), ..Self::empty(status) }.with("content-type", "application/json")
    }

    /// A policy's 403.
    pub(crate) fn rejected(rejection: Rejection, reason: &str) -> Self {
        let reply = Self::from(ProblemDetails::new(403, rejection.cause, reason));
        rejection
            .retry_after
            .into_iter()
            .fold(reply, |reply, seconds| reply.with("retry-after", seconds.to_string()))
    }

    pub(crate) fn causing(mut self, effects: Effects) -> Self {
        self.callbacks.extend(effects.callbacks);
        self.receipts.extend(effects.receipts);
        self
    }

    pub(crate) fn ignoring(self, ignored: Vec<Flaw>) -> Self {
        Self { ignored, ..self }
    }

    #[doc(hidden)]
    pub fn take_effects(&mut self) -> Effects {
        Effects {
            callbacks: std::mem::take(&mut self.callbacks),
            receipts: std::mem::take(&mut self.receipts),
        }
    }

    /// Adds a header.
    #[must_use]
    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// The value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| *known == name).map(|(_, value)| value.as_str())
    }
}

impl From<ProblemDetails> for Reply {
    fn from(problem: ProblemDetails) -> Self {
        let wrong_member = problem.invalid_params.first().map(|flaw| flaw.pointer.clone());
        let body = to_json(&problem);
        let reply = Self { body, cause: Some(problem.cause), wrong_member, ..Self::empty(problem.status) };
        let reply = reply.with("content-type", "application/problem+json");
        // TS 29.500 5.2.7.2 and 6.4.2
        match problem.status {
            415 => reply.with("accept-patch", "application/merge-patch+json"),
            503 => reply.with("retry-after", "1"),
            _ => reply,
        }
    }
}

impl From<Unrouted> for Reply {
    fn from(unrouted: Unrouted) -> Self {
        match unrouted {
            Unrouted::Path => {
                let detail = format!("this PCF serves {SM_POLICIES} and {APP_SESSIONS}");
                ProblemDetails::new(404, "RESOURCE_URI_STRUCTURE_NOT_FOUND", detail).into()
            }
            Unrouted::Method(allowed) => {
                let allow = allowed.iter().map(|(method, _)| *method).collect::<Vec<_>>().join(", ");
                Self::from(ProblemDetails::new(405, "", format!("this resource takes {allow}")))
                    .with("allow", allow)
            }
        }
    }
}
