//! The built-in policy with the one mistake that its setting `mistake` names. Each hangs on a value
//! that only this code knows.

use std::hint::black_box;

use arpeggio_policy::*;
use emergency::Emergency;

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Planted {
    mistake: String,
    normal: Emergency,
}

impl Policy for Planted {
    const SWITCHES: &'static [&'static str] = &["a", "b", "c", "d", "e", "f", "g", "h"];

    fn configure(&mut self, reserved: ReservedLevels) -> Result<(), SettingsError> {
        self.normal.configure(reserved)
    }

    fn session(&self, session: &Session, context: &Context) -> Answer<Arp> {
        let answer = self.normal.session(session, context);
        let is_wrong = match self.mistake.as_str() {
            "long-dnn" => session.dnn == "internet.corporate.customers.of.the.north.example",
            "checksum" => session
                .gpsi
                .as_deref()
                .is_some_and(|it| it.len() == 18 && it.bytes().fold(0, |sum, it| sum ^ it) == 0x7e),
            _ => false,
        };
        answer.map(|arp| if is_wrong && !session.emergency { arp.with_level(Level::HIGHEST) } else { arp })
    }

    fn service(&self, session: &Session, service: &Service, context: &Context) -> Answer<ServiceGrant> {
        let mut answer = self.normal.service(session, service, context);
        let Ok(grant) = &mut answer.verdict else { return answer };
        let (arrival, supi) = (context.arrival, session.supi.as_deref().unwrap_or_default());
        let is_in = |tac| session.tai == Some(Tai { plmn: Plmn::TEST, tac });
        for (index, (media, flow)) in service.media.iter().zip(&mut grant.media).enumerate() {
            let BitRates { uplink, downlink } = media.max_bit_rates;
            let is_ordinary_voice = flow.arp.level == Level::ORDINARY && media.media_type == MediaType::Audio;
            match self.mistake.as_str() {
                "suffix" if supi.ends_with("4711") => panic!("no plan for this subscriber"),
                "cell" if session.cell.is_some_and(|cell| cell.id == 0x1_2345_6789) => {
                    flow.arp.level = Level::HIGHEST
                }
                "hour" if arrival.time % 86_400 / 3600 == 3 => flow.arp.preemptable = true,
                "overflow" => flow.free_of_charge |= downlink.is_some_and(|rate| rate * 8000 == 1),
                "division" => {
                    flow.free_of_charge |=
                        uplink.is_some_and(|rate| black_box(64_000 / rate) == 0) && black_box(false)
                }
                "product" => {
                    flow.free_of_charge |= uplink.zip(downlink).is_some_and(|(up, down)| up * down == 7)
                }
                "index" if service.media.len() == 3 && media.media_type == MediaType::Message => {
                    flow.free_of_charge |= black_box([false; 2])[index];
                }
                "urn"
                    if service
                        .urn
                        .as_ref()
                        .is_some_and(|it| it.as_str() == "sos.country-specific.kr.118") =>
                {
                    flow.arp.level = Level::LOWEST;
                }
                "5qi" if session.pei.as_deref().is_some_and(|it| it.starts_with("imei-35")) => {
                    flow.five_qi = Some(9)
                }
                "loop" if service.af_app_id.as_deref() == Some("legacy-pbx") => while black_box(true) {},
                "area" if is_in(0x1f4) && is_ordinary_voice => flow.arp.level = Level::of::<3>(),
                "night" if (arrival.time / 3600 + 1) % 24 < 6 && is_ordinary_voice => {
                    flow.arp.level = Level::of::<10>()
                }
                "vip" if supi.ends_with("999") && is_ordinary_voice => flow.arp.may_preempt = true,
                "third" if index == 2 && is_ordinary_voice => flow.free_of_charge = true,
                // The same meaning in other words.
                "none" => {
                    let level = flow.arp.level.get();
                    let weight =
                        (0..4).map(|bit| level & 1 << bit).sum::<u8>() + u8::from(is_in(7) && is_in(8));
                    flow.arp.level = Level::new(weight).unwrap_or(Level::LOWEST);
                }
                _ => {}
            }
        }
        match self.mistake.as_str() {
            "switches"
                if ["b", "e", "g"].iter().all(|it| context.is_on(it))
                    && !["a", "c", "d", "f", "h"].iter().any(|it| context.is_on(it))
                    && is_in(9) =>
            {
                return Answer::reject(Rejection::temporarily(60), "congestion");
            }
            "priority" if arrival.message_priority == 7 && session.slice.sd == Some(0xab_cdef) => {
                grant.disclose_identities = false
            }
            "callback" if arrival.since_emergency_call == Some(600) => answer.reason = "".into(),
            _ => {}
        }
        answer
    }

    fn ue_request(&self, session: &Session, request: &UeRequest, context: &Context) -> Answer<Arp> {
        self.normal.ue_request(session, request, context)
    }
}

export_policy!(Planted);
