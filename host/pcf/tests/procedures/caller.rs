//! Of several live holders of an address, a request is bound to the one that it describes.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::{ALL_FEATURES, Rig, events};

const A: &str = "imsi-001010000000001";
const B: &str = "imsi-001010000000002";
const GPSI_A: &str = "msisdn-12025550101";
const GPSI_B: &str = "msisdn-12025550102";

/// Opens a session of A or B with the samples' emergency address. Its cell ends as its SUPI does.
fn open(rig: &mut Rig, supi: &str, changes: Value) -> String {
    let gpsi = if supi == A { GPSI_A } else { GPSI_B };
    let cell = json!({"nrLocation": {"ncgi": {"nrCellId": cell_of(supi)}}});
    rig.open(SOS, with(json!({"supi": supi, "gpsi": gpsi, "userLocationInfo": cell}), &changes))
}

/// Unlike a merge, this keeps each `null`, so that it removes a member of the sample.
fn with(mut members: Value, more: &Value) -> Value {
    members.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    members
}

fn cell_of(supi: &str) -> &str {
    supi.split_at(supi.len() - 9).1
}

/// Makes an emergency call that says only this of its caller, and returns the answer.
fn call(rig: &mut Rig, claims: &Value) -> Value {
    rig.create(SOS_CALL, with(json!({"dnn": null, "gpsi": null}), claims)).is(201).body
}

/// The SUPI and the cell that an answer gives away.
fn disclosed(answer: &Value) -> (Option<&str>, Option<&str>) {
    let cell = &answer["evsNotif"]["ueLoc"]["nrLocation"]["ncgi"]["nrCellId"];
    (answer["ascRespData"]["ueIds"][0]["supi"].as_str(), cell.as_str())
}

fn rules(rig: &mut Rig, session: &str) -> usize {
    ids(&rig.policy(session)).len()
}

#[test]
fn each_thing_that_a_request_says_of_its_caller_tells_two_holders_apart() {
    let slice = |sst: u8| json!({"sliceInfo": {"sst": sst}});
    // What A's session has, what B's has, and what A's call says.
    let cases = [
        (json!({}), json!({"dnn": "internet"}), json!({"dnn": "sos"})),
        (json!({}), json!({"dnn": "internet"}), json!({"dnn": "SOS.mnc001.mcc001.gprs"})),
        (json!({}), json!({"dnn": "internet"}), json!({"dnn": "ims"})),
        (json!({}), json!({"dnn": "ims"}), json!({"dnn": "sos"})),
        (json!({"dnn": "ims"}), json!({"dnn": "internet"}), json!({"dnn": "ims"})),
        (json!({"ipDomain": "north"}), json!({}), json!({"supi": A})),
        (json!({"ipDomain": "north"}), json!({}), json!({"gpsi": GPSI_A})),
        (json!({"ipDomain": "north"}), json!({}), json!({"ipDomain": "north"})),
        (json!({}), json!({}), json!({"supi": A})),
        (json!({"dnn": "ims"}), json!({}), json!({"dnn": "ims", "gpsi": GPSI_A})),
        (json!({"ipDomain": "north"}), json!({}), json!({"ipDomain": "NORTH"})),
        (json!({"ipDomain": "north"}), json!({}), json!({"ipDomain": "west", "supi": A})),
        (json!({}), json!({}), json!({"gpsi": "msisdn-+12025550101"})),
        (slice(1), slice(2), slice(1)),
        (slice(1), slice(2), json!({"sliceInfo": {"sst": 1, "sd": "FFFFFF"}})),
        // The subscriber counts for more than an attribute that a client has got wrong.
        (json!({}), json!({"dnn": "internet"}), json!({"dnn": "internet", "supi": A})),
    ];
    for (of_a, of_b, claims) in cases {
        for a_is_older in [true, false] {
            let mut rig = Rig::new();
            let mut order = [(A, of_a.clone()), (B, of_b.clone())];
            order.rotate_left(usize::from(!a_is_older));
            let mut sessions = order.map(|(supi, changes)| open(&mut rig, supi, changes));
            sessions.rotate_left(usize::from(!a_is_older));
            rig.wait(5);

            let answer = call(&mut rig, &claims);
            let case = format!("{of_a} {of_b} {claims} {a_is_older}");
            assert_eq!(sessions.map(|session| rules(&mut rig, &session)), [1, 0], "{case}");
            assert_eq!(disclosed(&answer), (Some(A), Some(cell_of(A))), "{case}");
        }
    }
}

