//! Seeded generators of requests.

use arpeggio_engine::model::*;
use proptest::{
    collection::vec,
    option,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed, TestCaseResult, TestRunner},
};

#[track_caller]
pub(crate) fn for_any<S: Strategy>(cases: u32, values: S, test: impl Fn(S::Value) -> TestCaseResult) {
    let config =
        Config { cases, rng_seed: RngSeed::Fixed(112), failure_persistence: None, ..Config::default() };
    if let Err(failure) = TestRunner::new(config).run(&values, test) {
        panic!("{failure}");
    }
}

fn one_of<T>(texts: &'static [&str]) -> impl Strategy<Value = T> + use<T>
where
    T: std::str::FromStr<Err: std::fmt::Debug> + std::fmt::Debug,
{
    select(texts).prop_map(|text| text.parse().unwrap())
}

fn arp() -> impl Strategy<Value = Arp> {
    any::<(bool, bool)>().prop_flat_map(|(may_preempt, preemptable)| {
        (1..=15u8).prop_map(move |level| Arp { level: Level::new(level).unwrap(), may_preempt, preemptable })
    })
}

fn bit_rates() -> impl Strategy<Value = BitRates> {
    any::<(Option<u64>, Option<u64>)>().prop_map(|(uplink, downlink)| BitRates { uplink, downlink })
}

fn res_prio() -> impl Strategy<Value = Option<ResPrio>> {
    option::of((1..=16u8).prop_map(|priority| ResPrio::new(priority).unwrap()))
}

prop_compose! {
    fn session()(
        emergency in any::<bool>(),
        slice in one_of(&["1", "2-0a0b0c"]),
        supi in option::of(one_of(&["imsi-001010000004711", "imsi-001019990000001", "imsi-001020000000001", "nai-é"])),
        (gpsi, pei) in (option::of("msisdn-[0-9]{5}"), option::of("imei-[0-9]{5}")),
        serving_plmn in option::of(one_of(&["001-01", "001-02", "001-001"])),
        roaming in select(&[Roaming::Home, Roaming::Inbound, Roaming::Outbound]),
        access_type in option::of(select(&[AccessType::ThreeGpp, AccessType::NonThreeGpp])),
        rat_type in option::of(one_of(&["NR", "EUTRA", "WLAN", "NR_LEO"])),
        tai in option::of(one_of(&["001-01-00002a", "001-02-ffffff"])),
        cell in option::of(one_of(&["001-01-fffffffff"])),
        (five_qi, arp) in (any::<Option<u8>>(), option::of(arp())),
    ) -> Session {
        let mut session = if emergency { Session::sos() } else { Session::ims() };
        (session.slice, session.supi, session.gpsi, session.pei) = (slice, supi, gpsi, pei);
        (session.serving_plmn, session.roaming, session.tai, session.cell) = (serving_plmn, roaming, tai, cell);
        (session.access_type, session.rat_type) = (access_type, rat_type);
        (session.subscribed_5qi, session.subscribed_arp) = (five_qi, arp);
        session
    }
}

prop_compose! {
    fn media()(
        media_type in one_of::<MediaType>(&["AUDIO", "VIDEO", "DATA", "APPLICATION", "CONTROL", "TEXT", "MESSAGE", "X"]),
        usage in one_of::<FlowUsage>(&["NO_INFO", "RTCP", "AF_SIGNALLING", "X"]),
        (number, max, min, res_prio) in (any::<u32>(), bit_rates(), bit_rates(), res_prio()),
        flags in any::<(Option<bool>, Option<bool>)>(),
    ) -> Media {
        let mut media = Media::from(media_type).with_usage(usage).with_max_bit_rates(max).with_min_bit_rates(min);
        (media.number, media.res_prio, (media.may_preempt, media.preemptable)) = (number, res_prio, flags);
        media
    }
}

prop_compose! {
    fn service()(
        urn in option::of(one_of(&["sos", "sos.fire", "sos.ecall.manual", "test.sos"])),
        ids in vec(option::weighted(0.2, "[a-z]{1,4}"), 5),
        (res_prio, identities, media) in (res_prio(), any::<bool>(), vec(media(), 0..4)),
    ) -> Service {
        let mut service = Service::default().with_identities_requested(identities);
        (service.urn, service.res_prio, service.media) = (urn, res_prio, media);
        [service.af_app_id, service.mps_id, service.mcs_id, service.mcptt_id, service.mc_video_id] =
            ids.try_into().unwrap();
        service
    }
}

prop_compose! {
    fn ue_request()(
        operation in one_of::<RuleOperation>(&["CREATE_PCC_RULE", "DELETE_PCC_RULE", "MODIFY_PCC_RULE", "X"]),
        (five_qi, rates) in (option::of(0..4u8), bit_rates()),
    ) -> UeRequest {
        let mut request = UeRequest::default().with_operation(operation).with_guaranteed_bit_rates(rates);
        request.five_qi = five_qi;
        request
    }
}

prop_compose! {
    pub(crate) fn request()(
        session in session(),
        question in prop_oneof![
            1 => Just(Question::Session),
            3 => service().prop_map(Question::Service),
            1 => ue_request().prop_map(Question::UeRequest),
        ],
        (time, priority, established, disaster) in (any::<u64>(), 0..=31u8, any::<bool>(), any::<bool>()),
        since_emergency_call in any::<Option<u32>>(),
    ) -> Request {
        let mut arrival = Arrival::at(time).with_message_priority(priority).with_established(established);
        arrival.since_emergency_call = since_emergency_call.filter(|_| matches!(question, Question::Service(_)));
        Request::new(session, question)
            .with_arrival(arrival)
            .with_switches(Switches::new(disaster.then_some("disaster")).unwrap())
    }
}
