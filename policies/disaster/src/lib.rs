//! The built-in policy, plus two rules that hold in listed tracking areas while the `disaster`
//! switch is on: responders are raised, and ordinary video is refused to leave room for voice.

use arpeggio_policy::*;
use emergency::Emergency;

#[derive(serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Disaster {
    areas: Vec<Tai>,
    responder_supi_prefixes: Vec<String>,
    responder_level: Level,
    retry_after_s: u32,
    normal: Emergency,
}

impl Default for Disaster {
    fn default() -> Self {
        Self {
            areas: Vec::new(),
            responder_supi_prefixes: Vec::new(),
            responder_level: Level::of::<3>(),
            retry_after_s: 300,
            normal: Emergency::default(),
        }
    }
}

impl Policy for Disaster {
    const SWITCHES: &'static [&'static str] = &["disaster"];

    fn configure(&mut self, reserved: ReservedLevels) -> Result<(), SettingsError> {
        if reserved.contains(self.responder_level) && self.responder_level != Self::default().responder_level
        {
            return Err(SettingsError::new(
                "responder_level",
                "this level is reserved for emergency sessions",
            ));
        }
        let too_wide =
            |prefix: &String| prefix.split_once('-').is_none_or(|(_, identity)| identity.is_empty());
        if let Some(index) = self.responder_supi_prefixes.iter().position(too_wide) {
            let error = SettingsError::new(index, "write the start of a SUPI, such as \"imsi-00101999\"");
            return Err(error.within("responder_supi_prefixes"));
        }
        self.areas.sort_unstable();
        self.normal.configure(reserved).map_err(|error| error.within("normal"))
    }

    fn session(&self, session: &Session, context: &Context) -> Answer<Arp> {
        let normal = self.normal.session(session, context);
        if self.applies(session, context) && self.is_listed(session) {
            return Answer::new(normal.verdict.map(|arp| self.raise(arp, context)), RESPONDER);
        }
        normal
    }

    fn service(&self, session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
        let mut answer = self.normal.service(session, service, context);
        if !self.applies(session, context) || service.is_emergency() {
            return answer;
        }
        if self.is_listed(session) || self.normal.gives_priority(session, service) {
            for media in answer.verdict.iter_mut().flat_map(|grant| &mut grant.media) {
                media.arp = self.raise(media.arp, context);
            }
            return Answer::new(answer.verdict, RESPONDER);
        }
        if service.has(MediaType::Video) {
            return Answer::reject(Rejection::temporarily(self.retry_after_s), NO_VIDEO);
        }
        answer
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, context: &Context) -> Answer<Arp> {
        // TS 23.501 5.7.4: 5QI 2 is conversational video.
        let wants_video = request.five_qi == Some(2) && request.operation != RuleOperation::Delete;
        if wants_video && self.applies(session, context) && !self.is_listed(session) {
            return Answer::reject(Rejection::ERROR_TRAFFIC_MAPPING_INFO_REJECTED, NO_VIDEO);
        }
        self.normal.ue_request(session, request, context)
    }
}

const RESPONDER: &str = "responder in a disaster area";
const NO_VIDEO: &str = "no ordinary video in a disaster area; call with voice only";

impl Disaster {
    fn applies(&self, session: &Session, context: &Context) -> bool {
        let in_area = session.tai.is_some_and(|tai| self.areas.binary_search(&tai).is_ok());
        context.is_on("disaster") && in_area && !session.emergency
    }

    fn is_listed(&self, session: &Session) -> bool {
        let supi = session.supi.as_deref().unwrap_or_default();
        self.responder_supi_prefixes.iter().any(|prefix| supi.starts_with(prefix))
    }

    fn raise(&self, arp: Arp, context: &Context) -> Arp {
        let level = arp.level.at_worst(context.reserved.step_aside(self.responder_level));
        Arp { level, may_preempt: true, ..arp }
    }
}

export_policy!(Disaster);

#[test]
fn cases() {
    cases::run::<Disaster>(env!("CARGO_MANIFEST_DIR"));
}
