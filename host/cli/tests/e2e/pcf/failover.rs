//! Two PCFs on a Sentinel set and on a cluster, while things die.

use arpeggio_testkit::smf::Make;
use serde_json::json;

use super::{fleet::Fleet, harness::*, mock::RUNTIME, redis::replica_at};
use crate::support::{has, root};

#[derive(Clone, Copy, Debug)]
enum Blow {
    KillPcf,
    PausePcf,
    KillPrimary,
    MoveSlots,
}

/// The calls that have been acknowledged and not ended, each after its session.
struct Calls {
    random: fastrand::Rng,
    made: u32,
    live: Vec<[String; 2]>,
}

impl Calls {
    /// Makes two emergency calls and perhaps an ordinary one. All call back the first PCF's peers.
    fn make(&mut self, pcfs: &[Pcf; 2], on: usize) {
        for [session, call] in [[SOS, SOS_CALL], [SOS, SOS_CALL], [IMS, CALL]] {
            self.made += 1;
            let create = |path, name, changes| {
                let answer = pcfs[on].send("POST", path, &pcfs[0].body(name, changes));
                (session == SOS || answer.status != 503).then(|| answer.is(201))
            };
            let Some(created) = create(N7, session, ue(self.made)) else { continue };
            let session = created.header("location");
            pcfs[0].smf.has_created(session, &created.body);
            pcfs[0].smf.session(session, |it| it.make = Make::Standard);
            let call = create(N5, call, of_ue(self.made));
            self.live.extend(call.map(|call| [session.into(), call.header("location").into()]));
        }
    }

    /// Changes every call, as an application function would that tries until it is served.
    fn change(&mut self, pcf: &Pcf) {
        for [_, call] in &self.live {
            let media =
                json!({"medComponents": {"0": audio("203.0.113.50", 4000 + 2 * self.random.u16(..3))}});
            eventually(|| pcf.patch(call, media.clone()).status == 200);
        }
    }
}

fn is_at_rest(pcf: &Pcf) -> bool {
    let metrics = pcf.page("/metrics");
    metrics.contains("unsaved_sessions 0\n") && metrics.contains("undelivered 0\n")
}

#[track_caller]
fn has_its_rules(first: &Pcf, asked: &Pcf, session: &str) {
    eventually(|| {
        let policy = asked.get(session).body["policy"].take();
        first.smf.session(session, |it| it.difference(&policy)).is_none()
    });
}