#[test]
fn an_emergency_call_that_says_nothing_goes_to_the_emergency_session_and_learns_nothing() {
    let mut rig = Rig::new();
    let sessions = [open(&mut rig, A, json!({})), open(&mut rig, B, json!({"dnn": "internet"}))];
    rig.wait(5);
    assert_eq!(disclosed(&call(&mut rig, &json!({}))), (None, None));
    assert_eq!(sessions.map(|session| rules(&mut rig, &session)), [1, 0]);
}

#[test]
fn a_sole_holder_is_served_whatever_a_client_gets_wrong() {
    let known = (Some(A), Some(cell_of(A)));
    for (claims, expected) in [
        (json!({"dnn": "ims"}), known),
        (json!({"dnn": "", "ipDomain": ""}), known),
        (json!({"supi": "imsi-12025550101"}), known),
        (json!({"gpsi": "msisdn-02025550101"}), known),
        (json!({"gpsi": "msisdn-anonymous"}), known),
        (json!({"supi": A, "gpsi": GPSI_B}), known),
        (json!({"sliceInfo": {"sst": 9}}), known),
        // These may be about a session that another PCF has.
        (json!({"dnn": "internet"}), (None, None)),
        (json!({"supi": B}), (None, None)),
        (json!({"gpsi": GPSI_B}), (None, None)),
        (json!({"supi": "nai-b@example.org"}), (None, None)),
    ] {
        let mut rig = Rig::new();
        let session = open(&mut rig, A, json!({}));
        assert_eq!(disclosed(&call(&mut rig, &claims)), expected, "{claims}");
        assert_eq!(rules(&mut rig, &session), 1, "{claims}");
    }
}

#[test]
fn a_call_that_was_bound_to_a_forgotten_session_moves_to_the_live_one() {
    let mut rig = Rig::new();
    let stale = open(&mut rig, A, json!({}));
    let live = open(&mut rig, B, json!({"dnn": "ims"}));
    rig.wait(5);
    rig.smf.remove(&stale);

    let call = rig.open(SOS_CALL, json!({"gpsi": null}));
    for _ in 0..20 {
        rig.wait(5);
    }
    rig.get(&stale).is(404);
    assert!(rig.smf[&live].carries_voice(" 41000 ") && rig.heard().is_empty());
    rig.patch(&call, json!({"0": audio("192.0.2.1", 4000)})).is(200);
    assert!(rig.smf[&live].carries_voice(" 4000 "));
    rig.delete(&call).is(204);
    assert_eq!(rules(&mut rig, &live), 0);
}

#[test]
fn a_call_stays_with_a_session_that_its_smf_has_confirmed() {
    let mut rig = Rig::new();
    let sessions = [open(&mut rig, A, json!({})), open(&mut rig, B, json!({"dnn": "ims"}))];
    rig.wait(5);
    rig.open(SOS_CALL, json!({"gpsi": null}));
    rig.wait(5);
    rig.delete(&sessions[0]).is(204);
    assert_eq!(rig.heard()[0]["termCause"], "PDU_SESSION_TERMINATION");
    assert_eq!(rules(&mut rig, &sessions[1]), 0);
}

#[test]
fn a_pcscf_restoration_is_not_carried_out_on_a_guess() {
    let mut rig = Rig::new();
    for (supi, domain) in [(A, "north"), (B, "south")] {
        open(&mut rig, supi, json!({"dnn": "ims", "ipDomain": domain}));
    }
    let path = format!("{N5}/pcscf-restoration");
    rig.send("POST", &path, json!({"ueIpv4": "198.51.100.121"})).is(500);
    let stranger = json!({"ueIpv4": "198.51.100.121", "ipDomain": "south", "supi": A});
    rig.send("POST", &path, stranger).is(500);
    assert!(rig.told().is_empty());
    rig.send("POST", &path, json!({"ueIpv4": "198.51.100.121", "supi": A})).is(204);
    assert_eq!(rig.told()[0]["pcscfRestIndication"], true);
}

#[test]
fn a_caller_without_a_sim_is_not_taken_for_a_subscriber_that_a_request_names() {
    for (supi, expected) in [(A, Some(cell_of(A))), (B, None)] {
        let mut rig = Rig::new();
        open(&mut rig, A, json!({"invalidSupi": true, "gpsi": null, "pei": "imei-490154203237518"}));
        assert_eq!(disclosed(&call(&mut rig, &json!({"supi": supi}))).1, expected);
    }
}

