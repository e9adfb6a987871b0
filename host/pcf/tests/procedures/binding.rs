//! A call binds to the live session, and never to another subscriber's.

use arpeggio_testkit::bodies::*;
use serde_json::{Value, json};

use super::rig::{API_ROOT, Rig};

const A: &str = "imsi-00101000000000a";
const B: &str = "imsi-00101000000000b";

fn of(supi: &str, mut changes: Value) -> Value {
    (changes["supi"], changes["ipv4Address"]) = (supi.into(), "198.51.100.121".into());
    changes
}

fn identified(answer: &Value) -> &Value {
    &answer["ascRespData"]["ueIds"][0]["supi"]
}

#[test]
fn the_newest_holder_of_an_address_gets_the_call_and_the_older_is_asked_about() {
    for (older, newer) in [(SOS, IMS), (IMS, SOS), (SOS, SOS), (IMS, IMS)] {
        let mut rig = Rig::new();
        let stale = rig.open(older, of(A, json!({})));
        // The SMF is slow to say that it has forgotten.
        rig.answers = vec![(503, Value::Null); 2];
        let live = rig.open(newer, of(B, json!({})));
        rig.smf.remove(&stale);
        assert_eq!(identified(&rig.create(SOS_CALL, json!({})).is(201).body), B);

        (0..20).for_each(|_| rig.wait(5));
        assert_eq!(ids(&rig.policy(&live)).len(), 1);
        rig.get(&stale).is(404);
    }
}

#[test]
fn an_older_holder_that_its_smf_still_has_keeps_its_call() {
    let mut rig = Rig::new();
    let first = rig.open(SOS, of(A, json!({})));
    rig.open(SOS_CALL, json!({}));
    rig.open(IMS, of(B, json!({})));
    rig.wait(60);
    assert_eq!((ids(&rig.policy(&first)).len(), rig.to_af.len()), (1, 0));
}

#[test]
fn overlapping_ranges_both_stay_and_a_guess_gives_no_identities() {
    let mut rig = Rig::new();
    let sessions =
        [(A, "north"), (B, "south")].map(|(supi, it)| rig.open(SOS, of(supi, json!({"ipDomain": it}))));
    assert!(rig.to_smf.is_empty());
    for (supi, domain) in [(A, "north"), (B, "south")] {
        assert_eq!(identified(&rig.create(SOS_CALL, json!({"ipDomain": domain})).is(201).body), supi);
    }
    assert_eq!(sessions.map(|session| ids(&rig.policy(&session)).len()), [1, 1]);

    let guess = rig.create(SOS_CALL, json!({})).is(201);
    assert_eq!(
        (identified(&guess.body), &guess.ignored[..]),
        (&Value::Null, &["/ascReqData/afReqData".into()][..])
    );
}

#[test]
fn a_later_recovery_time_ends_what_that_smf_has_forgotten() {
    let mut rig = Rig::new();
    let mut open = |number, smf: &str, day: u8| {
        let mut changes = ue(number);
        changes["smfId"] = format!("00000000-0000-4000-8000-00000000000{smf}").into();
        changes["recoveryTime"] = format!("2026-03-0{day}T00:00:00Z").into();
        rig.open(IMS, changes)
    };
    let sessions = [open(1, "a", 1), open(2, "a", 1), open(3, "b", 1), open(4, "a", 2)];
    // The second is restored. Nobody asks about the third.
    [0, 2].iter().for_each(|&index| drop(rig.smf.remove(&sessions[index])));
    rig.wait(1);
    assert_eq!(sessions.map(|session| rig.get(&session).status), [404, 200, 200, 200]);
}

#[test]
fn a_session_that_its_smf_has_forgotten_goes_within_a_day() {
    let mut rig = Rig::new();
    let sessions = [1, 2].map(|number| rig.open(IMS, ue(number)));
    rig.smf.remove(&sessions[0]);
    (0..24 * 6).for_each(|_| rig.wait(600));
    assert_eq!(sessions.map(|session| rig.get(&session).status), [404, 200]);
    assert!(rig.to_smf.len() <= 5, "{}", rig.to_smf.len());
}

