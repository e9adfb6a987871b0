//! Policies that misbehave, as real components.

use arpeggio_engine::{Breach, Config, DecidedBy, Fault, Isolation, LoadError, Loader, Settings, model::*};

use crate::support::{ISOLATIONS, PUPPET, config, has, load};

struct Flaw {
    orders: &'static str,
    /// Who decides when it shows, as `DecidedBy`'s debug form begins.
    by: &'static str,
    /// A part of the reason for refusing it.
    says: &'static str,
}

const fn flaw(orders: &'static str, by: &'static str, says: &'static str) -> Flaw {
    Flaw { orders, by, says }
}

const FAULTS: &[Flaw] = &[
    flaw("loop", "Fallback(Fuel", "ran out of fuel"),
    flaw("recurse", "Fallback(Stack", "deep recursion"),
    flaw("large-locals", "Fallback(OutOfBounds", "deep recursion"),
    flaw("hog", "Fallback(Memory", "more memory than its limit"),
    flaw("panic", "Fallback(Panic", "panicked"),
    flaw("level=0", "Fallback(Level(0", "gave level 0"),
    flaw("level=16", "Fallback(Level(16", "gave level 16"),
    flaw("too-few", "Fallback(MediaCount", "gave 0 ARPs for 1 media"),
    flaw("too-many", "Fallback(MediaCount", "gave 2 ARPs for 1 media"),
    flaw("huge", "Fallback(Unreadable", "too large"),
    flaw("reason=", "Fallback(NoReason", "no reason"),
    flaw("reject=no", "Fallback(Cause", "the cause `no`"),
];

const BREACHES: &[Flaw] = &[
    flaw("level=1", "Guard(ReservedLevel", "level 1, which is reserved"),
    flaw("reject=NO", "Guard(EmergencyRejected", "rejected an emergency"),
    flaw("grant", "Guard(NonEmergencyService", "403 UNAUTHORIZED_NON_EMERGENCY_SESSION"),
];

fn ordered(session: Session, orders: &str) -> Session {
    session.with_pei(format!("puppet {orders}"))
}

fn call(session: Session, urn: Option<&str>) -> Request {
    let mut service = Service::call([MediaType::Audio, MediaType::Video]).with_identities_requested(true);
    service.urn = urn.map(ServiceUrn::from);
    Request::new(session, Question::Service(service))
}

#[test]
fn each_flaw_is_refused_at_admission_with_its_reason() {
    let loader = Loader::new(Config::default()).unwrap();
    for Flaw { orders, by, says } in FAULTS.iter().chain(BREACHES) {
        let settings = Settings::parse("settings.toml", &format!("always = '{orders}'")).unwrap();
        let error = loader.load(&PUPPET, &settings).unwrap_err();
        assert!(
            matches!(&error, LoadError::Probe { by: found, .. } if format!("{found:?}").starts_with(by)),
            "{error}"
        );
        has(&error.to_string(), &["is refused: for ", says]);
    }
}

#[test]
fn a_policy_that_fails_on_its_settings_is_refused() {
    for (order, fault) in [("loop", Fault::Fuel), ("panic", Fault::Panic), ("hog", Fault::Memory)] {
        let error = load(Config::default(), &PUPPET, &format!("configure = '{order}'")).unwrap_err();
        assert_eq!(error, LoadError::Configure(fault));
    }
}

#[test]
fn a_late_fault_loses_no_emergency_call_and_harms_no_other() {
    for isolation in ISOLATIONS {
        let policy = load(config(isolation), &PUPPET, "").unwrap();
        for Flaw { orders, by, .. } in FAULTS {
            let request = call(ordered(Session::sos(), orders), Some("sos"));
            let decision = policy.decide(&request);
            assert!(format!("{:?}", decision.decided_by).starts_with(by), "{orders}: {decision:?}");
            let fallback = ServiceGrant::new(vec![MediaGrant::free(Arp::preempting(Level::HIGHEST)); 2]);
            assert_eq!(decision.verdict, Ok(Grant::Service(fallback.disclosing_identities())));

            let next = policy.decide(&call(Session::sos(), Some("sos")));
            assert_eq!(
                (next.decided_by, next.reason.as_ref()),
                (DecidedBy::Policy, "call 1"),
                "after {orders}"
            );
        }
    }
}

#[test]
fn a_late_breach_is_corrected_by_its_guard() {
    let policy = load(Config::default(), &PUPPET, "").unwrap();
    let decide = |request: Request| {
        let decision = policy.decide(&request);
        let levels = |grant: Grant| grant.arps().iter().map(|arp| arp.level.get()).collect::<Vec<_>>();
        let DecidedBy::Guard(breach) = decision.decided_by else { panic!("{decision:?}") };
        (breach, decision.verdict.map(levels))
    };
    let reserved = Breach::ReservedLevel(Level::HIGHEST);

    assert_eq!(
        decide(call(ordered(Session::ims(), "levels=1,7"), Some("sos"))),
        (reserved.clone(), Ok(vec![3, 7]))
    );
    assert_eq!(
        decide(Request::new(ordered(Session::ims(), "level=1"), Question::Session)),
        (reserved, Ok(vec![3]))
    );
    assert_eq!(
        decide(call(ordered(Session::sos(), "reject=NO"), Some("sos"))),
        (Breach::EmergencyRejected, Ok(vec![1, 1]))
    );
    assert_eq!(
        decide(call(ordered(Session::sos(), "grant"), None)),
        (Breach::NonEmergencyService, Err(Rejection::UNAUTHORIZED_NON_EMERGENCY_SESSION))
    );
    assert_eq!(
        decide(Request::new(ordered(Session::sos(), "reject=NO"), Question::UeRequest(UeRequest::default()))),
        (Breach::UeRequestOnEmergency, Err(Rejection::ERROR_TRAFFIC_MAPPING_INFO_REJECTED))
    );
}

#[test]
fn a_policy_may_reject_an_emergency_if_the_operator_says_so() {
    let mut config = Config::default();
    config.policy_may_reject = true;
    let decision =
        load(config, &PUPPET, "").unwrap().decide(&call(ordered(Session::sos(), "reject=NO"), Some("sos")));
    assert_eq!((decision.decided_by, decision.verdict), (DecidedBy::Policy, Err(Rejection::new("NO"))));
}

#[test]
fn only_a_reused_instance_remembers() {
    let calls = |isolation| {
        let policy = load(config(isolation), &PUPPET, "").unwrap();
        [(); 2].map(|()| policy.decide(&call(Session::ims(), None)).reason)
    };
    assert_eq!(calls(Isolation::Fresh), ["call 1", "call 1"]);
    let [first, second] = calls(Isolation::Reuse);
    assert_ne!(first, second);
}

#[test]
fn recursion_is_stopped_on_a_thread_with_the_documented_stack() {
    let policy = load(Config::default(), &PUPPET, "").unwrap();
    let thread =
        std::thread::Builder::new().stack_size((policy.config().limits.stack_kib as usize + 64) * 1024);
    let decision =
        thread.spawn(move || policy.decide(&call(ordered(Session::sos(), "recurse"), Some("sos"))));
    assert_eq!(decision.unwrap().join().unwrap().decided_by, DecidedBy::Fallback(Fault::Stack));
}
