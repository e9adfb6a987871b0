//! What a row of a table says about a decision.

use std::fmt;

use arpeggio_engine::{Decision, model::*};
use serde::Serialize;

/// Of a call, it is about the first flow. The reason is left out, lest its wording split rows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arp: Option<Arp>,
    /// The ARP is the subscribed one, whatever that is.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    as_subscribed: bool,
    free_of_charge: bool,
    #[serde(rename = "5qi", skip_serializing_if = "Option::is_none")]
    five_qi: Option<u8>,
    identities: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rejected: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<&'static str>,
}

impl Outcome {
    pub fn of(request: &Request, decision: &Decision<Grant>) -> Self {
        let outcome = Self { fault: decision.decided_by.problem_kind(), ..Self::default() };
        match &decision.verdict {
            Err(rejection) => Self {
                rejected: Some(rejection.cause.to_string()),
                retry_after: rejection.retry_after,
                ..outcome
            },
            Ok(Grant::Service(grant)) => Self {
                arp: grant.media.first().map(|media| media.arp),
                free_of_charge: grant.media.first().is_some_and(|media| media.free_of_charge),
                five_qi: grant.media.first().and_then(|media| media.five_qi),
                identities: grant.disclose_identities,
                ..outcome
            },
            Ok(grant) => match grant.arps().pop() {
                arp if request.question == Question::Session && arp == request.session.subscribed_arp => {
                    Self { as_subscribed: true, ..outcome }
                }
                arp => Self { arp, ..outcome },
            },
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words = vec![match (&self.rejected, self.arp) {
            (Some(cause), _) => format!("403 {cause}"),
            (_, Some(arp)) => format!("ARP {}", arp.level),
            _ => if self.as_subscribed { "as subscribed" } else { "granted" }.into(),
        }];
        let flags = [
            (self.arp.is_some_and(|arp| arp.may_preempt), "pre-empts"),
            (self.arp.is_some_and(|arp| !arp.preemptable), "protected"),
            (self.free_of_charge, "free"),
            (self.identities, "identities"),
        ];
        words.extend(flags.iter().filter(|(holds, _)| *holds).map(|(_, word)| (*word).into()));
        words.extend(self.five_qi.map(|five_qi| format!("5QI {five_qi}")));
        words.extend(self.retry_after.map(|seconds| format!("retry after {seconds} s")));
        words.extend(self.fault.map(|kind| format!("FAULT ({kind})")));
        f.write_str(&words.join(", "))
    }
}