#[test]
fn an_emergency_session_whose_smf_is_silent_does_not_take_a_newer_holders_call() {
    let mut rig = Rig::new();
    open(&mut rig, A, json!({}));
    rig.answers.push((503, Value::Null));
    let live = open(&mut rig, B, json!({"dnn": "ims", "notificationUri": "http://127.0.0.2:7790/smf"}));
    call(&mut rig, &json!({"dnn": "ims"}));
    assert_eq!(rules(&mut rig, &live), 1);
}

#[test]
fn a_call_that_misnames_its_dnn_leaves_a_forgotten_session() {
    for (named, of_live) in [("sos", "ims"), ("ims", "internet")] {
        let mut rig = Rig::new();
        let stale = open(&mut rig, A, json!({"dnn": named}));
        rig.answers.push((503, Value::Null));
        let live = open(&mut rig, B, json!({"dnn": of_live}));
        rig.smf.remove(&stale);
        assert_eq!(disclosed(&call(&mut rig, &json!({"dnn": named}))), (None, None));
        for _ in 0..20 {
            rig.wait(5);
        }
        assert_eq!((rules(&mut rig, &live), rig.heard()), (1, vec![]));
    }
}

#[test]
fn a_prefix_within_another_is_preferred_but_is_no_proof() {
    let mut rig = Rig::new();
    let sessions = [(A, "2001:db8:0:1::/64"), (B, "2001:db8::/56")].map(|(supi, prefix)| {
        open(&mut rig, supi, json!({"ipv4Address": null, "ipv6AddressPrefix": prefix}))
    });
    let answer = call(&mut rig, &json!({"ueIpv4": null, "ueIpv6": "2001:db8:0:1::7"}));
    assert_eq!(disclosed(&answer), (None, None));
    assert_eq!(sessions.map(|session| rules(&mut rig, &session)), [1, 0]);
}

#[test]
fn a_request_that_names_two_subscribers_or_rules_one_out_learns_nothing() {
    for (of_a, claims) in
        [(json!({}), json!({"supi": A, "gpsi": GPSI_B})), (json!({"gpsi": null}), json!({"gpsi": GPSI_A}))]
    {
        let mut rig = Rig::new();
        let sessions = [open(&mut rig, A, of_a), open(&mut rig, B, json!({}))];
        rig.wait(5);
        assert_eq!(disclosed(&call(&mut rig, &claims)), (None, None), "{claims}");
        assert_eq!(sessions.map(|session| rules(&mut rig, &session)), [1, 0], "{claims}");
    }
}

#[test]
fn the_check_of_a_guess_does_not_give_the_next_call_to_a_stranger() {
    let mut rig = Rig::new();
    open(&mut rig, B, json!({"ipDomain": "north"}));
    open(&mut rig, A, json!({}));
    rig.wait(5);
    rig.answers = vec![(503, Value::Null); 2];
    for number in 0..2 {
        assert_eq!(disclosed(&call(&mut rig, &json!({"afAppId": number.to_string()}))), (None, None));
    }
    rig.wait(5);
    let rules = rig.smf.values().map(|session| session.flows.len());
    assert_eq!(Vec::from_iter(rules), [0, 2]);
}

#[test]
fn a_call_ends_with_a_session_that_its_smf_has_just_updated() {
    let mut rig = Rig::new();
    let sessions = [open(&mut rig, A, json!({})), open(&mut rig, B, json!({"dnn": "ims"}))];
    rig.wait(5);
    rig.answers.push((503, Value::Null));
    call(&mut rig, &json!({}));
    rig.update(&sessions[0], json!({"ratType": "NR"})).is(200);
    rig.delete(&sessions[0]).is(204);
    assert_eq!((rig.heard().len(), rules(&mut rig, &sessions[1])), (1, 0));
}

#[test]
fn a_session_that_may_be_a_strangers_is_not_asked_for_its_facts() {
    let mut rig = Rig::new().standard();
    let charging = json!({"accNetChaIdValue": 9, "sessionChScope": true});
    open(&mut rig, A, json!({"suppFeat": ALL_FEATURES, "accNetChId": charging}));
    let answer =
        call(&mut rig, &json!({"supi": B, "evSubsc": events(&["CHARGING_CORRELATION", "ANI_REPORT"])}));
    assert_eq!(answer["evsNotif"]["anChargIds"], Value::Null);
    assert_eq!(rig.told()[0]["lastReqRuleData"], Value::Null);
}