#[test]
fn open5gs_gives_a_forgotten_sessions_uri_to_another() {
    let mut rig = Rig::new();
    let first = json!("http://127.0.0.1:7790/nsmf-callback/v1/sm-policy-notify/7");
    let stale = rig.open(SOS, json!({"notificationUri": first}));
    let call = rig.open(SOS_CALL, json!({}));
    rig.open(IMS, json!({"notificationUri": first, "supi": B}));
    rig.get(&stale).is(404);
    rig.delete(&call).is(204);
    assert_eq!(rig.to_smf.len(), 1, "its removal would go to the new session");
}

#[test]
fn framed_routes_bind_and_a_second_prefix_ends_no_call() {
    let mut rig = Rig::new();
    let routes = json!({"ipv6AddressPrefix": "2001:db8:1::/64", "ipv4FrameRouteList": ["192.0.2.64/26"],
        "ipv6FrameRouteList": ["2001:db8:f00::/40"]});
    let session = rig.open(SOS, routes);
    for address in ["192.0.2.70", "2001:db8:f01::1", "2001:db8:1::7"] {
        rig.open(SOS_CALL, json!({"ueIpv4": address}));
    }
    rig.update(&session, json!({"ipv6AddressPrefix": "2001:db8:2::/64"})).is(200);
    rig.open(SOS_CALL, json!({"ueIpv4": null, "ueIpv6": "2001:db8:2::7"}));
    assert_eq!((ids(&rig.policy(&session)).len(), rig.to_af.len()), (4, 0));

    rig.update(&session, json!({"relIpv6AddressPrefix": "2001:db8:1::/64"})).is(200);
    assert_eq!((ids(&rig.policy(&session)).len(), rig.to_af.len()), (3, 1));
    let unknown = rig.create(SOS_CALL, json!({"ueIpv4": "192.0.2.7"})).is(500);
    assert_eq!(unknown.body["detail"], "no PDU session has the UE address 192.0.2.7");
}

#[test]
fn a_create_that_comes_twice_gets_its_201_again() {
    let mut rig = Rig::new();
    let mut twice = |path, name| {
        let [first, second] = [(); 2].map(|()| rig.send("POST", path, body(name, json!({}))).is(201));
        assert_eq!((&first.path, &first.body), (&second.path, &second.body));
        first.path
    };
    let (session, _) = (twice(N7, SOS), twice(N5, SOS_CALL));

    // Even a late one leaves a live call alone.
    rig.wait(3600);
    assert_eq!(rig.send("POST", N7, body(SOS, json!({}))).is(201).path, session);
    assert_eq!((ids(&rig.policy(&session)).len(), rig.to_smf.len(), rig.to_af.len()), (1, 1, 0));
}

#[test]
fn no_collision_and_no_limit_ends_a_live_emergency_call() {
    let mut rig = Rig::new().standard();
    let (session, call) = (rig.open(SOS, json!({})), rig.open(SOS_CALL, json!({})));
    let voice = ids(&rig.policy(&session)).remove(0);

    rig.open(SOS, json!({"ipv4Address": "198.51.100.9"}));
    for number in 0..40 {
        rig.open(SOS_REGISTRATION, json!({"afAppId": number.to_string()}));
    }
    let text = |number: u16| (number.to_string(), component(number, "TEXT"));
    for number in 0..10 {
        rig.create(
            SOS_CALL,
            json!({"afAppId": number.to_string(), "medComponents": Value::from_iter((2..17).map(text))}),
        );
    }
    assert!(ids(&rig.policy(&session)).contains(&voice));
    assert!(rig.to_af.iter().all(|told| told["resUri"] != format!("{API_ROOT}{call}")));
}
