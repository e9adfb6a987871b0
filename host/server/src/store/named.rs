//! The records that are no sessions: the policies, and each switch. The last writer wins.

use std::{collections::BTreeMap, sync::Arc};

use arpeggio_engine::Engine;
use tracing::{info, warn};

use super::{Patience, Store};

const POLICIES: &str = "policies";
const SWITCH: &str = "switch:";

#[derive(Default)]
pub(super) struct Named(BTreeMap<String, Value>);

struct Value {
    json: Arc<[u8]>,
    is_saved: bool,
}

impl Store {
    pub(crate) fn policies(&self) -> Option<Arc<[u8]>> {
        self.named.lock().0.get(POLICIES).map(|value| value.json.clone())
    }

    /// Queues their record. It is saved as soon as the store takes it.
    pub(crate) fn put_policies(&self, json: Arc<[u8]>) {
        self.named.lock().put(POLICIES.into(), json);
    }

    /// Sets a switch here and in the store, as one step for the keeper.
    pub(crate) fn set_switch(&self, engine: &Engine, name: &str, on: bool) -> Result<(), String> {
        let mut named = self.named.lock();
        engine.set_switch(name, on).map_err(|error| error.to_string())?;
        named.put(format!("{SWITCH}{name}"), on.to_string().as_bytes().into());
        info!(switch = name, on, "set a switch");
        Ok(())
    }

    /// Waits for what has been put. If the store does not take it, its problem says so.
    pub(crate) async fn flush(&self) {
        self.until(Patience::from_now(), || !self.exists() || self.named.lock().unsaved().is_empty()).await;
    }

    /// Takes another's record, unless one of ours is about to replace it.
    pub(super) fn receive(&self, engine: &Engine, key: String, json: Vec<u8>) {
        let mut named = self.named.lock();
        if named.0.get(&key).is_some_and(|own| !own.is_saved || *own.json == json) {
            return;
        }
        if let Some((switch, on)) = key.strip_prefix(SWITCH).map(|switch| (switch, json == b"true")) {
            match engine.set_switch(switch, on) {
                Ok(()) => info!(switch, on, "set a switch from the store"),
                Err(error) => warn!(%error, "cannot set a switch from the store"),
            }
        } else {
            self.has_policy.notify_one();
        }
        named.0.insert(key, Value { json: json.into(), is_saved: true });
    }
}

impl Named {
    fn put(&mut self, key: String, json: Arc<[u8]>) {
        self.0.insert(key, Value { json, is_saved: false });
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = String> {
        self.0.keys().cloned()
    }

    pub(super) fn unsaved(&self) -> Vec<(String, Arc<[u8]>)> {
        let unsaved = self.0.iter().filter(|(_, value)| !value.is_saved);
        unsaved.map(|(key, value)| (key.clone(), value.json.clone())).collect()
    }

    pub(super) fn saved(&mut self, key: &str, json: &Arc<[u8]>) {
        if let Some(value) = self.0.get_mut(key).filter(|value| Arc::ptr_eq(&value.json, json)) {
            value.is_saved = true;
        }
    }

    /// Takes a record that we wrote. If it is not what we have, the store has lost a later one.
    pub(super) fn reconcile(&mut self, key: &str, json: &[u8]) {
        if self.0.get(key).is_some_and(|own| *own.json != *json) {
            self.save_again(key);
        }
    }

    pub(super) fn save_again(&mut self, key: &str) {
        if let Some(value) = self.0.get_mut(key) {
            value.is_saved = false;
        }
    }
}
