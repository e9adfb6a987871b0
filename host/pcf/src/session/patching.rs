//! Applies merge patches to the request that an application session keeps.

use arpeggio_engine::BodyError;
use arpeggio_sbi::{common::ProblemDetails, merge_patch, pointer_token};
use serde_json::Value;

use super::App;

/// The most bytes that a body may have.
pub const MAX_BODY: usize = 64 << 10;

impl App {
    /// Its `medComponents`.
    pub(crate) fn media(&self) -> Value {
        let mut request: Value = serde_json::from_str(&self.request).unwrap_or_default();
        request.get_mut("medComponents").map(Value::take).unwrap_or_default()
    }

    /// Its request with these merge patches applied, as an `AppSessionContextReqData` may have it.
    pub(crate) fn patched(
        &self,
        patches: impl IntoIterator<Item = Value>,
    ) -> Result<Box<str>, ProblemDetails> {
        // A member that was skipped when it came, such as a number out of range, can fail here.
        let request = serde_json::from_str(&self.request)
            .map_err(|error| format!("the context cannot be patched: {error}"));
        let mut request: Value = request.map_err(BodyError::InvalidFormat)?;
        for patch in patches {
            forget_older_statuses(&mut request, &patch);
            merge_patch(&mut request, patch);
        }
        prune(&mut request);
        if let Some(members) = request.as_object_mut() {
            // It says something of one patch, and is no part of the context.
            members.remove("sipForkInd");
            members.retain(|name, value| name != "evSubsc" || value.get("events").is_some());
        }
        let request = request.to_string();
        if request.len() > MAX_BODY {
            return Err(ProblemDetails::new(
                413,
                "",
                format!("the patched context would pass {MAX_BODY} bytes"),
            ));
        }
        Ok(request.into())
    }
}

/// A component's new `fStatus` is that of all its flows, but for those that the patch excepts.
fn forget_older_statuses(request: &mut Value, patch: &Value) {
    let components = patch.get("medComponents").and_then(Value::as_object).into_iter().flatten();
    for (key, _) in components.filter(|(_, component)| component.get("fStatus").is_some_and(Value::is_string))
    {
        let subs = request.pointer_mut(&format!("/medComponents/{}/medSubComps", pointer_token(key)));
        let subs = subs.and_then(Value::as_object_mut).into_iter().flat_map(|subs| subs.values_mut());
        for sub in subs.filter_map(Value::as_object_mut) {
            sub.retain(|name, status| name != "fStatus" || status == "REMOVED");
        }
    }
}

/// Removes each member that is null or empty. No map or list of the schema may be empty, although
/// a patch can take away its last entry.
fn prune(value: &mut Value) {
    let Value::Object(members) = value else { return };
    members.retain(|_, member| {
        prune(member);
        match member {
            Value::Null => false,
            Value::Array(items) => !items.is_empty(),
            Value::Object(members) => !members.is_empty(),
            _ => true,
        }
    });
}
