//! Of several live holders of an address, a request is bound to the one that it describes.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::Rig;

const A: &str = "imsi-001010000000001";
const B: &str = "imsi-001010000000002";
const GPSI_A: &str = "msisdn-12025550101";
const GPSI_B: &str = "msisdn-12025550102";

/// Opens a session of A or B with the samples' emergency address. Its cell ends as its SUPI does.
fn open(rig: &mut Rig, supi: &str, changes: Value) -> String {
    let gpsi = if supi == A { GPSI_A } else { GPSI_B };
    let cell = json!({"nrLocation": {"ncgi": {"nrCellId": cell_of(supi)}}});
    let mut session = json!({"supi": supi, "gpsi": gpsi, "userLocationInfo": cell});
    arpeggio_sbi::merge_patch(&mut session, changes);
    rig.open(SOS, session)
}

fn cell_of(supi: &str) -> &str {
    &supi[supi.len() - 9..]
}

/// Makes an emergency call that says only this of its caller, and returns the answer.
fn call(rig: &mut Rig, claims: &Value) -> Value {
    let mut changes = json!({"dnn": null, "gpsi": null});
    for (name, value) in claims.as_object().unwrap() {
        changes[name] = value.clone();
    }
    rig.create(SOS_CALL, changes).is(201).body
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
        (slice(1), slice(2), slice(1)),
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
        (json!({"sliceInfo": {"sst": 9}}), known),
        // These may be about a session that another PCF has.
        (json!({"dnn": "internet"}), (None, None)),
        (json!({"supi": B}), (None, None)),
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
    assert!(rig.told().is_empty());
    rig.send("POST", &path, json!({"ueIpv4": "198.51.100.121", "supi": A})).is(204);
    assert_eq!(rig.told()[0]["pcscfRestIndication"], true);
}
