//! Builds requests from the samples in `examples/wire`, and picks decisions apart.

use std::{net::Ipv4Addr, path::Path};

use serde_json::{Value, json};

/// The collection of SM policy associations.
pub const N7: &str = "/npcf-smpolicycontrol/v1/sm-policies";
/// The collection of application sessions.
pub const N5: &str = "/npcf-policyauthorization/v1/app-sessions";
/// The sample of an emergency PDU session.
pub const SOS: &str = "n7-open5gs-create-emergency";
/// The sample of a PDU session on the IMS DNN.
pub const IMS: &str = "n7-open5gs-create-normal";
/// The sample of an emergency call on [`SOS`].
pub const SOS_CALL: &str = "n5-kamailio-call-emergency-synthetic";
/// The sample of an emergency registration on [`SOS`].
pub const SOS_REGISTRATION: &str = "n5-kamailio-register-emergency-synthetic";
/// The sample of a registration on [`IMS`].
pub const REGISTRATION: &str = "n5-kamailio-register-normal";
/// The sample of an ordinary call on [`IMS`].
pub const CALL: &str = "n5-kamailio-call-normal";

/// The repository's folder.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// A sample, with `changes` merged into it or into its `ascReqData`.
pub fn body(name: &str, changes: Value) -> Value {
    let file = root().join(format!("examples/wire/{name}.json"));
    let mut body: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    let changes = if body.get("ascReqData").is_some() { json!({"ascReqData": changes}) } else { changes };
    arpeggio_sbi::merge_patch(&mut body, changes);
    body
}

/// The ids of the PCC rules that a decision installs, changes or removes.
pub fn ids(decision: &Value) -> Vec<String> {
    decision["pccRules"].as_object().into_iter().flat_map(|rules| rules.keys().cloned()).collect()
}

/// The one entry of a map.
#[track_caller]
pub fn only(map: &Value) -> &Value {
    let entries = map.as_object().unwrap_or_else(|| panic!("{map} is no map"));
    assert_eq!(entries.len(), 1, "{map}");
    entries.values().next().unwrap()
}

/// The ARP of the default QoS flow.
#[track_caller]
pub fn default_arp(decision: &Value) -> &Value {
    &only(&decision["sessRules"])["authDefQos"]["arp"]
}

/// The ARP level of a decision's one rule.
#[track_caller]
pub fn level(decision: &Value) -> u64 {
    only(&decision["qosDecs"])["arp"]["priorityLevel"].as_u64().unwrap()
}

/// What makes a session that of another UE.
pub fn ue(number: u32) -> Value {
    json!({"supi": format!("imsi-00101{number:010}"), "ipv4Address": Ipv4Addr::from(0x0a00_0000 + number)})
}

/// What binds a service to that UE's session.
pub fn of_ue(number: u32) -> Value {
    json!({"ueIpv4": ue(number)["ipv4Address"]})
}

/// A media component with one flow each way.
pub fn component(number: u16, media_type: &str) -> Value {
    let port = 5000 + 2 * number;
    let filters = [
        format!("permit out 17 from 203.0.113.50 to any {port}"),
        format!("permit in 17 from any to 203.0.113.50 {port}"),
    ];
    json!({"medCompN": number, "medType": media_type, "medSubComps": {"1": {"fNum": 1, "fDescs": filters}}})
}

/// Voice with its RTCP, from this port of the other party's.
pub fn audio(remote: &str, port: u16) -> Value {
    let filters = |port: u16| {
        [
            format!("permit out 17 from {remote} {port} to any"),
            format!("permit in 17 from any to {remote} {port}"),
        ]
    };
    json!({"medCompN": 1, "medType": "AUDIO", "medSubComps": {
        "0": {"fNum": 1, "fDescs": filters(port), "marBwDl": null, "fStatus": null},
        "1": {"fNum": 2, "fDescs": filters(port + 1), "flowUsage": "RTCP"}}})
}
