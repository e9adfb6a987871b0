//! For the tools that look inside a policy. It may change in any release.

use arpeggio_model::{Answer, Arp, Grant, Level, Question, Request, ServiceGrant, Verdict};

use crate::{Config, DecidedBy, Fault, guard::Guards};
pub use crate::{
    sandbox::{Core, Entry},
    wit::lift::is_answer,
};

/// What the guards make of a policy's verdict, or of its fault. The grant is of the request's kind.
pub fn guarded(
    config: &Config,
    request: &Request,
    outcome: Result<Verdict<Grant>, Fault>,
) -> (Verdict<Grant>, DecidedBy) {
    let (guards, answer) =
        (Guards { config, session: &request.session }, outcome.map(|it| Answer::new(it, "")));
    if let Question::Service(service) = &request.question {
        let grant =
            |grant| if let Grant::Service(grant) = grant { grant } else { ServiceGrant::new(Vec::new()) };
        let (answer, by) = guards.service(service, answer.map(|answer| answer.map(grant)));
        return (answer.verdict.map(Grant::Service), by);
    }
    let arp = |grant: Grant| grant.arps().pop().unwrap_or(Arp::yielding(Level::LOWEST));
    let answer = answer.map(|answer| answer.map(arp));
    let (answer, by) = if request.question == Question::Session {
        guards.session(answer)
    } else {
        guards.ue_request(answer)
    };
    (answer.verdict.map(Grant::Flow), by)
}
