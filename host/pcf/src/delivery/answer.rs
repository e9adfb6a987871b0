//! What an SMF's answer to a notification means (TS 29.512 4.2.3.16 and 5.7.3), and what follows.

use arpeggio_sbi::n7::{Outcome, RuleReport};

use super::{Callback, Delivery, Round};
use crate::session::*;

/// Refusals that another try would meet again.
const PERMANENT: &[&str] =
    &["PCC_RULE_EVENT", "RULE_PERMANENT_ERROR", "POL_DEC_ERROR", "ERROR_INITIAL_PARAMETERS"];
const TEMPORARY: &[&str] = &[
    "PCC_QOS_FLOW_EVENT",
    "RULE_TEMPORARY_ERROR",
    "UE_STATUS_SUSPEND",
    "PENDING_TRANSACTION",
    "AN_GW_FAILED",
];
/// What an SMF, and nothing on the way to it, says of a session that it does not have.
const FORGOTTEN: &[&str] = &[
    "CONTEXT_NOT_FOUND",
    "RESOURCE_CONTEXT_NOT_FOUND",
    "POLICY_ASSOCIATION_NOT_FOUND",
    "SUBSCRIPTION_NOT_FOUND",
    "RESOURCE_NOT_FOUND",
    "USER_UNKNOWN",
];
/// How often in a row an answer must come to be taken as the last word, if it could be a passing one.
const CONVINCING: u32 = 8;

enum Meaning {
    /// It is carried out, but for what is reported.
    Accepted(Vec<RuleReport>),
    /// Nothing of it is carried out, and never will be.
    Refused(Vec<RuleReport>),
    /// Nothing of it is carried out, for now.
    NotNow,
    /// A refusal that names no cause that we know. A proxy's could look like this.
    Unexplained,
    /// The SMF does not have the session.
    Forgotten,
    /// A 404 without a cause. That is how Open5GS says that it has forgotten, and how a proxy may
    /// say that it has lost its way.
    NotFound,
    /// It did not reach the SMF, or the SMF was too busy to look.
    Unseen,
    /// It may or may not be carried out.
    Unknown,
}

impl Delivery<'_> {
    fn meaning(self) -> Meaning {
        let (status, body) = match self {
            Self::Failed
            | Self::Answered(408 | 500 | 502 | 504, _)
            | Self::Postponed(408 | 500 | 502 | 504, _) => {
                return Meaning::Unknown;
            }
            Self::Unsent | Self::Postponed(..) | Self::Answered(429 | 503, _) => return Meaning::Unseen,
            Self::Answered(status, body) => (status, body),
        };
        let outcome = Outcome::of(body);
        let is_foreign = outcome.is_none() && !body.is_empty();
        let Outcome { cause, rule_reports, .. } = outcome.unwrap_or_default();
        let is_among = |causes: &[&str]| cause.as_ref().is_some_and(|cause| causes.contains(&cause.as_str()));
        match status {
            // Any other body, such as a `UeCampingRep`, means success.
            200..300 => Meaning::Accepted(rule_reports.unwrap_or_default()),
            400..500 if is_among(FORGOTTEN) => Meaning::Forgotten,
            _ if is_among(TEMPORARY) => Meaning::NotNow,
            _ if is_among(PERMANENT) => Meaning::Refused(rule_reports.unwrap_or_default()),
            404 if cause.is_none() && !is_foreign => Meaning::NotFound,
            400 | 403 | 501 if !is_foreign => Meaning::Unexplained,
            500.. => Meaning::Unknown,
            _ => Meaning::Unseen,
        }
    }
}

impl Association {
    /// Returns whether anything has changed.
    pub(crate) fn smf_answered(
        &mut self,
        callback: &Callback,
        step: &Step,
        delivery: Delivery,
        round: &Round,
    ) -> bool {
        let (meaning, none) = (delivery.meaning(), Changes::default());
        let sent = if let Step::Update(changes) = step { changes } else { &none };
        let (smf, emergency) = (&mut self.outbox.smf, callback.emergency);
        if smf.lane.turn == Some(callback.turn) {
            smf.rest(sent, round);
        }
        let Some(pending) = smf.pending.as_deref_mut() else { return false };
        if smf.lane.turn != Some(callback.turn) {
            // It was taken over or undone, and may have arrived after its successors.
            let may_have_arrived = matches!(meaning, Meaning::Accepted(_) | Meaning::Unknown);
            if may_have_arrived {
                pending.doubt(sent, round.capacity());
            }
            return may_have_arrived;
        }
        (smf.lane.turn, pending.sent) = (None, None);
        pending.not_found = if matches!(meaning, Meaning::NotFound) { pending.not_found + 1 } else { 0 };

        let envelope = Envelope { priority: callback.priority, emergency, ..Envelope::at(round.seconds()) };
        let has_rules = sent.provided().chain(sent.withdrawn()).next().is_some();
        let refusals =
            if has_rules { pending.refusals(sent) } else { smf.lane.retry.map_or(0, |it| it.tries) };
        // An emergency's rules are never given up on a doubt. Anything else gives way in the end.
        let persists = emergency && sent.provided().next().is_some() || refusals < CONVINCING;
        let meaning = match meaning {
            Meaning::NotFound if emergency && pending.not_found < CONVINCING => Meaning::Unseen,
            Meaning::Unexplained if emergency && persists => Meaning::NotNow,
            Meaning::NotNow if !persists => Meaning::Unexplained,
            meaning => meaning,
        };
        match meaning {
            // It will never delete the session, so we do.
            Meaning::Forgotten | Meaning::NotFound => self.end(&envelope),
            // Other steps need not wait, and one of them may free what this one lacks.
            Meaning::NotNow if has_rules => {
                smf.lane.retry = None;
                pending.defer(sent, round.now.saturating_add(pause(callback.turn, refusals, emergency)));
            }
            Meaning::NotNow | Meaning::Unseen => {
                smf.lane.back_off(callback.turn, round.now, delivery.retry_after());
            }
            Meaning::Unknown => {
                pending.doubt(sent, round.capacity());
                smf.lane.back_off(callback.turn, round.now, delivery.retry_after());
            }
            Meaning::Accepted(reports) => {
                smf.was_heard(step);
                self.heard = round.seconds();
                self.take_reports(sent, (&reports, News::default()), &envelope, round);
            }
            Meaning::Refused(reports) => {
                smf.was_heard(step);
                self.take_refusal(sent, &reports, &envelope, round);
            }
            Meaning::Unexplained => {
                smf.was_heard(step);
                self.take_refusal(sent, &[], &envelope, round);
            }
        }
        true
    }
}
