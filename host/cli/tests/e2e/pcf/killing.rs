//! `kill -9` at random points under load.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    time::Duration,
};

use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::{harness::*, mock::RUNTIME, redis::Redis};
use crate::support::{PUPPET, Scratch};

/// What the PCF has acknowledged, by path.
#[derive(Default)]
struct Ledger {
    live: BTreeSet<String>,
    deleted: BTreeSet<String>,
    /// The sessions with a call, whose SMF is owed a rule.
    called: BTreeSet<String>,
}

/// Makes sessions and calls, and ends some, until the PCF is gone.
async fn load(
    root: String,
    bodies: [Value; 4],
    next: Arc<AtomicU32>,
    ledger: Arc<Mutex<Ledger>>,
) -> Option<()> {
    let client = client();
    let post = async |path: &str, mut body: Value, changes: Value, status| {
        arpeggio_sbi::merge_patch(&mut body, changes);
        let answer =
            try_exchange(&client, "POST", &format!("{root}{path}"), &[], &body.to_string()).await.ok()?;
        Some(
            answer
                .is(status)
                .headers
                .get("location")
                .map(|uri| path_of(uri.to_str().unwrap()))
                .unwrap_or_default(),
        )
    };
    loop {
        let number = next.fetch_add(1, SeqCst);
        let [session, call] = bodies.as_chunks().0[number as usize % 2].clone();
        let session = post(N7, session, ue(number), 201).await?;
        if number.is_multiple_of(3) {
            post(&format!("{session}/delete"), json!({}), json!({}), 204).await?;
            ledger.lock().unwrap().deleted.insert(session);
            continue;
        }
        assert!(ledger.lock().unwrap().live.insert(session.clone()), "{session} was given twice");
        let call = post(N5, call, json!({"ascReqData": of_ue(number)}), 201).await?;
        let mut ledger = ledger.lock().unwrap();
        ledger.live.insert(call);
        ledger.called.insert(session);
    }
}

fn path_of(uri: &str) -> String {
    uri.parse::<hyper::Uri>().unwrap().path().into()
}

fn kill_under_load(pcf: &mut Pcf, times: usize) -> Ledger {
    let (ledger, next, mut random) =
        (Arc::<Mutex<Ledger>>::default(), Arc::default(), fastrand::Rng::with_seed(7));
    let bodies = [SOS, SOS_CALL, IMS, CALL].map(|name| pcf.body(name, json!({})));
    for kill in 1..=times {
        let (mut callers, before) = (JoinSet::new(), ledger.lock().unwrap().live.len());
        for _ in 0..8 {
            callers.spawn_on(
                load(pcf.root.clone(), bodies.clone(), Arc::clone(&next), ledger.clone()),
                RUNTIME.handle(),
            );
        }
        eventually(|| ledger.lock().unwrap().live.len() > before);
        std::thread::sleep(Duration::from_micros(random.u64(..60_000)));
        pcf.kill();
        RUNTIME.block_on(callers.join_all());
        if kill < times {
            pcf.restart();
        }
    }
    Arc::into_inner(ledger).unwrap().into_inner().unwrap()
}

fn check(Ledger { live, deleted, mut called }: Ledger, killed: &Pcf, survivor: &Pcf) {
    assert!(!deleted.is_empty() && !called.is_empty());
    let client = client();
    for (paths, status) in [(live, 200), (deleted, 404)] {
        for path in paths {
            let answer =
                RUNTIME.block_on(exchange(&client, "GET", &format!("{}{path}", survivor.root), &[], ""));
            assert_eq!(answer.status, status, "{path}");
        }
    }
    eventually(|| {
        for received in killed.smf.drain() {
            called.remove(&path_of(received.body["resourceUri"].as_str().unwrap()));
        }
        called.is_empty()
    });
    assert_eq!(survivor.page("/readyz"), "ready\n");
}

#[test]
fn fifty_kills_lose_nothing_that_was_acknowledged() {
    // The smallest policy, since each start compiles it.
    let scratch = Scratch::new();
    scratch.write("puppet.wasm", &*PUPPET);
    let mut pcf = Pcf::start_in(scratch, "[engine]\npolicy = 'puppet.wasm'");
    let ledger = kill_under_load(&mut pcf, 50);
    pcf.restart();
    check(ledger, &pcf, &pcf);
}

#[test]
fn killing_a_replica_loses_nothing() {
    let redis = Redis::start();
    let (mut victim, survivor) = (redis.replica(60_000), redis.replica(60_000));
    check(kill_under_load(&mut victim, 5), &victim, &survivor);
}
