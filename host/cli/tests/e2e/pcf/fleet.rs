//! A Sentinel set and a cluster, of real `redis-server` processes.

use super::{
    harness::eventually,
    redis::{Redis, free_port},
};
use crate::support::Scratch;

const QUICK: &str = "--repl-diskless-sync-delay 0 --repl-ping-replica-period 1";

pub(super) struct Fleet {
    pub(super) url: String,
    /// Each a primary, and its replica if it has one.
    pub(super) shards: Vec<Vec<Redis>>,
    pub(super) sentinels: Vec<Redis>,
}

fn hosts<'a>(nodes: impl Iterator<Item = &'a Redis>) -> String {
    Vec::from_iter(nodes.map(|node| format!("127.0.0.1:{}", node.port))).join(",")
}

fn id(node: &Redis) -> String {
    node.ask(&["CLUSTER", "MYID"]).unwrap()
}

impl Fleet {
    pub(super) fn sentinel() -> Self {
        let primary = Redis::start_with(QUICK);
        let replica = Redis::start_with(QUICK);
        replica.run(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()]);
        eventually(|| primary.says(&["INFO"], "state=online"));
        let sentinels = [(); 3].map(|()| {
            let (folder, port) = (Scratch::new(), primary.port);
            let settings =
                ["auth-pass pcf hunter2", "down-after-milliseconds pcf 1500", "failover-timeout pcf 3000"];
            let settings = settings.map(|setting| format!("sentinel {setting}\n")).concat();
            folder.write("sentinel.conf", format!("sentinel monitor pcf 127.0.0.1 {port} 2\n{settings}"));
            Redis::start_in(folder, "sentinel.conf --sentinel")
        });
        let url = format!("redis+sentinel://:hunter2@{}/pcf", hosts(sentinels.iter()));
        Self { url, shards: vec![vec![primary, replica]], sentinels: sentinels.into() }.when_whole()
    }

    /// Of three shards, each of so many nodes.
    pub(super) fn cluster(nodes: usize) -> Self {
        let options = "--cluster-enabled yes --cluster-node-timeout 1500 --cluster-require-full-coverage no";
        let node = |bus: u16| (Redis::start_with(&format!("{QUICK} {options} --cluster-port {bus}")), bus);
        let all = Vec::from_iter((0..3 * nodes).map(|_| node(free_port())));
        for (epoch, (node, bus)) in (1..).zip(&all) {
            node.run(&["CLUSTER", "SET-CONFIG-EPOCH", &epoch.to_string()]);
            all.iter().take(epoch - 1).for_each(|(other, _)| {
                other.run(&["CLUSTER", "MEET", "127.0.0.1", &node.port.to_string(), &bus.to_string()]);
            });
        }
        let mut all = all.into_iter().map(|(node, _)| node);
        let shards = Vec::from_iter((0..3).map(|_| Vec::from_iter(all.by_ref().take(nodes))));
        for (index, shard) in shards.iter().enumerate() {
            let [first, last] = [index * 16384 / 3, (index + 1) * 16384 / 3 - 1].map(|slot| slot.to_string());
            shard[0].run(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]);
            let primary = id(&shard[0]);
            shard[1..]
                .iter()
                .for_each(|it| eventually(|| it.ask::<()>(&["CLUSTER", "REPLICATE", &primary]).is_ok()));
        }
        let url = format!("redis+cluster://:hunter2@{}", hosts(shards.iter().map(|shard| &shard[0])));
        Self { url, shards, sentinels: Vec::new() }.when_whole()
    }

    fn when_whole(self) -> Self {
        self.wait_until_whole();
        self
    }

    /// Until it could fail over.
    fn wait_until_whole(&self) {
        for shard in &self.shards {
            shard[1..]
                .iter()
                .for_each(|replica| eventually(|| replica.says(&["INFO"], "master_link_status:up")));
        }
        self.sentinels.iter().for_each(|it| eventually(|| it.says(&["INFO"], "slaves=1,sentinels=3")));
        for node in self.shards.iter().flatten().filter(|_| self.sentinels.is_empty()) {
            let replicas = || node.ask::<String>(&["CLUSTER", "NODES"]).unwrap().matches("slave ").count();
            eventually(|| {
                node.says(&["CLUSTER", "INFO"], "cluster_state:ok")
                    && replicas() == 3 * (self.shards[0].len() - 1)
            });
            eventually(|| node.says(&["CLUSTER", "INFO"], "cluster_slots_ok:16384"));
        }
    }

    /// Keeps a primary's changes from its replica, as a slow link would.
    pub(super) fn cut_replication(&self, shard: usize) {
        self.shards[shard][1].run(&["CONFIG", "SET", "masterauth", "wrong"]);
        self.shards[shard][0].run(&["CLIENT", "KILL", "TYPE", "replica"]);
    }

    /// Waits for the replica of a dead primary to take its place, and starts that as the new replica.
    pub(super) fn fail_over(&mut self, shard: usize) {
        let nodes = &mut self.shards[shard];
        eventually(|| nodes[1].says(&["INFO"], "role:master"));
        nodes.swap(0, 1);
        nodes[0].run(&["CONFIG", "SET", "masterauth", "hunter2"]);
        let files = nodes[1].copy();
        nodes[1].restart_with(files);
        if !self.sentinels.is_empty() {
            nodes[1].run(&["REPLICAOF", "127.0.0.1", &nodes[0].port.to_string()]);
        }
        self.wait_until_whole();
    }

    /// Moves some slots that have keys, and calls `meanwhile` when half of each has moved.
    pub(super) fn move_slots(&self, from: usize, to: usize, mut meanwhile: impl FnMut()) {
        let (from, to) = (&self.shards[from][0], &self.shards[to][0]);
        let keys: Vec<String> = from.ask(&["KEYS", "*:session:*"]).unwrap();
        let slots = keys.iter().map(|key| from.ask::<u16>(&["CLUSTER", "KEYSLOT", key]).unwrap().to_string());
        for slot in std::collections::BTreeSet::from_iter(slots).into_iter().take(3) {
            to.run(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &id(from)]);
            from.run(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &id(to)]);
            for moved in 0.. {
                let keys: Vec<String> = from.ask(&["CLUSTER", "GETKEYSINSLOT", &slot, "1"]).unwrap();
                let Some(key) = keys.first() else { break };
                from.run(&[
                    "MIGRATE",
                    "127.0.0.1",
                    &to.port.to_string(),
                    key,
                    "0",
                    "60000",
                    "AUTH",
                    "hunter2",
                ]);
                (moved == 1).then(&mut meanwhile);
            }
            for node in [to, from].into_iter().chain(self.shards.iter().map(|shard| &shard[0])) {
                node.run(&["CLUSTER", "SETSLOT", &slot, "NODE", &id(to)]);
            }
        }
    }
}
