use super::{RequestType::*, Routed::*, *};

const OLD: u8 = 1;
const NEW: u8 = 2;

fn amf() -> Amf {
    Amf {
        smfs: [("ims", "ims-smf"), ("internet", "internet-smf"), ("sos", "sos-smf")].into(),
        lmfs: [("route", "lmf")].into(),
        emergency_dnn: Some("sos"),
        emergency_s_nssai: Some("emergency-slice"),
        emergency_smf: None,
    }
}

/// A UE with one session, `OLD`, at "old-smf".
fn ue(emergency: bool, reallocation: Option<Reallocation>) -> UeContext {
    let sessions =
        [(OLD, RoutingContext { smf: "old-smf", emergency, reallocation, reallocated_smf: None })].into();
    UeContext { sessions, default_dnn: Some("internet"), ..UeContext::default() }
}

fn sm(id: u8, request: RequestType) -> Sm {
    Sm { id, old_id: None, request: Some(request), s_nssai: Some("own-slice"), dnn: Some("ims") }
}

fn replacing() -> Sm {
    Sm { old_id: Some(OLD), ..sm(NEW, Initial) }
}

fn configured(sm: Sm) -> Sm {
    Sm { s_nssai: Some("emergency-slice"), dnn: Some("sos"), ..sm }
}

fn route(ue: &mut UeContext, sm: Sm) -> Routed {
    amf().route(ue, Payload::Sm(sm))
}

#[test]
fn without_a_request_type_only_the_id_is_forwarded() {
    let message = |id| Sm { request: None, ..sm(id, Initial) };
    assert_eq!(route(&mut ue(false, None), message(OLD)), Smf("old-smf", Sm { id: OLD, ..Sm::default() }));
    assert!(matches!(route(&mut ue(false, None), message(NEW)), NotForwarded(_)));
}

#[test]
fn an_existing_session_goes_to_its_smf_unless_it_is_an_emergency() {
    assert_eq!(route(&mut ue(false, None), sm(OLD, Existing)), Smf("old-smf", sm(OLD, Existing)));
    assert!(matches!(route(&mut ue(true, None), sm(OLD, Existing)), NotForwarded(_)));
}

#[test]
fn an_smf_that_is_to_be_reused_gets_the_new_session() {
    let mut ue = ue(false, Some(Reallocation::Reuse));
    assert_eq!(
        (route(&mut ue, replacing()), ue.sessions[&NEW].smf),
        (Smf("old-smf", replacing()), "old-smf")
    );
}

#[test]
fn reallocation_selects_an_smf_once_and_keeps_to_it() {
    let mut ue = ue(false, Some(Reallocation::Reallocate));
    assert_eq!(route(&mut ue, Sm { dnn: Some("unknown"), ..replacing() }), NO_SMF);
    let by_default = Sm { dnn: None, ..replacing() };
    assert_eq!(route(&mut ue, by_default), Smf("internet-smf", by_default));
    assert_eq!(ue.sessions[&OLD].reallocated_smf, Some("internet-smf"));
    assert_eq!(route(&mut ue, replacing()), Smf("internet-smf", replacing()));
}

#[test]
fn an_initial_request_without_a_context_selects_an_smf() {
    assert_eq!(route(&mut UeContext::default(), replacing()), Smf("ims-smf", sm(NEW, Initial)));
    let (mut ue, by_default) = (ue(false, None), Sm { dnn: None, ..sm(NEW, Initial) });
    assert_eq!(route(&mut ue, Sm { dnn: Some("unknown"), ..by_default }), NO_SMF);
    assert_eq!(
        (route(&mut ue, by_default), ue.sessions[&NEW].emergency),
        (Smf("internet-smf", by_default), false)
    );
}

#[test]
fn an_initial_request_on_a_context_without_reallocation_needs_an_old_id() {
    let again = Sm { old_id: Some(OLD), ..sm(OLD, Initial) };
    assert_eq!(route(&mut ue(false, None), again), Smf("old-smf", again));
    assert_eq!(route(&mut ue(false, None), sm(OLD, Initial)), NotForwarded("the PDU session id is in use"));
}

#[test]
fn an_existing_session_without_a_context_takes_the_subscriptions_smf() {
    for (dnn, subscribed) in [(Some("ims"), "ims"), (None, "internet")] {
        let (mut ue, message) = (ue(false, None), Sm { dnn, ..sm(NEW, Existing) });
        assert!(matches!(route(&mut ue, message), NotForwarded(_)));
        ue.subscribed_smfs.insert(subscribed, "udm-smf");
        assert_eq!((route(&mut ue, message), ue.sessions[&NEW].smf), (Smf("udm-smf", message), "udm-smf"));
    }
}

#[test]
fn a_first_emergency_request_ignores_the_ues_dnn_and_takes_the_static_or_derived_smf() {
    let (mut context, request) = (ue(false, None), sm(NEW, InitialEmergency));
    assert_eq!(
        (route(&mut context, request), context.sessions[&NEW].emergency),
        (Smf("sos-smf", configured(request)), true)
    );

    let only_static = Amf { emergency_smf: Some("static-smf"), ..Amf::default() };
    let bare = Sm { s_nssai: None, dnn: None, ..request };
    assert_eq!(only_static.route(&mut ue(false, None), Payload::Sm(request)), Smf("static-smf", bare));
    assert_eq!(
        Amf { emergency_dnn: None, ..amf() }.route(&mut ue(false, None), Payload::Sm(request)),
        NO_SMF
    );
}

#[test]
fn a_second_or_repeated_emergency_request_goes_to_the_same_smf() {
    for request in [sm(NEW, InitialEmergency), sm(OLD, InitialEmergency), sm(OLD, ExistingEmergency)] {
        let mut ue = ue(true, None);
        assert_eq!(
            (route(&mut ue, request), ue.sessions[&request.id].smf),
            (Smf("old-smf", configured(request)), "old-smf")
        );
    }
}

#[test]
fn an_existing_emergency_session_without_a_context_needs_an_smf_in_this_plmn() {
    let with = |retrieved_emergency_smf| {
        route(&mut UeContext { retrieved_emergency_smf, ..ue(false, None) }, sm(NEW, ExistingEmergency))
    };
    assert_eq!(with(Some(("udm-smf", true))), Smf("udm-smf", configured(sm(NEW, ExistingEmergency))));
    assert!(matches!([with(Some(("udm-smf", false))), with(None)], [NotForwarded(_), NotForwarded(_)]));
}

#[test]
fn emergency_and_ordinary_requests_do_not_mix() {
    assert!(matches!(route(&mut ue(false, None), sm(OLD, ExistingEmergency)), NotForwarded(_)));
    assert!(matches!(
        route(&mut UeContext { emergency_registered: true, ..ue(true, None) }, sm(NEW, Initial)),
        NotForwarded(_)
    ));
    assert_eq!(
        route(&mut ue(false, None), sm(OLD, InitialEmergency)),
        Smf("sos-smf", configured(sm(OLD, InitialEmergency)))
    );
}

#[test]
fn sms_goes_to_the_smsf_and_lpp_to_the_lmf() {
    let mut ue = UeContext { smsf: Some("smsf"), ..UeContext::default() };
    assert_eq!(
        [Payload::Sms, Payload::Lpp("route")].map(|payload| amf().route(&mut ue, payload)),
        [Other("smsf"), Other("lmf")]
    );
    assert!(matches!(amf().route(&mut ue, Payload::Lpp("elsewhere")), NotForwarded(_)));
}
