//! Translates a partial update of the upstream's profile (TS 29.510 5.2.2.3.1) for the NRF.
//!
//! The upstream patches the profile that it registered. The NRF holds that profile without two
//! services, so there an index may mean another service, and a key none. Filtering the items one by
//! one cannot get that right. So the patch is applied here, and the NRF is sent the members whose
//! visible form has changed, each as a whole.

use arpeggio_pcf::MAX_BODY;
use serde_json::{Value, json};

use super::{
    json_patch::{PatchItem, pointer_to},
    refusal::Refusal,
};
use crate::outbound::nf_profile::{SERVICE_MEMBERS, without_our_services};

/// The members that say whose a profile is.
const IDENTITY_MEMBERS: [&str; 5] = ["nfInstanceId", "nfType", "fqdn", "ipv4Addresses", "ipv6Addresses"];
/// Each item costs a pass over the whole profile.
const MAX_ITEMS: usize = 256;

pub(super) struct Update(Vec<PatchItem>);

impl Update {
    pub(super) fn parse(body: &[u8]) -> Result<Self, Refusal> {
        let items: Vec<PatchItem> = serde_json::from_slice(body).map_err(|_| Refusal::NotAPatch)?;
        let update = Self(items);
        let is_pointer = |pointer: &str| pointer.is_empty() || pointer.starts_with('/');
        if update.0.len() > MAX_ITEMS || !update.pointers().all(is_pointer) {
            return Err(Refusal::NotAPatch);
        }
        Ok(update)
    }

    fn pointers(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(PatchItem::pointers)
    }

    /// Whether the NRF can be sent the update as it is, as it can a heartbeat.
    pub(super) fn leaves_services_and_identity(&self) -> bool {
        self.pointers().all(|pointer| match pointer.split('/').nth(1) {
            Some(member) => !SERVICE_MEMBERS.contains(&member) && !IDENTITY_MEMBERS.contains(&member),
            None => false,
        })
    }

    /// Whether the update names a service by its index, which only the whole profile can explain.
    pub(super) fn has_service_index(&self) -> bool {
        self.pointers().any(|pointer| pointer.starts_with("/nfServices/") && pointer != "/nfServices/-")
    }

    /// Returns the updated profile, or `None` if an item does not apply (RFC 6902 5).
    pub(super) fn apply(&self, profile: &Value) -> Option<Value> {
        let mut profile = profile.clone();
        for item in &self.0 {
            item.apply(&mut profile)?;
            // Each `copy` can double the size and the depth. The parser has a limit for the latter.
            let text = profile.to_string();
            if text.len() > MAX_BODY || serde_json::from_str::<Value>(&text).is_err() {
                return None;
            }
        }
        Some(profile)
    }

    /// Returns the patch that takes the NRF from the visible form of `before` to that of `after`.
    pub(super) fn for_nrf(&self, before: &Value, after: &Value) -> Value {
        let before = without_our_services(before);
        let after = without_our_services(after);
        let mut items = Vec::new();
        for (member, value) in after.as_object().into_iter().flatten() {
            let path = pointer_to(member);
            match before.get(member) {
                None => items.push(json!({"op": "add", "path": path, "value": value})),
                // A member that the upstream sets is sent even if unchanged, as a heartbeat's status is.
                Some(old) if old != value || self.0.iter().any(|item| item.path == path) => {
                    items.push(json!({"op": "replace", "path": path, "value": value}));
                }
                Some(_) => {}
            }
        }
        for (member, _) in before.as_object().into_iter().flatten() {
            if after.get(member).is_none() {
                items.push(json!({"op": "remove", "path": pointer_to(member)}));
            }
        }
        // A patch needs an item, and the upstream may count on any update to serve as a heartbeat.
        if items.is_empty() {
            let status = after.get("nfStatus").cloned().unwrap_or_else(|| "REGISTERED".into());
            items.push(json!({"op": "replace", "path": "/nfStatus", "value": status}));
        }
        items.into()
    }
}
