//! The `AppSessionContext` that goes in and out.

use arpeggio_engine::Flaw;
use arpeggio_sbi::{
    Features,
    n5::{AppSessionContextReqData, UeIdentityInfo},
};
use serde::Serialize;
use serde_json::{Value, value::RawValue};

use crate::{ProblemDetails, Reply, body::check_uri, session::Association};

pub(super) const EVENTS_URI: &str = "/ascReqData/evSubsc/notifUri";

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Context<'a> {
    asc_req_data: Option<&'a RawValue>,
    asc_resp_data: RespData,
    #[serde(skip_serializing_if = "Option::is_none")]
    evs_notif: Option<Value>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct RespData {
    #[serde(skip_serializing_if = "Option::is_none")]
    ue_ids: Option<[UeIdentityInfo; 1]>,
    supp_feat: Features,
}

impl Association {
    /// Open5GS's application function needs its own request back.
    pub(super) fn reply(
        &self,
        id: u64,
        status: u16,
        evs_notif: Option<Value>,
    ) -> Result<Reply, ProblemDetails> {
        let app = self.app(id).ok_or_else(not_found)?;
        // TS 29.514 4.2.2.18 and B.5
        let ue_ids = UeIdentityInfo::of(&self.session).filter(|_| app.discloses_identities).map(|ids| [ids]);
        let (asc_req_data, asc_resp_data) =
            (serde_json::from_str(&app.request).ok(), RespData { ue_ids, supp_feat: app.features });
        Ok(Reply::json(status, &Context { asc_req_data, asc_resp_data, evs_notif }))
    }
}

pub(super) fn unwrap(mut context: Value) -> Value {
    context.get_mut("ascReqData").map(Value::take).unwrap_or_default()
}

/// Without a usable address of its own, a subscription has the context's.
pub(super) fn check_events_uri(data: &AppSessionContextReqData, tree: &mut Value, ignored: &mut Vec<Flaw>) {
    if let Some(flaw) = events_uri_flaw(data) {
        ignored.push(flaw);
        tree.get_mut("evSubsc")
            .and_then(Value::as_object_mut)
            .map(|subscription| subscription.remove("notifUri"));
    }
}

pub(super) fn events_uri_flaw(data: &AppSessionContextReqData) -> Option<Flaw> {
    check_uri(EVENTS_URI, data.ev_subsc.as_ref()?.notif_uri.as_ref()?).err()
}

pub(crate) fn not_found() -> ProblemDetails {
    ProblemDetails::new(404, "APPLICATION_SESSION_CONTEXT_NOT_FOUND", "there is no such application session")
}
