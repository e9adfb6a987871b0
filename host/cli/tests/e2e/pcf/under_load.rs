//! Swaps and overload, while requests keep coming.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use tokio::task::JoinSet;

use super::{harness::*, mock::RUNTIME};
use crate::support::{PUPPET, Scratch};

fn with_puppet(config: &str) -> Pcf {
    let scratch = Scratch::new();
    scratch.write("puppet.wasm", &*PUPPET);
    Pcf::start_in(scratch, &format!("{config}\n[engine]\npolicy = 'puppet.wasm'\n[log]\nlevel = 'warn'"))
}

#[test]
fn a_hundred_swaps_under_load_fail_no_request() {
    let pcf = with_puppet("[emergency]\nfloor_level = 15");
    let (settings, done) = (pcf.scratch.write("other.toml", "always = 'level=14'"), AtomicBool::new(false));
    let (n7, n5) = (format!("{}{N7}", pcf.root), format!("{}{N5}", pcf.root));
    let bodies = [1, 2].map(|n| [pcf.body(SOS, ue(n)), pcf.body(SOS_CALL, of_ue(n))].map(|b| b.to_string()));

    let call_until_done = |[session, call]: &[String; 2]| {
        let (client, mut levels) = (client(), BTreeMap::new());
        let post = |uri: &str, body: &str| RUNTIME.block_on(exchange(&client, "POST", uri, &[], body));
        while !done.load(SeqCst) {
            let (session, call) = (post(&n7, session).is(201), post(&n5, call).is(201));
            *levels.entry(default_arp(&session.body)["priorityLevel"].as_u64().unwrap()).or_insert(0) += 1;
            for created in [call, session] {
                post(&format!("{}/delete", created.header("location")), "").is(204);
            }
        }
        levels
    };
    std::thread::scope(|scope| {
        let callers = bodies.each_ref().map(|bodies| scope.spawn(|| call_until_done(bodies)));
        let commands = [&["load", "--settings", &settings][..], &["rollback"]];
        let refused = (0..100).map(|swap| pcf.policy(commands[swap % 2])).find(|run| run.status != 0);
        done.store(true, SeqCst);
        assert!(refused.is_none(), "{refused:?}");
        for caller in callers {
            assert_eq!(caller.join().unwrap().into_keys().collect::<Vec<_>>(), [2, 14]);
        }
    });
    assert!(!pcf.page("/metrics").contains("decided_by=\"fallback\""));
}

#[test]
fn overload_sheds_the_least_important_first_and_no_emergency() {
    // Far more at once than may wait, each ordinary one spending all its fuel.
    let pcf = with_puppet("max_pending = 16");
    let kinds =
        [("emergency", SOS, None), ("high", IMS, Some("0")), ("plain", IMS, None), ("low", IMS, Some("31"))];
    let (clients, mut requests) = ([(); 4].map(|()| client()), JoinSet::new());
    for number in 0..4000u32 {
        let (kind, name, priority) = kinds[[0, 1, 2, 2, 2, 2, 3, 3, 3, 3][number as usize % 10]];
        let mut body = pcf.body(name, ue(number));
        body["pei"] = if name == IMS { "puppet loop" } else { "imei-1" }.into();
        let (client, uri) = (clients[number as usize / 10 % 4].clone(), format!("{}{N7}", pcf.root));
        let headers = Vec::from_iter(priority.map(|priority| ("3gpp-sbi-message-priority", priority)));
        requests.spawn_on(
            async move { (kind, exchange(&client, "POST", &uri, &headers, &body.to_string()).await) },
            RUNTIME.handle(),
        );
    }

    let mut counts: BTreeMap<&str, [u32; 2]> = BTreeMap::new();
    for (kind, answer) in RUNTIME.block_on(requests.join_all()) {
        let is_shed = answer.status != 201;
        if is_shed {
            assert_eq!(answer.problem(503, "NF_CONGESTION").header("retry-after"), "1");
        }
        counts.entry(kind).or_default()[usize::from(is_shed)] += 1;
    }
    let shed = |kind: &str| f64::from(counts[kind][1]) / f64::from(counts[kind][0] + counts[kind][1]);
    assert!(
        shed("emergency") == 0.0 && shed("high") < shed("plain") && shed("plain") < shed("low"),
        "{counts:?}"
    );
    let served: u32 = counts.values().map(|[served, _]| served).sum();
    assert!(served <= 2000, "the load was to be twice what it holds: {counts:?}");
    assert_eq!(pcf.status()["sessions"], served);
}