fn survive(mut fleet: Fleet, mut blows: Vec<Blow>) {
    let seed = std::env::var("ARPEGGIO_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut pcfs = [(); 2].map(|()| replica_at(&fleet.url, 2000, "cache_sessions = 1000"));
    let mut calls = Calls { random: fastrand::Rng::with_seed(seed), made: 0, live: Vec::new() };
    calls.random.shuffle(&mut blows);
    for blow in blows {
        let (victim, shard) = (calls.random.usize(..2), calls.random.usize(..fleet.shards.len()));
        eprintln!("{blow:?}, of PCF {victim} or shard {shard}");
        calls.make(&pcfs, 1 - victim);
        match blow {
            Blow::KillPcf | Blow::PausePcf => {
                // With its notifications on their way.
                let stall = pcfs[0].smf.stall();
                calls.make(&pcfs, victim);
                eventually(|| pcfs[victim].page("/metrics").contains("unsaved_sessions 0\n"));
                pcfs[victim].signal(if matches!(blow, Blow::KillPcf) { "KILL" } else { "STOP" });
                drop(stall);
                calls.make(&pcfs, 1 - victim);
                calls.change(&pcfs[1 - victim]);
                calls
                    .live
                    .iter()
                    .for_each(|[session, _]| has_its_rules(&pcfs[0], &pcfs[1 - victim], session));
                if matches!(blow, Blow::KillPcf) {
                    pcfs[victim].restart()
                } else {
                    pcfs[victim].signal("CONT")
                }
            }
            Blow::KillPrimary => {
                fleet.cut_replication(shard);
                (0..2).for_each(|on| calls.make(&pcfs, on));
                calls.change(&pcfs[victim]);
                fleet.shards[shard][0].kill();
                (0..2).for_each(|on| calls.make(&pcfs, on));
                fleet.fail_over(shard);
                calls.change(&pcfs[1 - victim]);
            }
            Blow::MoveSlots => fleet.move_slots(shard, (shard + 1) % 3, || calls.change(&pcfs[victim])),
        }
        pcfs.iter()
            .for_each(|pcf| eventually(|| is_at_rest(pcf) && !pcf.page("/readyz").contains("from memory")));
    }

    // One that has never seen any of them.
    let newcomer = replica_at(&fleet.url, 60_000, "");
    for [session, call] in &calls.live {
        let policy = newcomer.get(session).is(200).body["policy"].take();
        assert_eq!(ids(&policy).len(), 1, "{session}");
        has_its_rules(&pcfs[0], &newcomer, session);
        pcfs[calls.random.usize(..2)].delete(call).is(204);
    }
    calls
        .live
        .iter()
        .for_each(|[session, _]| eventually(|| pcfs[0].smf.session(session, |it| it.flows.is_empty())));
    pcfs[0].af.has_nothing();
}

#[test]
fn no_call_is_lost_on_a_sentinel_set() {
    survive(Fleet::sentinel(), vec![Blow::KillPcf, Blow::PausePcf, Blow::KillPrimary]);
}

#[test]
fn any_one_sentinel_that_wants_a_password_is_enough_to_find_the_primary() {
    let mut fleet = Fleet::sentinel();
    fleet.sentinels[0].kill();
    fleet.sentinels[2].kill();
    let pcf = replica_at(&fleet.url, 60_000, "");
    eventually(|| pcf.create(IMS, json!({})).status == 201);
}

#[test]
fn the_manuals_acl_user_is_enough_for_a_sentinel() {
    let fleet = Fleet::sentinel();
    let manual =
        std::fs::read_to_string(root().join("docs/store.md")).unwrap().replace("PASSWORD", "hunter2");
    let mut users = manual.split("```").filter_map(|block| block.strip_prefix("text\nACL SETUSER"));
    for nodes in [&fleet.shards[0], &fleet.sentinels] {
        let command =
            Vec::from_iter(["ACL", "SETUSER"].into_iter().chain(users.next().unwrap().split_whitespace()));
        nodes.iter().for_each(|node| node.run(&command));
    }
    let pcf = replica_at(&fleet.url.replace("//:", "//arpeggio:"), 60_000, "");
    eventually(|| pcf.create(IMS, json!({})).status == 201);
}

#[test]
fn no_call_is_lost_on_a_cluster() {
    survive(Fleet::cluster(2), vec![Blow::KillPcf, Blow::PausePcf, Blow::KillPrimary, Blow::MoveSlots]);
}

#[test]
fn a_lost_shard_costs_only_its_own_ordinary_requests() {
    let mut fleet = Fleet::cluster(1);
    let pcf = replica_at(&fleet.url, 60_000, "cache_sessions = 1");
    let sessions = Vec::from_iter((0..90).map(|number| pcf.open(IMS, ue(number))));
    let shares = Vec::from_iter(
        fleet.shards.iter().map(|it| it[0].ask::<Vec<String>>(&["KEYS", "*:session:*"]).unwrap()),
    );
    assert!(shares.iter().all(|share| (20..40).contains(&share.len())), "{shares:?}");

    fleet.shards[1][0].kill();
    eventually(|| pcf.page("/readyz").contains("has a shard that"));
    let is_lost =
        |session: &str| shares[1].iter().any(|key| key.rsplit(':').next() == session.rsplit('/').next());
    for (number, session) in (0..).zip(&sessions) {
        assert_eq!(pcf.create(CALL, of_ue(number)).status, if is_lost(session) { 503 } else { 201 });
    }
    let served = (100..190).filter(|&number| pcf.create(IMS, ue(number)).status == 201).count();
    assert!((50..80).contains(&served), "{served}");
    (200..210).for_each(|number| drop([pcf.open(SOS, ue(number)), pcf.open(SOS_CALL, of_ue(number))]));
    has(&pcf.page("/metrics"), &["arpeggio_store_up 0", "arpeggio_emergency_sessions 10"]);
}

#[test]
fn requests_that_race_for_a_session_that_is_not_cached_all_find_it() {
    let fleet = Fleet::cluster(1);
    let first = replica_at(&fleet.url, 60_000, "");
    let sessions = Vec::from_iter((0..40).map(|number| first.open(IMS, ue(number))));
    let newcomer = replica_at(&fleet.url, 60_000, "");
    let client = client();
    for session in &sessions {
        let uri = session.replace(&first.root, &newcomer.root);
        let get = || exchange(&client, "GET", &uri, &[], "");
        let answers = RUNTIME.block_on(async { tokio::join!(get(), get(), get()) });
        assert_eq!([answers.0.status, answers.1.status, answers.2.status], [200; 3]);
    }
}
