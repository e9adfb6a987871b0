//! Answers, from the generated types to the model's. WIT has no ranges, so they are checked here.

use arpeggio_model::*;
use arpeggio_text::one_line;

use crate::{Fault, guard::Outcome, wit};

const REASON_CHARS: usize = 200;

pub(crate) fn flow(answer: wit::FlowAnswer) -> Outcome<Arp> {
    checked(answer.verdict, answer.reason, arp)
}

pub(crate) fn service(answer: wit::ServiceAnswer, components: usize) -> Outcome<ServiceGrant> {
    checked(answer.verdict, answer.reason, |granted| {
        if granted.media.len() != components {
            return Err(Fault::MediaCount { expected: components, found: granted.media.len() });
        }
        let media = granted.media.into_iter().map(|media| {
            arp(media.arp).map(if media.free_of_charge { MediaGrant::free } else { MediaGrant::from })
        });
        let mut grant = ServiceGrant::new(media.collect::<Result<_, _>>()?);
        grant.disclose_identities = granted.disclose_identities;
        if let Some(five_qis) = answer.extensions.iter().find(|it| it.key == extension::FIVE_QIS) {
            choose_5qis(&mut grant, &five_qis.value)?;
        }
        Ok(grant)
    })
}

fn choose_5qis(grant: &mut ServiceGrant, list: &str) -> Result<(), Fault> {
    let wrong =
        || Fault::Unreadable(format!("`{}` is not a 5QI for each media component", one_line(list, 64)));
    if list.split(',').count() != grant.media.len().max(1) {
        return Err(wrong());
    }
    for (media, text) in grant.media.iter_mut().zip(list.split(',')).filter(|(_, text)| !text.is_empty()) {
        let is_plain = text.len() <= 3 && text.bytes().all(|byte| byte.is_ascii_digit());
        media.five_qi = Some(text.parse().ok().filter(|_| is_plain).ok_or_else(wrong)?);
    }
    Ok(())
}

fn checked<W, G>(
    verdict: Result<W, wit::Rejection>,
    reason: String,
    grant: impl FnOnce(W) -> Result<G, Fault>,
) -> Outcome<G> {
    let verdict = match verdict {
        Ok(granted) => Ok(grant(granted)?),
        Err(rejected) => Err(rejection(rejected)?),
    };
    // A wordy reason is no cause to overrule a sound answer.
    let is_tame = reason.len() <= REASON_CHARS && reason.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    let reason = if is_tame { reason } else { one_line(&reason, REASON_CHARS) };
    if reason.trim().is_empty() {
        return Err(Fault::NoReason);
    }
    Ok(Answer::new(verdict, reason))
}

fn arp(arp: wit::Arp) -> Result<Arp, Fault> {
    // TS 29.571 `ArpPriorityLevel`
    let level = Level::new(arp.priority_level).ok_or(Fault::Level(arp.priority_level))?;
    Ok(Arp { level, may_preempt: arp.may_preempt, preemptable: arp.preemptable })
}

fn rejection(rejected: wit::Rejection) -> Result<Rejection, Fault> {
    let allowed = |byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_');
    if !(1..=64).contains(&rejected.cause.len()) || !rejected.cause.bytes().all(allowed) {
        return Err(Fault::Cause(one_line(&rejected.cause, 64)));
    }
    let mut rejection = Rejection::from(rejected.cause);
    rejection.retry_after = rejected.retry_after;
    Ok(rejection)
}

/// Reads memory as an answer, for a fuzzer. Returns whether it is one.
pub fn is_answer(memory: &[u8], address: u32) -> bool {
    let reader = || wit::abi::Reader { memory, budget: 1024 };
    let of_service = |answer: wit::ServiceAnswer| {
        let components = answer.verdict.as_ref().map_or(0, |grant| grant.media.len());
        service(answer, components).is_ok()
    };
    reader().answer(address).is_ok_and(|answer| flow(answer).is_ok())
        | reader().answer(address).is_ok_and(of_service)
}
