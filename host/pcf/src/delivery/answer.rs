//! What an SMF's answer to a notification means (TS 29.512 4.2.3.16 and 5.7.3), and what follows.

use arpeggio_sbi::n7::{Outcome, RuleReport};

use super::{Callback, Delivery, Round, reports::is_handed_over};
use crate::session::*;

/// The causes of refusals that another try would meet again.
const PERMANENT: &[&str] =
    &["PCC_RULE_EVENT", "RULE_PERMANENT_ERROR", "POL_DEC_ERROR", "ERROR_INITIAL_PARAMETERS"];
/// The causes of refusals that may pass (TS 29.512 5.7.3).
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
    NotNow(Vec<RuleReport>),
    /// A refusal that names no cause that we know. A proxy's could look like this.
    Unexplained(Vec<RuleReport>),
    /// A 400 without a body. That is how free5GC says that it has forgotten, and how another SMF
    /// may refuse a rule.
    BadRequest,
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
            _ if self.may_have_arrived() => return Meaning::Unknown,
            Self::Answered(status, body) if !matches!(status, 429 | 503) => (status, body),
            _ => return Meaning::Unseen,
        };
        let outcome = Outcome::of(body);
        let is_foreign = outcome.is_none() && !body.is_empty();
        let Outcome { cause, rule_reports, .. } = outcome.unwrap_or_default();
        let is_among = |causes: &[&str]| cause.as_ref().is_some_and(|cause| causes.contains(&cause.as_str()));
        let reports = rule_reports.unwrap_or_default();
        match status {
            // Any other body, such as a `UeCampingRep`, means success.
            200..300 => Meaning::Accepted(reports),
            400..500 if is_among(FORGOTTEN) => Meaning::Forgotten,
            _ if is_among(TEMPORARY) => Meaning::NotNow(reports),
            _ if is_among(PERMANENT) => Meaning::Refused(reports),
            404 if cause.is_none() && !is_foreign => Meaning::NotFound,
            400 if body.is_empty() => Meaning::BadRequest,
            400 | 403 | 501 if !is_foreign => Meaning::Unexplained(reports),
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
        if smf.queue.turn == Some(callback.turn) {
            smf.rest(sent, round);
        }
        let Some(pending) = smf.pending.as_deref_mut() else { return false };
        if smf.queue.turn != Some(callback.turn) {
            // It was taken over or undone, and may have arrived after its successors.
            let may_have_arrived = matches!(meaning, Meaning::Accepted(_) | Meaning::Unknown);
            if may_have_arrived {
                pending.doubt(sent, round.capacity());
            }
            return may_have_arrived;
        }
        smf.queue.turn = None;
        pending.sent = None;
        let may_have_forgotten = matches!(meaning, Meaning::NotFound | Meaning::BadRequest);
        pending.not_found = if may_have_forgotten { pending.not_found + 1 } else { 0 };
        let is_convincing = !emergency || pending.not_found >= CONVINCING;

        let request_context =
            RequestContext { priority: callback.priority, emergency, ..RequestContext::at(round.seconds()) };
        let has_rules = sent.provided().chain(sent.withdrawn()).next().is_some();
        let refusals =
            if has_rules { pending.refusals(sent) } else { smf.queue.retry.map_or(0, |it| it.tries) };
        // An emergency's rules are never given up on a doubt. Anything else gives way in the end.
        let persists = emergency && sent.provided().next().is_some() || refusals < CONVINCING;
        let mut asks_again = false;
        let meaning = match meaning {
            // A question holds nothing that an SMF could refuse.
            Meaning::BadRequest if matches!(step, Step::Question) => Meaning::NotFound,
            Meaning::BadRequest => {
                asks_again = true;
                Meaning::Unexplained(Vec::new())
            }
            meaning => meaning,
        };
        // The reports on the rules say more than the cause of the whole (TS 29.512 4.2.3.16).
        let meaning = match meaning {
            Meaning::NotFound if !is_convincing => Meaning::Unseen,
            Meaning::NotNow(reports) | Meaning::Unexplained(reports) if is_handed_over(&reports) => {
                Meaning::Refused(reports)
            }
            Meaning::Refused(reports) if self.may_yet_get_essential_rule(&reports) => {
                Meaning::NotNow(reports)
            }
            Meaning::Unexplained(reports) if emergency && persists => Meaning::NotNow(reports),
            Meaning::NotNow(reports) if !persists => Meaning::Unexplained(reports),
            meaning => meaning,
        };

        let smf = &mut self.outbox.smf;
        match meaning {
            // It will never delete the session, so we do.
            Meaning::Forgotten | Meaning::NotFound => self.end(&request_context),
            // Other steps need not wait, and one of them may free what this one lacks.
            Meaning::NotNow(reports) if has_rules => {
                smf.queue.retry = None;
                let pause = pause(callback.turn, refusals, emergency);
                self.take_postponement(sent, &reports, pause, &request_context, round);
            }
            Meaning::NotNow(_) | Meaning::Unseen | Meaning::BadRequest => {
                smf.queue.back_off(callback.turn, round.now, delivery.retry_after());
            }
            Meaning::Unknown => {
                smf.doubt(sent, round);
                smf.queue.back_off(callback.turn, round.now, delivery.retry_after());
            }
            Meaning::Accepted(reports) => {
                self.smf_has_session(step);
                self.heard = round.seconds();
                self.take_reports(sent, (&reports, News::default()), &request_context, round);
            }
            Meaning::Refused(reports) | Meaning::Unexplained(reports) => {
                if asks_again {
                    smf.was_heard(step);
                } else {
                    self.smf_has_session(step);
                }
                self.take_refusal(sent, &reports, &request_context, round);
            }
        }
        if asks_again {
            self.outbox.smf.question();
        }
        true
    }

    /// The SMF has had its last word on `step`, in a way that shows that it has the session.
    fn smf_has_session(&mut self, step: &Step) {
        self.outbox.smf.was_heard(step);
        if !self.outbox.smf.is_questioned() {
            self.settle_guesses();
        }
    }
}
