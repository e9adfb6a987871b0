//! Npcf_SMPolicyControl_Delete (TS 29.512 4.2.5).

use arpeggio_engine::BodyError;
use arpeggio_sbi::n7::SmPolicyDeleteData;
use serde_json::Value;

use crate::{body::read_tree, session::*};

/// An `SmPolicyDeleteData`, or `null`.
#[derive(Debug, Default)]
pub(crate) struct Delete(Value);

impl Delete {
    pub(crate) fn read(body: &[u8], class: Class) -> Result<Self, BodyError> {
        match read_tree::<SmPolicyDeleteData>(body, &mut Vec::new()) {
            Err(_) if body.is_empty() || class == Class::Emergency => Ok(Self::default()),
            read => read.map(|(_, tree)| Self(tree)),
        }
    }
}

impl Association {
    pub(crate) fn delete(&mut self, Delete(said): &Delete, request_context: &RequestContext) {
        // Its services may still ask for a last report.
        if !self.apps.is_empty() {
            self.update_context(said, &self.addresses.clone());
            let mut news = News::default();
            let causes = said.get("ranNasRelCauses").and_then(Value::as_array).into_iter().flatten();
            for cause in causes.filter(|cause| cause.is_object()) {
                news.note(Event::Release, None, Some(("ranNasRelCauses", cause.clone())));
            }
            self.pass_on(&news, request_context);
        }
        match said.get("pduSessRelCause").and_then(Value::as_str) {
            Some(cause) if cause.eq_ignore_ascii_case("PS_TO_CS_HO") => {
                self.end_for("PS_TO_CS_HO", request_context)
            }
            _ => self.end(request_context),
        }
    }
}
