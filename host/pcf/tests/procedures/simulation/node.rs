//! The PCF under test, with a store that survives its restarts.

use std::{cell::Cell, collections::BTreeMap};

use arpeggio_engine::{Engine, Policy};
use arpeggio_pcf::{Callback, Config, Message, Pcf, records::Pace};
use serde_json::Value;

use crate::rig::{API_ROOT, builtin};

thread_local! {
    /// The virtual time, in milliseconds. The PCF takes its clock as a plain function.
    pub(super) static NOW: Cell<u64> = const { Cell::new(0) };
}

/// The default of `sbi.notify_gap_ms`.
pub(super) const GAP_MS: u64 = 100;

/// Two policies that give different levels. The second is said to read the cell.
pub(super) struct Policies([Policy; 2]);

pub(super) struct Node<'a> {
    pub(super) pcf: Pcf,
    policies: &'a Policies,
    active: usize,
    config: Config,
    /// How often it has started.
    runs: u64,
    store: BTreeMap<u64, Vec<u8>>,
}

pub(super) struct Response {
    pub(super) status: u16,
    pub(super) body: Value,
    /// The path of what was created.
    pub(super) path: String,
}

impl Policies {
    pub(super) fn load() -> Self {
        Self(["", "emergency_level = 2\nordinary_level = 10"].map(builtin))
    }
}

pub(super) fn seconds() -> u64 {
    NOW.get() / 1000
}

impl<'a> Node<'a> {
    pub(super) fn start(policies: &'a Policies, config: Config) -> Self {
        let pcf = start(&policies.0[0], &config, 1);
        let node = Self { pcf, policies, active: 0, config, runs: 1, store: BTreeMap::new() };
        node.pcf.set_policy_reads_cell(node.policy_reads_cell());
        node
    }

    pub(super) fn policy_reads_cell(&self) -> bool {
        self.active == 1
    }

    pub(super) fn request(&self, method: &str, path: &str, body: &Value) -> (Response, Vec<Callback>) {
        let body = body.to_string();
        let mut message = Message::new(method, path, body.as_bytes());
        message.api_root = API_ROOT;
        message.time = seconds();
        message.user_agent = Some("SMF");
        let reply = self.pcf.handle(&message);
        let response = Response {
            status: reply.status,
            body: serde_json::from_slice(&reply.body).unwrap_or_default(),
            path: reply.header("location").unwrap_or_default().replace(API_ROOT, ""),
        };
        (response, reply.callbacks)
    }

    /// Brings the store up to date, as the server does before anything leaves.
    pub(super) fn save(&mut self) {
        while let Some(unsaved) = self.pcf.next_unsaved() {
            let record = unsaved.record(false).unwrap();
            match &record.json {
                Some(json) => self.store.insert(unsaved.session(), json.clone()),
                None => self.store.remove(&unsaved.session()),
            };
            self.pcf.settle(&unsaved, &record);
        }
    }

    /// Activates the other policy, and with `reapplies` decides the live sessions again.
    pub(super) fn swap(&mut self, reapplies: bool) -> Vec<Callback> {
        self.active = 1 - self.active;
        self.pcf.decider().swap(self.policies.0[self.active].clone());
        self.pcf.set_policy_reads_cell(self.policy_reads_cell());
        let mut callbacks = Vec::new();
        for session in self.pcf.session_ids() {
            let step = match reapplies {
                true => self.pcf.reapply_to(session, seconds()),
                false => self.pcf.rearm(session, seconds()),
            };
            callbacks.extend(step.into_iter().flat_map(|step| step.callbacks));
        }
        callbacks
    }

    /// A `kill -9`, and a new process on the same store.
    pub(super) fn restart(&mut self) -> Vec<Callback> {
        self.runs += 1;
        self.pcf = start(&self.policies.0[self.active], &self.config, self.runs);
        self.pcf.set_policy_reads_cell(self.policy_reads_cell());
        for (&id, json) in &self.store {
            self.pcf.restore(id, Some(json)).unwrap();
        }
        let resumed = self.pcf.abandoned(Some(&|_| false));
        resumed.into_iter().flat_map(|effects| effects.callbacks).collect()
    }
}

fn start(policy: &Policy, config: &Config, run: u64) -> Pcf {
    let mut config = config.clone();
    config.first_id = run * 1000;
    let pcf = Pcf::new(Engine::new(policy.clone()), Default::default(), config);
    pcf.paced(Pace { gap_ms: GAP_MS, clock: || NOW.get() }).with_journal(run, None)
}
