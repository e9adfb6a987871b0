//! For any request and any answer from a policy, the decision obeys every guard.

use arpeggio_engine::{Config, DecidedBy, Decision, Isolation, model::*};
use proptest::{collection::vec, prelude::*, sample::select, test_runner::TestCaseResult};

use crate::{
    any::{for_any, request},
    support::{PUPPET, config, load},
};

/// Orders for the puppet that span what the WIT lets a policy answer.
fn orders() -> impl Strategy<Value = String> {
    let causes =
        ["UNAUTHORIZED_NON_EMERGENCY_SESSION", "ERROR_TRAFFIC_MAPPING_INFO_REJECTED", "NO", "", "a\r\nb"];
    let levels = vec(0..=17u8, 0..5)
        .prop_map(|levels| levels.iter().map(|level| format!("{level},")).collect::<String>());
    let verdict = prop_oneof![
        4 => (0..=17u8).prop_map(|level| format!("grant level={level}")),
        2 => levels.prop_map(|levels| format!("grant levels={levels}")),
        2 => select(&["yield", "withhold", "yield withhold level=9"]).prop_map(String::from),
        3 => select(causes.to_vec()).prop_map(|cause| format!("reject={cause}")),
        1 => select(&["panic", "hog", "huge", "recurse", ""]).prop_map(String::from),
    ];
    (verdict, prop_oneof![4 => Just(String::new()), 1 => "reason=[a\\n\\x1bé]{0,300}"])
        .prop_map(|(verdict, reason)| format!("puppet {verdict} {reason}"))
}

fn obeys(config: &Config, request: &Request, decision: &Decision<Grant>) -> TestCaseResult {
    let on_emergency_session = request.session.emergency;
    let (mandatory, emergency, flows) = match &request.question {
        Question::Service(service) => {
            let mandatory = on_emergency_session && !service.is_emergency();
            (
                mandatory.then_some("UNAUTHORIZED_NON_EMERGENCY_SESSION"),
                service.is_emergency(),
                service.media.len(),
            )
        }
        Question::UeRequest(_) => {
            (on_emergency_session.then_some("ERROR_TRAFFIC_MAPPING_INFO_REJECTED"), false, 1)
        }
        _ => (None, on_emergency_session, 1),
    };
    prop_assert!(
        (1..=201).contains(&decision.reason.chars().count()) && !decision.reason.contains(char::is_control)
    );

    match &decision.verdict {
        Err(rejection) if mandatory.is_some() => prop_assert_eq!(Some(rejection.cause.as_ref()), mandatory),
        Err(rejection) => {
            prop_assert!(!emergency || config.policy_may_reject, "an emergency was rejected");
            prop_assert_eq!(&decision.decided_by, &DecidedBy::Policy, "only a policy adds rejections");
            prop_assert!(rejection.cause.starts_with(char::is_uppercase) && !rejection.cause.contains('\n'));
        }
        Ok(grant) => {
            prop_assert_eq!(mandatory, None);
            prop_assert_eq!(grant.arps().len(), flows);
            let floor = config.floor_level.or(config.reserved_levels.iter().last()).unwrap_or(Level::HIGHEST);
            let floor = if on_emergency_session { floor } else { config.reserved_levels.step_aside(floor) };
            for (index, arp) in grant.arps().into_iter().enumerate().filter(|_| emergency) {
                let is_spared = |media: &Media| {
                    !media.is_signalling() && ![MediaType::Audio, MediaType::Text].contains(&media.media_type)
                };
                if !matches!(&request.question, Question::Service(service) if is_spared(&service.media[index]))
                {
                    prop_assert!(
                        arp.level.get() <= floor.get() && (config.allow_preemptable || !arp.preemptable)
                    );
                }
            }
            for arp in grant.arps() {
                prop_assert!(on_emergency_session || !config.reserved_levels.contains(arp.level));
                match decision.decided_by {
                    DecidedBy::Fallback(_) if on_emergency_session => {
                        prop_assert_eq!(arp, Arp::preempting(config.fallback_level.at_worst(floor)));
                    }
                    DecidedBy::Fallback(_) => {
                        prop_assert_eq!(arp.may_preempt, emergency);
                        prop_assert!(emergency || arp.level.get() >= 9);
                    }
                    _ => {}
                }
            }
            if let (Grant::Service(grant), Question::Service(service)) = (grant, &request.question) {
                prop_assert!(service.identities_requested || !grant.disclose_identities);
                prop_assert!(!emergency || grant.disclose_identities == service.identities_requested);
            }
        }
    }
    Ok(())
}

#[test]
fn every_decision_obeys_every_guard() {
    let unusual = |isolation, reserved: &[u8], policy_may_reject| {
        let mut config = config(isolation);
        config.reserved_levels =
            ReservedLevels::new(reserved.iter().map(|&level| Level::new(level).unwrap())).unwrap();
        (config.fallback_level, config.policy_may_reject) = (Level::of::<15>(), policy_may_reject);
        (config.floor_level, config.allow_preemptable) =
            (policy_may_reject.then_some(Level::of::<7>()), policy_may_reject);
        config
    };
    for config in [
        Config::default(),
        unusual(Isolation::Reuse, &[3, 4, 9, 14], false),
        unusual(Isolation::Fresh, &[], true),
    ] {
        let policy = load(config.clone(), &PUPPET, "").unwrap();
        let deciders = std::cell::RefCell::new(std::collections::BTreeSet::new());
        for_any(2000, (request(), orders()), |(mut request, orders)| {
            request.session.pei = Some(orders);
            let decision = policy.decide(&request);
            deciders.borrow_mut().insert(decision.decided_by.name());
            obeys(&config, &request, &decision)
        });
        assert_eq!(deciders.into_inner().len(), 3, "policy, guard and fallback must each have decided");
    }
}

#[test]
fn a_policy_chooses_5qis_that_are_standardised_and_suit_an_emergency() {
    let policy = load(Config::default(), &PUPPET, "").unwrap();
    let call = Service::call([MediaType::Audio, MediaType::Video, MediaType::Control]);
    for (urn, list, five_qis, problem) in [
        ("", "9,,69", [Some(9), None, Some(69)], None),
        ("sos", "65,7,69", [Some(65), Some(7), Some(69)], None),
        ("sos", "9,7,1", [None, Some(7), None], Some("unsuitable-5qi")),
        ("sos", "1,5,5", [Some(1), None, Some(5)], Some("unsuitable-5qi")),
        ("", "0,200,1", [None, None, Some(1)], Some("unsuitable-5qi")),
        ("", "1,2", [None; 3], Some("malformed-answer")),
        ("", "1,2,256", [None; 3], Some("malformed-answer")),
    ] {
        let session = Session::ims().with_pei(format!("puppet level=3 5qis={list}"));
        let decision = policy.decide(&Request::new(session, Question::Service(call.clone().with_urn(urn))));
        let Ok(Grant::Service(grant)) = decision.verdict else { panic!("{list}") };
        assert_eq!(Vec::from_iter(grant.media.iter().map(|media| media.five_qi)), five_qis, "{list}");
        assert_eq!(decision.decided_by.problem_kind(), problem, "{list}");
    }
}
