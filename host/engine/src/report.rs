use arpeggio_model::{Arp, Grant, Question, Request};
use arpeggio_sbi::{common::ProblemDetails, n5::UeIdentityInfo};
use serde::Serialize;

use crate::{Decision, PolicyInfo};

/// A decision in 3GPP's terms. It serialises as what `arpeggio decide --json` prints.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report<'a> {
    status: u16,
    decided_by: &'static str,
    reason: &'a str,
    policy: &'a PolicyInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    arp: Option<Arp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    media: Option<Vec<MediaReport>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ue_ids: Option<[UeIdentityInfo; 1]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<ProblemDetails>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<FaultReport>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
struct MediaReport {
    med_comp_n: u32,
    free_of_charge: bool,
    arp: Arp,
    #[serde(rename = "5qi", skip_serializing_if = "Option::is_none")]
    five_qi: Option<u8>,
}

#[derive(Clone, Debug, Serialize)]
struct FaultReport {
    kind: &'static str,
    message: String,
}

impl<'a> Report<'a> {
    /// Reports the decision that `request` got.
    pub fn new(request: &Request, decision: &'a Decision<Grant>) -> Self {
        let creates = !request.arrival.established && !matches!(request.question, Question::UeRequest(_));
        let fault = decision.decided_by.problem_kind().zip(decision.decided_by.problem());
        let mut report = Self {
            status: if creates { 201 } else { 200 },
            decided_by: decision.decided_by.name(),
            reason: &decision.reason,
            policy: &decision.policy,
            arp: None,
            media: None,
            ue_ids: None,
            problem: None,
            retry_after: None,
            fault: fault.map(|(kind, message)| FaultReport { kind, message }),
        };
        match (&decision.verdict, &request.question) {
            (Ok(Grant::Service(grant)), Question::Service(service)) => {
                let media = service.media.iter().zip(&grant.media).map(|(media, grant)| MediaReport {
                    med_comp_n: media.number,
                    free_of_charge: grant.free_of_charge,
                    arp: grant.arp,
                    five_qi: grant.five_qi,
                });
                report.media = Some(media.collect());
                report.ue_ids = UeIdentityInfo::of(&request.session)
                    .filter(|_| grant.disclose_identities)
                    .map(|ids| [ids]);
            }
            (Ok(grant), _) => report.arp = grant.arps().pop(),
            (Err(rejection), _) => {
                report.status = 403;
                report.problem =
                    Some(ProblemDetails::new(403, rejection.cause.as_ref(), decision.reason.as_ref()));
                report.retry_after = rejection.retry_after;
            }
        }
        report
    }

    /// The HTTP status that a PCF would answer with.
    pub fn status(&self) -> u16 {
        self.status
    }
}
