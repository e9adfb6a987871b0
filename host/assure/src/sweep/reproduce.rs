//! A request as the 3GPP bodies and flags that `decide` takes, and as the lines of a case.

use arpeggio_engine::model::*;
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Serialize)]
pub struct Reproduction {
    /// For bash.
    pub command: String,
    /// All of a `[[case]]` but its name and what it expects.
    pub case: String,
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
        let Arrival { message_priority, since_emergency_call, .. } = request.arrival;
        if message_priority != Arrival::DEFAULT_MESSAGE_PRIORITY {
            args.extend(["--message-priority".into(), message_priority.to_string()]);
        }
        args.extend(
            since_emergency_call.iter().flat_map(|it| ["--since-emergency-call".into(), it.to_string()]),
        );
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
        Self { command: words.join(" "), case: case(request), session, service, update, args }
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
            json!({
                "medCompN": media.number,
                "medType": media.media_type,
                "medSubComps": usage,
                "marBwUl": rate(media.max_bit_rates.uplink),
                "marBwDl": rate(media.max_bit_rates.downlink),
                "mirBwUl": rate(media.min_bit_rates.uplink),
                "mirBwDl": rate(media.min_bit_rates.downlink),
                "resPrio": media.res_prio,
                "preemptCap": media.may_preempt.map(|may| if may { "MAY_PREEMPT" } else { "NOT_PREEMPT" }),
                "preemptVuln": media.preemptable.map(|is| if is { "PREEMPTABLE" } else { "NOT_PREEMPTABLE" }),
            }),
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
    let BitRates { uplink, downlink } = request.guaranteed_bit_rates;
    let qos = json!({"5qi": request.five_qi, "gbrUl": rate(uplink), "gbrDl": rate(downlink)});
    let wanted = json!({"ruleOp": request.operation, "reqQos": qos});
    json!({"repPolicyCtrlReqTriggers": ["RES_MO_RE"], "ueInitResReq": wanted})
}

fn rate(bits: Option<u64>) -> Option<String> {
    bits.map(|bits| format!("{bits} bps"))
}

/// It leaves out what a case need not say.
fn case(request: &Request) -> String {
    let beyond = |mut stated: Value, usual: Value| {
        stated
            .as_object_mut()
            .into_iter()
            .for_each(|it| it.retain(|key, value| usual.get(key) != Some(value)));
        stated
    };
    let mut keys = vec![("session", beyond(json!(request.session), json!(Session::ims())))];
    match &request.question {
        Question::Service(service) => {
            let mut facts = beyond(json!(service), json!(Service::default()));
            for (number, media) in
                (1..).zip(facts.get_mut("media").and_then(Value::as_array_mut).into_iter().flatten())
            {
                let mut usual = Media::default();
                usual.number = if service.media.iter().zip(1..).all(|(it, place)| it.number == place) {
                    number
                } else {
                    1
                };
                *media = beyond(media.take(), json!(usual));
            }
            keys.push(("service", facts));
        }
        Question::UeRequest(wanted) => {
            keys.push(("update", beyond(json!(wanted), json!(UeRequest::default()))))
        }
        _ => {}
    }
    let (arrival, usual) = (request.arrival, Arrival::default());
    let others = [
        ("switches", json!(request.switches), json!([])),
        ("time", json!(arrival.time), json!(usual.time)),
        ("message_priority", json!(arrival.message_priority), json!(usual.message_priority)),
        ("established", json!(arrival.established), json!(false)),
        ("since_emergency_call", json!(arrival.since_emergency_call), Value::Null),
    ];
    keys.extend(
        others.into_iter().filter(|(_, value, usual)| value != usual).map(|(key, value, _)| (key, value)),
    );
    Vec::from_iter(keys.iter().map(|(key, value)| format!("{key} = {}", inline(value)))).join("\n")
}

/// As TOML, whose strings and numbers are JSON's.
fn inline(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(inline)).join(", ")),
        Value::Object(members) if members.values().all(Value::is_null) => "{}".into(),
        Value::Object(members) => {
            let members = members
                .iter()
                .filter(|(_, it)| !it.is_null())
                .map(|(key, it)| format!("{key} = {}", inline(it)));
            format!("{{ {} }}", Vec::from_iter(members).join(", "))
        }
        plain => plain.to_string().replace('\x7f', "\\u007f"),
    }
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
