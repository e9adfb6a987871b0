//! The requests that every contender decides.

use arpeggio_engine::model::{MediaType::*, *};

/// An ARP for each component, or none for the 403.
pub(crate) type Arps = Option<Vec<Arp>>;

pub(crate) type Call = (Session, Service);

/// Emergency, priority, ordinary and rejected calls, each with one to three components.
pub(crate) fn calls() -> Vec<Call> {
    let known = |session: Session| {
        let session = session.with_supi("imsi-001010000004711").with_gpsi("msisdn-12025550147");
        let session = session.with_serving_plmn(Plmn::TEST).with_tai(Tai { plmn: Plmn::TEST, tac: 0 });
        session.with_rat_type(RatType::Nr).with_subscribed_arp(Arp::yielding(Level::ORDINARY))
    };
    let (sos, ims) = (known(Session::sos()), known(Session::ims()));
    let roamer = ims.clone().with_supi("imsi-262010000000001").with_roaming(Roaming::Inbound);
    let kinds = |call: Service| {
        [
            (sos.clone(), call.clone().with_urn("sos").with_identities_requested(true)),
            (sos.clone(), call.clone().with_urn("sos.ecall.automatic")),
            (ims.clone(), call.clone().with_urn("sos.fire")),
            (sos.clone(), call.clone()),
            (ims.clone(), call.clone().with_mps_id("mps").with_res_prio(ResPrio::HIGHEST)),
            (ims.clone(), call.clone().with_mcptt_id("mcpttp")),
            (roamer.clone(), call.clone().with_mps_id("mps")),
            (ims.clone(), call),
        ]
    };
    (1..=3).flat_map(|count| kinds(Service::call([Audio, Video, Text].into_iter().take(count)))).collect()
}

pub(crate) fn arps(verdict: Verdict<ServiceGrant>) -> Arps {
    verdict.ok().map(|grant| grant.media.iter().map(|media| media.arp).collect())
}
