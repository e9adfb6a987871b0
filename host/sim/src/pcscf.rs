//! What a P-CSCF asks of the PCF (TS 29.514 B.5).

use std::{fmt::Write, net::Ipv4Addr};

use arpeggio_engine::model::{ResPrio, ServiceUrn};

pub(crate) const PATH: &str = "/npcf-policyauthorization/v1/app-sessions";
/// B.5 leaves the number to the P-CSCF's policy.
const EMERGENCY_PRIORITY: &str = "2";

/// An Npcf_PolicyAuthorization_Create.
pub(crate) struct Create {
    pub(crate) body: String,
    /// The `3gpp-Sbi-Message-Priority` header.
    pub(crate) priority: Option<&'static str>,
}

/// What a P-CSCF reads from an INVITE and its SDP.
pub(crate) struct Invite<'a> {
    pub(crate) request_uri: &'a str,
    pub(crate) video: bool,
    /// The member that names a priority service, and the priority.
    pub(crate) priority_service: Option<(&'static str, ResPrio)>,
}

/// For an emergency REGISTER: asks for the identities, with no service information.
pub(crate) fn register(call: u64, ue: Ipv4Addr) -> Create {
    let body = format!(r#"{},"servUrn":"sos","afReqData":"UE_IDENTITY"}}}}"#, start(call, ue));
    Create { body, priority: Some(EMERGENCY_PRIORITY) }
}

pub(crate) fn invite(call: u64, ue: Ipv4Addr, invite: &Invite) -> Create {
    // An sos URN shall be passed on with its sub-services, and any other service URN may be.
    let is_urn = invite.request_uri.get(..12).is_some_and(|start| start.eq_ignore_ascii_case("urn:service:"));
    let urn = is_urn.then(|| ServiceUrn::from(invite.request_uri));
    let is_emergency = urn.as_ref().is_some_and(ServiceUrn::is_emergency);

    // Writing to a string cannot fail.
    let mut body = start(call, ue);
    if let Some(urn) = urn {
        let _ = write!(body, r#","servUrn":{}"#, serde_json::Value::from(urn.as_str()));
    }
    if is_emergency {
        body += r#","afReqData":"UE_IDENTITY""#;
    }
    if let Some((member, priority)) = invite.priority_service {
        let _ = write!(body, r#","{member}":"priority","resPrio":"{priority}""#);
    }
    for (number, media) in [(1, "AUDIO"), (2, "VIDEO")].into_iter().take(1 + usize::from(invite.video)) {
        let before = if number == 1 { r#","medComponents":{"# } else { "," };
        let flows = format!(
            r#"["permit out 17 from any to {ue} 500{number}","permit in 17 from {ue} 500{number} to any"]"#
        );
        let _ = write!(
            body,
            r#"{before}"{number}":{{"medCompN":{number},"medType":"{media}","medSubComps":{{"1":{{"fNum":1,"fDescs":{flows}}}}}}}"#
        );
    }
    Create { body: body + "}}}", priority: is_emergency.then_some(EMERGENCY_PRIORITY) }
}

/// It offers IMS_SBI. The callback URI names the call, and nothing is ever sent to it.
fn start(call: u64, ue: Ipv4Addr) -> String {
    format!(r#"{{"ascReqData":{{"notifUri":"http://127.0.0.1/{call}","suppFeat":"10","ueIpv4":"{ue}""#)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(create: Create) -> (Value, Option<&'static str>) {
        (serde_json::from_str::<Value>(&create.body).unwrap()["ascReqData"].take(), create.priority)
    }

    #[test]
    fn an_emergency_registration_asks_for_the_identities_with_priority() {
        let expected = json!({"notifUri": "http://127.0.0.1/7", "suppFeat": "10", "ueIpv4": "127.0.0.1", "servUrn": "sos", "afReqData": "UE_IDENTITY"});
        assert_eq!(read(register(7, Ipv4Addr::LOCALHOST)), (expected, Some("2")));
    }

    #[test]
    fn the_request_uri_becomes_serv_urn_and_only_sos_has_priority() {
        for (request_uri, urn, priority) in [
            ("URN:service:sos.ecall.manual", json!("sos.ecall.manual"), Some("2")),
            ("urn:service:counseling", json!("counseling"), None),
            ("tel:+12025550147", Value::Null, None),
        ] {
            let (body, found) = read(invite(
                7,
                Ipv4Addr::LOCALHOST,
                &Invite { request_uri, video: true, priority_service: None },
            ));
            assert_eq!(
                (&body["servUrn"], found, body["afReqData"].is_string()),
                (&urn, priority, priority.is_some())
            );
            assert_eq!(body["medComponents"]["2"]["medType"], "VIDEO");
        }
    }
}
