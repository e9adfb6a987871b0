//! Swaps, rollbacks and switches, while others decide.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread,
};

use arpeggio_engine::{BUILTIN, Config, DecidedBy, Engine, Loader, Settings, model::*};

use crate::support::{ISOLATIONS, PUPPET, build, config, load};

#[test]
fn four_threads_through_200_swaps_see_no_fallback_and_no_mixed_answer() {
    for isolation in ISOLATIONS {
        let loader = Loader::new(config(isolation)).unwrap();
        let builtin = Settings::parse("a", "emergency_level = 2\nemergency_video_level = 1").unwrap();
        let builtin = loader.load(BUILTIN, &builtin).unwrap();
        let puppet = || loader.load(&PUPPET, &Settings::default()).unwrap();
        let engine = Engine::new(builtin.clone());
        let (done, decisions) = (AtomicBool::new(false), AtomicUsize::new(0));

        let decide = || {
            let call = Service::call([MediaType::Audio, MediaType::Video]).with_urn("sos");
            let mut seen = [0, 0];
            while !done.load(SeqCst) {
                let decision = engine.decide_service(&Session::sos(), &call, Arrival::default());
                assert_eq!(decision.decided_by, DecidedBy::Policy);
                let media = decision.verdict.unwrap().media;
                let flows: Vec<_> =
                    media.iter().map(|media| (media.arp.level.get(), media.free_of_charge)).collect();
                match (decision.policy.name.as_str(), decision.reason.starts_with("call"), &flows[..]) {
                    ("emergency", false, [(2, true), (1, true)]) => seen[0] += 1,
                    ("puppet", true, [(2, false), (2, false)]) => seen[1] += 1,
                    mixed => panic!("{mixed:?}"),
                }
                decisions.fetch_add(1, SeqCst);
            }
            seen
        };
        let seen = thread::scope(|scope| {
            let deciders = [(); 4].map(|()| scope.spawn(decide));
            let mut other = puppet();
            for swap in 0..200 {
                // Now and then a policy is compiled, and an old one dropped, under the deciders.
                if swap % 50 == 49 {
                    other = puppet();
                }
                engine.swap(if swap % 2 == 0 { other.clone() } else { builtin.clone() });
                // More than the four that may have begun before the swap.
                let enough = decisions.load(SeqCst) + 8;
                while decisions.load(SeqCst) < enough && !deciders.iter().any(|decider| decider.is_finished())
                {
                    thread::yield_now();
                }
            }
            done.store(true, SeqCst);
            deciders.map(|decider| decider.join().unwrap())
        });
        for policy in 0..2 {
            assert!(seen.iter().map(|seen| seen[policy]).sum::<usize>() >= 400, "{seen:?}");
        }
    }
}

#[test]
fn a_rollback_goes_back_once_and_switches_outlive_swaps() {
    let disaster = load(Config::default(), &build("policies/disaster"), "areas = ['001-01-00002a']").unwrap();
    let engine = Engine::new(load(Config::default(), &PUPPET, "").unwrap());
    let session = Session::ims().with_tai("001-01-00002a".parse::<Tai>().unwrap());
    let video = Service::call([MediaType::Video]);
    let is_granted = || engine.decide_service(&session, &video, Arrival::default()).verdict.is_ok();

    assert!(engine.rollback().is_none());
    engine.set_switch("disaster", true).unwrap();
    assert!(engine.set_switch("Not a name", true).is_err());
    assert!(is_granted());

    engine.swap(disaster);
    assert!(!is_granted());
    engine.set_switch("disaster", false).unwrap();
    assert!(is_granted());

    assert_eq!(engine.rollback().unwrap().info().name, "puppet");
    assert!(engine.rollback().is_none());
    assert_eq!(engine.active().info().name, "puppet");
}
