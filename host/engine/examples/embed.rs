//! Decides an emergency call from the bodies that an SMF and a P-CSCF send.

use arpeggio_engine::{BUILTIN, Config, Engine, Loader, Settings, model::Arrival};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let config = Config::default();
    let loader = Loader::new(config.clone())?;
    let engine = Engine::new(loader.load(BUILTIN, &Settings::default())?);

    let n7 = br#"{"supi": "imsi-001010000004711", "dnn": "sos", "pduSessionId": 3, "pduSessionType": "IPV4",
        "sliceInfo": {"sst": 1}, "notificationUri": "http://127.0.0.1:7790/smf"}"#;
    let n5 = br#"{"ascReqData": {"servUrn": "sos.fire", "medComponents": {"1": {"medType": "AUDIO"}}}}"#;
    let session = config.network.read_session(n7)?.value;
    let call = config.network.read_service(&session, n5)?.value;

    // From any thread, and while others are deciding.
    engine.swap(loader.load(BUILTIN, &Settings::parse("new settings", "emergency_level = 2")?)?);

    let decision = engine.decide_service(&session, &call, Arrival::now());
    let levels =
        decision.verdict.map(|grant| grant.media.iter().map(|media| media.arp.level.get()).collect());
    println!("{levels:?}: {}", decision.reason);
    assert_eq!(levels, Ok(vec![2]));
    Ok(())
}
