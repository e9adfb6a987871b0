//! A peer that has answered 308 has moved for good (TS 29.512 5.5.2.2, TS 29.500 6.10.9). Later
//! callbacks go to its new place, since the old one may be shut down at any time.

use serde_json::json;

use super::Callback;
use crate::session::*;

impl Association {
    /// The SMF has redirected a notification for good. Returns whether that is news.
    pub(crate) fn follow_smf(&mut self, callback: &Callback, location: &str) -> bool {
        let is_update = callback.uri == self.update_uri();
        if !is_update && callback.uri != below(&self.notification_uri, "terminate") {
            return false;
        }
        // The location may be the new `notificationUri` with the operation's segment, or any other URI.
        let notification_uri = above(location, if is_update { "update" } else { "terminate" });
        self.moved_update_uri = (is_update && notification_uri.is_none()).then(|| location.into());
        self.notification_uri = notification_uri.as_deref().unwrap_or(location).into();
        // What becomes of the old SMF says nothing about this session any more.
        self.smf_run = None;
        self.slot = None;
        true
    }

    /// An application function has redirected a notification for good. Returns whether that is news.
    pub(crate) fn follow_af(&mut self, callback: &Callback, location: &str) -> bool {
        let Some(id) = self.outbox.af.app_of(callback.turn) else { return false };
        let bases = |segment| Some((above(&callback.uri, segment)?, above(location, segment)?));
        let Some((old, new)) = bases("notify").or_else(|| bases("terminate")) else { return false };
        self.outbox.af.readdress(id, &old, &new);

        let Some(app) = self.app_mut(id) else { return true };
        let request = app.read();
        let is_old = |uri: Option<String>| uri.is_some_and(|uri| below(&uri, "") == below(&old, ""));
        let mut patches = Vec::new();
        if is_old(request.notif_uri) {
            patches.push(json!({"notifUri": new}));
        }
        if is_old(request.ev_subsc.and_then(|subscription| subscription.notif_uri)) {
            patches.push(json!({"evSubsc": {"notifUri": new}}));
        }
        if let Ok(request) = app.patched(patches) {
            app.request = request;
        }
        true
    }
}
