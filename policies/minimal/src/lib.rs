//! Ordinary calls get the level in the settings. Everything else gets the standard's answer.

use arpeggio_policy::*;

/// The keys of `settings.toml`.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    call_level: Option<Level>,
}

impl Policy for Settings {
    fn service(&self, session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
        if session.emergency || service.is_emergency() {
            return standard::service(session, service, context);
        }
        let level = self.call_level.unwrap_or(Level::of::<10>());
        Answer::grant(service.grant(|_media| Arp::yielding(level)), "ordinary call")
    }
}

export_policy!(Settings);

#[test]
fn cases() {
    cases::run::<Settings>(env!("CARGO_MANIFEST_DIR"));
}
