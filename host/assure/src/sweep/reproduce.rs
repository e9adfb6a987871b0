//! A request of the sweep as the 3GPP bodies and flags that `decide` takes.

use arpeggio_engine::model::*;
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Serialize)]
pub struct Reproduction {
    /// For bash.
    pub command: String,
    session: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    service: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    update: Option<Value>,
    /// The arguments of `decide` besides the bodies.
    args: Vec<String>,
}

impl Reproduction {
    /// `args` name the policy, its settings and the configuration.
    pub fn new(request: &Request, mut args: Vec<String>) -> Self {
        args.extend(["--time".into(), request.arrival.time.to_string()]);
        args.extend(request.arrival.established.then(|| "--established".into()));
        args.extend(request.switches.iter().flat_map(|switch| ["--switch".into(), switch.into()]));
        let session = stated(session(&request.session));
        let (service, update) = match &request.question {
            Question::Service(facts) => (Some(stated(service(facts))), None),
            Question::UeRequest(facts) => (None, Some(stated(update(facts)))),
            _ => (None, None),
        };

        let mut words: Vec<String> =
            ["arpeggio", "decide"].into_iter().chain(args.iter().map(String::as_str)).map(quoted).collect();
        for (flag, body) in
            [("session", Some(&session)), ("service", service.as_ref()), ("update", update.as_ref())]
        {
            words.extend(body.map(|body| format!("--{flag} <(echo {})", quoted(&body.to_string()))));
        }
        Self { command: words.join(" "), session, service, update, args }
    }
}

fn session(session: &Session) -> Value {
    let plmn = |plmn: Plmn| {
        let [mcc, mnc] = plmn.codes();
        json!({"mcc": mcc, "mnc": mnc})
    };
    json!({
        "supi": session.supi.as_deref().unwrap_or("imsi-000000000000000"),
        "invalidSupi": session.supi.is_none().then_some(true),
        "gpsi": session.gpsi,
        "pei": session.pei,
        "dnn": session.dnn,
        "pduSessionId": 1,
        "pduSessionType": "IPV4",
        "notificationUri": "http://127.0.0.1:7790",
        "sliceInfo": {"sst": session.slice.sst, "sd": session.slice.sd.map(|sd| format!("{sd:06x}"))},
        "servingNetwork": session.serving_plmn.map(plmn),
        "accessType": session.access_type,
        "ratType": session.rat_type,
        "userLocationInfo": {"nrLocation": {
            "tai": session.tai.map(|tai| json!({"plmnId": plmn(tai.plmn), "tac": format!("{:06x}", tai.tac)})),
            "ncgi": session.cell.map(|cell| json!({"plmnId": plmn(cell.plmn), "nrCellId": format!("{:09x}", cell.id)})),
        }},
        "subsDefQos": {"5qi": session.subscribed_5qi, "arp": session.subscribed_arp},
    })
}

fn service(service: &Service) -> Value {
    let component = |media: &Media| {
        let usage =
            (media.usage != FlowUsage::NoInfo).then(|| json!({"1": {"fNum": 1, "flowUsage": media.usage}}));
        (
            media.number.to_string(),
            json!({"medCompN": media.number, "medType": media.media_type, "medSubComps": usage}),
        )
    };
    json!({"ascReqData": {
        "notifUri": "http://127.0.0.1:7790",
        "servUrn": service.urn,
        "afAppId": service.af_app_id,
        "mpsId": service.mps_id,
        "mcsId": service.mcs_id,
        "mcpttId": service.mcptt_id,
        "mcVideoId": service.mc_video_id,
        "resPrio": service.res_prio,
        "afReqData": service.identities_requested.then_some("UE_IDENTITY"),
        "medComponents": service.media.iter().map(component).collect::<Value>(),
    }})
}

fn update(request: &UeRequest) -> Value {
    let wanted = json!({"ruleOp": request.operation, "reqQos": {"5qi": request.five_qi}});
    json!({"repPolicyCtrlReqTriggers": ["RES_MO_RE"], "ueInitResReq": wanted})
}

/// Without the members that are null or empty.
fn stated(body: Value) -> Value {
    let Value::Object(members) = body else { return body };
    let members = members.into_iter().map(|(name, member)| (name, stated(member)));
    members.filter(|(_, member)| !member.is_null() && *member != json!({})).collect()
}

fn quoted(word: &str) -> String {
    let is_plain =
        !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
