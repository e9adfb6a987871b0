//! The answers that 3GPP requires, and modest ones where it leaves the choice to the operator.
//!
//! They are the defaults of [`Policy`](crate::Policy). Call them for whatever your own rules do
//! not cover.

use crate::{
    Answer, Arp, Context, Level, MediaGrant, Rejection, Roaming, Service, ServiceGrant, Session, UeRequest,
};

/// An emergency session gets the best reserved level. Any other keeps its subscribed ARP, except
/// that no level is a reserved one and a roamer's is 9 at best.
pub fn session(session: &Session, context: &Context) -> Answer<Arp> {
    if session.emergency {
        // TS 29.512 4.2.2.9
        return Answer::grant(emergency_arp(session, context), "emergency session");
    }
    let Some(subscribed) = session.subscribed_arp else {
        return Answer::grant(ordinary_arp(context), "session without a subscribed ARP");
    };
    let (level, reason) = if session.roaming != Roaming::Home && subscribed.level.outranks(Level::ORDINARY) {
        // TS 23.501 5.7.2.2: levels 1 to 8 are the serving network's to give.
        (Level::ORDINARY, "subscribed ARP, lowered for a roamer")
    } else if context.reserved.contains(subscribed.level) {
        // TS 23.501 5.16.4.9
        (subscribed.level, "subscribed ARP, moved off a reserved level")
    } else {
        (subscribed.level, "subscribed ARP")
    };
    Answer::grant(subscribed.with_level(context.reserved.step_aside(level)), reason)
}

/// An emergency service is granted free of charge, with the identities if they are requested.
/// Any other is rejected on an emergency session, and gets level 9 elsewhere.
pub fn service(session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
    if service.is_emergency() {
        // TS 29.514 4.2.2.18 and B.5
        let grant = service.grant(|_| MediaGrant::free(emergency_arp(session, context)));
        Answer::grant(grant.disclosing_identities(), "emergency service")
    } else if session.emergency {
        // TS 29.514 4.2.2.18
        let reason = "an emergency session carries only services with an sos URN";
        Answer::reject(Rejection::UNAUTHORIZED_NON_EMERGENCY_SESSION, reason)
    } else {
        Answer::grant(service.grant(|_| ordinary_arp(context)), "ordinary service")
    }
}

/// Rejected on an emergency session, and granted level 9 elsewhere.
pub fn ue_request(session: &Session, _request: &UeRequest, context: &Context) -> Answer<Arp> {
    if session.emergency {
        // TS 29.512 4.2.3.9.1
        let reason = "a UE may not ask for resources on an emergency session";
        Answer::reject(Rejection::ERROR_TRAFFIC_MAPPING_INFO_REJECTED, reason)
    } else {
        Answer::grant(ordinary_arp(context), "UE-initiated request")
    }
}

fn emergency_arp(session: &Session, context: &Context) -> Arp {
    let level = context.reserved.iter().next().unwrap_or(Level::HIGHEST);
    // TS 23.501 5.16.4.9: even an emergency call has a reserved level only on an emergency session.
    Arp::preempting(if session.emergency { level } else { context.reserved.step_aside(level) })
}

fn ordinary_arp(context: &Context) -> Arp {
    Arp::yielding(context.reserved.step_aside(Level::ORDINARY))
}
