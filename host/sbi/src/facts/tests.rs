use arpeggio_model::{Arp, Level, MediaType, RatType, ResPrio};
use serde_json::{Value, json};

use super::*;

fn wire(name: &str) -> Value {
    let path = format!("{}/../../examples/wire/{name}.json", env!("CARGO_MANIFEST_DIR"));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// A body from `examples/wire` with some top-level members replaced.
fn edited(name: &str, changes: Value) -> Vec<u8> {
    let mut body = wire(name);
    let target = if body.get("ascReqData").is_some() { &mut body["ascReqData"] } else { &mut body };
    target.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    body.to_string().into_bytes()
}

fn session(changes: Value) -> Result<Lenient<Session>, BodyError> {
    Network::default().read_session(&edited("n7-open5gs-create-normal", changes))
}

fn service(name: &str, changes: Value) -> Service {
    Network::default().read_service(&Session::ims(), &edited(name, changes)).unwrap().value
}

#[test]
fn an_open5gs_create_gives_every_fact_that_it_has() {
    let expected = Session::ims()
        .with_supi("imsi-001010000004711")
        .with_gpsi("msisdn-12025550147")
        .with_serving_plmn(Plmn::TEST)
        .with_rat_type(RatType::Nr)
        .with_tai("001-01-00002a".parse::<arpeggio_model::Tai>().unwrap())
        .with_cell("001-01-000004d20".parse::<arpeggio_model::Cell>().unwrap())
        .with_subscribed_5qi(5)
        .with_subscribed_arp(Arp::yielding(Level::ORDINARY));
    assert_eq!(session(json!({})).unwrap().value, expected);
}

#[test]
fn free5gcs_blank_flags_and_level_0_are_no_flaws() {
    let read = Network::default().read_session(&edited("n7-free5gc-create-normal", json!({}))).unwrap();
    assert_eq!(read.value.subscribed_arp, Some(Arp::yielding(Level::ORDINARY)));
    assert_eq!(read.value.slice.to_string(), "1-0a0b0c");
    let zero = session(json!({"subsDefQos": {"5qi": 9, "arp": {"priorityLevel": 0}}})).unwrap();
    assert_eq!(zero.value.subscribed_arp, None);
}

#[test]
fn the_dnn_is_compared_without_case_and_operator_identifier() {
    for dnn in ["sos", " SOS. ", "sos.mnc002.mcc001.gprs", "Sos.MNC002.MCC001.GPRS"] {
        let session = session(json!({"dnn": dnn})).unwrap().value;
        assert!(session.emergency && session.dnn == "sos", "{dnn}");
    }
    for dnn in ["sos2", "sos.example", "x.sos", "sos.mncx.mcc001.gprs", "sos.é.é.gprs", ""] {
        assert!(!session(json!({"dnn": dnn})).unwrap().value.emergency, "{dnn}");
    }
}

#[test]
fn an_invalid_supi_is_no_identity_even_when_the_flag_is_quoted() {
    for flag in [json!(true), json!("true")] {
        let read =
            session(json!({"supi": "imsi-000000000000000", "invalidSupi": flag, "pei": "imei-1"})).unwrap();
        assert_eq!((read.value.supi, read.value.roaming), (None, Roaming::Home));
        assert_eq!(read.value.pei.as_deref(), Some("imei-1"));
    }
}

#[test]
fn roaming_follows_the_imsi_and_the_serving_network() {
    let roaming = |changes| session(changes).unwrap().value.roaming;
    assert_eq!(roaming(json!({"supi": "imsi-262010000000001"})), Roaming::Inbound);
    assert_eq!(roaming(json!({"servingNetwork": {"mcc": "262", "mnc": "01"}})), Roaming::Outbound);
    assert_eq!(roaming(json!({"supi": "nai-user@example.org"})), Roaming::Home);
}

#[test]
fn a_wrong_optional_member_stops_an_ordinary_request_but_not_an_emergency() {
    let error = session(json!({"servingNetwork": {"mcc": "1", "mnc": "01"}})).unwrap_err();
    assert_eq!(error.to_string(), "/servingNetwork: `1-01` is not a PLMN such as `001-01`");

    let flawed = json!({"dnn": "sos", "gpsi": 7, "sliceInfo": {"sst": 1, "sd": "123"}, "userLocationInfo": {
        "nrLocation": {"tai": {"plmnId": {"mcc": "001", "mnc": "01"}, "tac": "00002a"}, "ncgi": "none"}}});
    let read = session(flawed).unwrap();
    let pointers: Vec<_> = read.ignored.iter().map(|flaw| flaw.pointer.as_str()).collect();
    assert_eq!(pointers, ["/gpsi", "/sliceInfo/sd", "/userLocationInfo/nrLocation/ncgi"]);
    assert_eq!(read.value.tai.unwrap().tac, 0x2a);
}

#[test]
fn an_unusable_body_is_refused_with_the_place_and_cause() {
    let message = |json: &str| Network::default().read_session(json.as_bytes()).unwrap_err().to_string();
    assert_eq!(message("{\n\"supi\": }"), "not valid JSON: expected value at line 2 column 9");
    assert_eq!(message("[]"), "not a JSON object, as SmPolicyContextData is");
    assert_eq!(message("{}"), "/supi is missing, and mandatory in SmPolicyContextData");
    assert!(message(&"[".repeat(100_000)).contains("more than 32 levels"));

    let twice = wire("n7-open5gs-create-normal").to_string().replacen('{', r#"{"dnn":"sos","#, 1);
    assert!(message(&twice).starts_with("/dnn: is a duplicate field"));
    let error = session(json!({"dnn": "sos", "sliceInfo": {"sst": 300}})).unwrap_err();
    assert!(
        matches!(&error, BodyError::MandatoryIncorrect(flaw) if flaw.pointer == "/sliceInfo/sst"),
        "{error}"
    );
}

#[test]
fn kamailios_media_take_their_numbers_from_inside_and_their_rates_from_sub_components() {
    let service = service("n5-kamailio-patch-add-video", json!({"ueIpv4": "2001:db8::1", "gpsi": "alice"}));
    let media: Vec<_> =
        service.media.iter().map(|m| (m.number, &m.media_type, m.max_bit_rates.uplink)).collect();
    assert_eq!(media, [(1, &MediaType::Audio, Some(49_000)), (2, &MediaType::Video, Some(640_000))]);
}

#[test]
fn a_component_is_signalling_only_if_all_its_flows_are() {
    assert_eq!(service("n5-kamailio-register-normal", json!({})).media[0].usage, FlowUsage::AfSignalling);
    let call = service("n5-open5gs-af-create-normal", json!({}));
    assert_eq!((&call.media[0].usage, call.res_prio), (&FlowUsage::NoInfo, Some(ResPrio::LOWEST)));
}

#[test]
fn removed_components_empty_ids_and_unknown_values_are_left_out() {
    let changes = json!({"mpsId": "", "resPrio": "PRIO_99", "medComponents": {
        "1": null, "2": {"medCompN": 2, "fStatus": "REMOVED"}, "10": {"medType": "HAPTIC"}, "3": {"medCompN": 3}}});
    let service = service("n5-kamailio-call-normal", changes);
    let media: Vec<_> =
        service.media.iter().map(|media| (media.number, media.media_type.to_string())).collect();
    assert_eq!(media, [(3, "OTHER".into()), (10, "HAPTIC".into())]);
    assert_eq!((service.mps_id, service.res_prio), (None, None));
}

#[test]
fn a_bare_patch_is_a_service_but_another_body_is_not() {
    let network = Network::default();
    let bare = wire("n5-kamailio-patch-add-video")["ascReqData"].to_string();
    assert_eq!(network.read_service(&Session::ims(), bare.as_bytes()).unwrap().value.media.len(), 2);

    let create = wire("n7-open5gs-create-normal").to_string();
    assert!(network.read_service(&Session::ims(), create.as_bytes()).is_err());
    assert!(network.read_update(&mut Session::ims(), create.as_bytes()).is_err());
}

#[test]
fn sos_is_assumed_only_on_an_emergency_session_and_only_without_a_urn() {
    let network = Network { missing_serv_urn: MissingServUrn::AssumeSos, ..Network::default() };
    let is_emergency = |session, changes| {
        network
            .read_service(&session, &edited("n5-kamailio-call-normal", changes))
            .unwrap()
            .value
            .is_emergency()
    };
    assert!(is_emergency(Session::sos(), json!({})));
    assert!(!is_emergency(Session::ims(), json!({})));
    assert!(!is_emergency(Session::sos(), json!({"servUrn": "counseling"})));
}

#[test]
fn an_update_is_a_ue_request_however_little_of_it_is_filled_in() {
    let question =
        |body: Value| Network::default().read_update(&mut Session::sos(), body.to_string().as_bytes());
    let Question::UeRequest(request) = question(wire("n7-free5gc-update-res-mo-re")).unwrap().value else {
        panic!()
    };
    assert_eq!((request.five_qi, request.guaranteed_bit_rates.uplink), (Some(1), Some(64_000)));

    for wanted in [json!(null), json!({"packFiltInfo": null}), json!({"reqQos": {"gbrUl": "64"}}), json!(7)] {
        let body = json!({"repPolicyCtrlReqTriggers": ["RES_MO_RE"], "ueInitResReq": wanted});
        assert!(matches!(question(body).unwrap().value, Question::UeRequest(_)));
    }
    assert_eq!(question(wire("n7-free5gc-update-empty")).unwrap().value, Question::Session);
}
