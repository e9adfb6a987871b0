//! The records that are no sessions: the policies, and each switch. The last writer wins.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tracing::{info, warn};

use crate::deciding::Observed;

const POLICIES: &str = "policies";
const SWITCH: &str = "switch:";

pub(crate) struct GlobalRecords {
    observed: Arc<Observed>,
    values: Mutex<BTreeMap<String, Value>>,
    is_read: watch::Sender<bool>,
    /// Another replica, or an earlier run, has stored a policy.
    pub(crate) has_policy: Notify,
}

struct Value {
    json: Arc<[u8]>,
    is_saved: bool,
}

impl GlobalRecords {
    pub(super) fn new(observed: Arc<Observed>) -> Self {
        Self {
            observed,
            values: Mutex::default(),
            is_read: watch::Sender::new(false),
            has_policy: Notify::new(),
        }
    }

    /// Whether those that the store has have come.
    pub(crate) fn is_read(&self) -> bool {
        *self.is_read.borrow()
    }

    pub(crate) async fn until_read(&self) {
        // It fails only without a sender.
        let _ = self.is_read.subscribe().wait_for(|&is_read| is_read).await;
    }

    pub(super) fn mark_as_read(&self) {
        self.is_read.send_if_modified(|is_read| !std::mem::replace(is_read, true));
    }

    pub(crate) fn policies(&self) -> Option<Arc<[u8]>> {
        self.get(POLICIES).map(|(json, _)| json)
    }

    /// Their record is saved as soon as the store takes it.
    pub(crate) fn put_policies(&self, json: Arc<[u8]>) {
        self.values.lock().insert(POLICIES.into(), Value { json, is_saved: false });
    }

    /// Sets a switch here and for the store, as one step.
    pub(crate) fn set_switch(&self, name: &str, on: bool) -> Result<(), String> {
        let mut values = self.values.lock();
        self.observed.engine.set_switch(name, on).map_err(|error| error.to_string())?;
        values.insert(
            format!("{SWITCH}{name}"),
            Value { json: on.to_string().as_bytes().into(), is_saved: false },
        );
        info!(switch = name, on, "set a switch");
        Ok(())
    }

    /// Takes the store's record, unless one of ours is about to replace it.
    pub(super) fn receive(&self, key: &str, json: Vec<u8>) {
        let mut values = self.values.lock();
        if values.get(key).is_some_and(|own| !own.is_saved || *own.json == json) {
            return;
        }
        if let Some((switch, on)) = key.strip_prefix(SWITCH).map(|switch| (switch, json == b"true")) {
            match self.observed.engine.set_switch(switch, on) {
                Ok(()) => info!(switch, on, "set a switch from the store"),
                Err(error) => warn!(%error, "cannot set a switch from the store"),
            }
        } else {
            self.has_policy.notify_one();
        }
        values.insert(key.into(), Value { json: json.into(), is_saved: true });
    }

    /// With whether the store has it.
    pub(super) fn get(&self, key: &str) -> Option<(Arc<[u8]>, bool)> {
        self.values.lock().get(key).map(|value| (value.json.clone(), value.is_saved))
    }

    pub(super) fn keys(&self) -> Vec<String> {
        self.values.lock().keys().cloned().collect()
    }

    pub(super) fn unsaved(&self) -> Vec<(String, Arc<[u8]>)> {
        let values = self.values.lock();
        values
            .iter()
            .filter(|(_, value)| !value.is_saved)
            .map(|(key, value)| (key.clone(), value.json.clone()))
            .collect()
    }

    pub(super) fn saved(&self, key: &str, json: &Arc<[u8]>) {
        if let Some(value) = self.values.lock().get_mut(key).filter(|value| Arc::ptr_eq(&value.json, json)) {
            value.is_saved = true;
        }
    }

    pub(super) fn save_again(&self, key: &str) {
        if let Some(value) = self.values.lock().get_mut(key) {
            value.is_saved = false;
        }
    }
}
