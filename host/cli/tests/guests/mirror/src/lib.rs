//! Answers as the standard does, with a hash of everything that it was told as the reason.

use std::fmt::Debug;

use arpeggio_policy::*;

#[derive(serde::Deserialize)]
struct Mirror;

fn reflect<G>(answer: Answer<G>, facts: impl Debug, context: &Context) -> Answer<G> {
    let seen = format!("{:?}", (facts, context.arrival, context.reserved, context.is_on("disaster")));
    let hash = seen.bytes().fold(0u64, |hash, byte| hash.wrapping_mul(131).wrapping_add(byte.into()));
    Answer::new(answer.verdict, hash.to_string())
}

impl Policy for Mirror {
    const SWITCHES: &'static [&'static str] = &["disaster"];

    fn session(&self, session: &Session, context: &Context) -> Answer<Arp> {
        reflect(standard::session(session, context), session, context)
    }

    fn service(&self, session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
        let mut answer = standard::service(session, service, context);
        for (media, grant) in service.media.iter().zip(answer.verdict.iter_mut().flat_map(|it| &mut it.media))
        {
            grant.five_qi = (media.media_type == MediaType::Video && !media.is_signalling()).then_some(67);
        }
        reflect(answer, (session, service), context)
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, context: &Context) -> Answer<Arp> {
        reflect(standard::ue_request(session, request, context), (session, request), context)
    }
}

export_policy!(Mirror);
