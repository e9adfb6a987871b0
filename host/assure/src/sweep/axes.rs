//! The ways in which requests differ. Tables split them in the order given here.

use arpeggio_engine::{Config, MissingServUrn, model::*};
use arpeggio_rules::Fact;

use super::named::Named;

pub(super) struct Axis {
    pub(super) name: &'static str,
    pub(super) values: Vec<Value>,
    /// How many of the first values are crossed with everything.
    pub(super) main: usize,
}

pub(super) struct Value {
    pub(super) label: String,
    /// What a table calls this value together with its like.
    pub(super) family: &'static str,
    pub(super) apply: Box<dyn Fn(&mut Draft) + Sync>,
}

/// A request while the axes fill it in.
pub(super) struct Draft {
    session: Session,
    service: Option<Service>,
    ue_request: Option<UeRequest>,
    arrival: Arrival,
    switches: Switches,
}

impl Draft {
    pub(super) fn new(config: &Config) -> Self {
        let home = home(config);
        let session = Session::ims()
            .with_supi(imsi(home))
            .with_gpsi("msisdn-12025550100")
            .with_pei("imei-490154203237518");
        let session = session
            .with_serving_plmn(home)
            .with_subscribed_5qi(5)
            .with_subscribed_arp(Arp::yielding(Level::ORDINARY));
        Self {
            session,
            service: None,
            ue_request: None,
            arrival: Arrival::default(),
            switches: Switches::default(),
        }
    }

    /// With what a PCF would derive, so that the request is one that can arrive.
    pub(super) fn request(mut self, config: &Config) -> Request {
        config.network.classify(&mut self.session);
        if let Some(service) = &mut self.service {
            let assume_sos =
                self.session.emergency && config.network.missing_serv_urn == MissingServUrn::AssumeSos;
            service.urn = service.urn.take().or(assume_sos.then(|| "sos".into()));
        }
        let question = self.service.map(Question::Service).or(self.ue_request.map(Question::UeRequest));
        Request::new(self.session, question.unwrap_or(Question::Session))
            .with_arrival(self.arrival)
            .with_switches(self.switches)
    }

    fn service(&mut self) -> &mut Service {
        self.service.get_or_insert_with(|| Service::default().with_identities_requested(true))
    }
}

pub(super) fn sections(
    config: &Config,
    named: &Named,
    declared: &Switches,
) -> [(&'static str, Vec<Axis>); 4] {
    let around = |before: Vec<Axis>, middle: Vec<Axis>, after: Vec<Axis>| {
        let mut axes = vec![session(config, named)];
        axes.extend(before.into_iter().chain([switches(declared), area(config, named)]).chain(middle));
        axes.extend([caller(config, named)].into_iter().chain(after).chain([
            access(),
            slice(named),
            state(),
            time(named),
        ]));
        axes
    };
    [
        (
            "Calls and other services",
            around(vec![urn(named)], vec![priority(named)], vec![res_prio(), media(), application(named)]),
        ),
        (
            "Services without media, such as a registration",
            around(vec![urn(named)], vec![priority(named)], vec![]),
        ),
        ("A session's default flow", around(vec![], vec![], vec![subscribed()])),
        ("A UE's own request", around(vec![], vec![], vec![ue_request()])),
    ]
}

fn value(label: impl ToString, family: &'static str, apply: impl Fn(&mut Draft) + Sync + 'static) -> Value {
    Value { label: arpeggio_text::one_line(&label.to_string(), 40), family, apply: Box::new(apply) }
}

fn axis(name: &'static str, main: usize, values: impl IntoIterator<Item = Value>) -> Axis {
    let mut labels = std::collections::BTreeSet::new();
    let values: Vec<Value> = values.into_iter().filter(|value| labels.insert(value.label.clone())).collect();
    Axis { name, main: main.min(values.len()), values }
}

fn home(config: &Config) -> Plmn {
    config.network.home_plmns.first().copied().unwrap_or(Plmn::TEST)
}

fn imsi(plmn: Plmn) -> String {
    format!("imsi-{:0<15}", plmn.codes().concat())
}

fn session(config: &Config, named: &Named) -> Axis {
    let on = |label: String, family, dnn: String| {
        value(label, family, move |draft| draft.session.dnn.clone_from(&dnn))
    };
    let mut emergency = config
        .network
        .emergency_dnns
        .iter()
        .map(|dnn| on(format!("emergency ({dnn})"), "emergency", dnn.clone()));
    let is_ordinary =
        |dnn: &&str| !config.network.emergency_dnns.iter().any(|sos| sos.eq_ignore_ascii_case(dnn));
    let dnns =
        ["ims", "internet"].into_iter().chain(named.words.iter().map(String::as_str)).filter(is_ordinary);
    let first = emergency.next();
    axis(
        "session",
        2,
        first.into_iter().chain(dnns.map(|dnn| on(dnn.into(), "ordinary", dnn.into()))).chain(emergency),
    )
}

fn switches(declared: &Switches) -> Axis {
    let set = |label: &str, on: Switches| value(label, "", move |draft| draft.switches.clone_from(&on));
    let mut values = vec![set("off", Switches::default())];
    let all = declared.iter().collect::<Vec<_>>().join(" + ");
    values.extend((!all.is_empty()).then(|| set(&all, declared.clone())));
    values.extend(declared.iter().filter_map(|name| Some(set(name, Switches::new([name]).ok()?))));
    axis("switches", 3, values)
}

fn area(config: &Config, named: &Named) -> Axis {
    let at = |label: String, family, tai: Option<Tai>, cell: Option<Cell>| {
        value(label, family, move |draft| (draft.session.tai, draft.session.cell) = (tai, cell))
    };
    let unlisted = (1..).map(|tac| Tai { plmn: home(config), tac }).find(|tai| !named.areas.contains(tai));
    let mut values = vec![at("another".into(), "not listed", unlisted, None)];
    values.extend(named.areas.iter().map(|&tai| at(tai.to_string(), "listed", Some(tai), None)));
    values.extend(named.cells.iter().map(|&cell| at(format!("cell {cell}"), "listed", unlisted, Some(cell))));
    let main = values.len().min(2);
    values.push(at("unknown".into(), "not listed", None, None));
    axis("area", main, values)
}

fn caller(config: &Config, named: &Named) -> Axis {
    let is_foreign = |plmn: &Plmn| !config.network.home_plmns.contains(plmn);
    let stranger = (10..100)
        .map(|mnc| Plmn { mcc: 999, mnc, three_digit_mnc: false })
        .find(|p| is_foreign(p) && !named.plmns.contains(p));
    let stranger = stranger.unwrap_or(Plmn::TEST);
    let from = |label: String, family, plmn| {
        value(label, family, move |draft| draft.session.supi = Some(imsi(plmn)))
    };
    let within = |label: String, family, plmn| {
        value(label, family, move |draft| draft.session.serving_plmn = Some(plmn))
    };
    let mut values = vec![
        value("home", "", |_| {}),
        from("inbound roamer".into(), "roamer", stranger),
        value("no SIM", "", |draft| (draft.session.supi, draft.session.gpsi) = (None, None)),
        within("outbound roamer".into(), "roamer", stranger),
    ];
    for &plmn in named.plmns.iter().filter(|plmn| is_foreign(plmn)) {
        values.extend([from(format!("from {plmn}"), "", plmn), within(format!("in {plmn}"), "", plmn)]);
    }
    values.extend(named.identities.iter().cloned().map(|start| {
        value(format!("{start}…"), "", move |draft| match start.split_once('-') {
            Some(("msisdn", _)) => draft.session.gpsi = Some(start.clone()),
            Some(("imei" | "imeisv", _)) => draft.session.pei = Some(start.clone()),
            Some(("imsi", _)) => draft.session.supi = Some(format!("{start:0<20}")),
            _ => draft.session.supi = Some(start.clone()),
        })
    }));
    axis("caller", 3, values)
}

fn access() -> Axis {
    let over = |rat: RatType, access| {
        value(rat.clone(), "", move |draft| {
            (draft.session.rat_type, draft.session.access_type) = (Some(rat.clone()), Some(access))
        })
    };
    axis(
        "access",
        1,
        [
            over(RatType::Nr, AccessType::ThreeGpp),
            over(RatType::Eutra, AccessType::ThreeGpp),
            over(RatType::Wlan, AccessType::NonThreeGpp),
        ],
    )
}

fn slice(named: &Named) -> Axis {
    let slices = [Slice { sst: 1, sd: None }].into_iter().chain(named.slices.iter().copied());
    axis("slice", 1, slices.map(|slice| value(slice, "", move |draft| draft.session.slice = slice)))
}

fn state() -> Axis {
    axis(
        "state",
        1,
        [value("new", "", |_| {}), value("established", "", |draft| draft.arrival.established = true)],
    )
}

/// Each span of the day is tried at its start.
fn time(named: &Named) -> Axis {
    let usual = Arrival::default().time;
    let at = |label: String, time| value(label, "", move |draft| draft.arrival.time = time);
    let clock = |second: u64| format!("{:02}:{:02}", second / 3600, second / 60 % 60);
    let spans = named.hours.iter().zip(named.hours.iter().cycle().skip(1));
    let spans = spans.map(|(&from, &to)| {
        at(format!("{}–{} UTC", clock(from), clock(to)), usual - usual % Fact::DAY + from)
    });
    let plain = named.hours.is_empty().then(|| at("usual".into(), usual));
    let times = named.times.iter().map(|&time| at(format!("{time} s"), time));
    axis("time", 1, plain.into_iter().chain(spans).chain(times))
}

fn urn(named: &Named) -> Axis {
    let with = |urn: ServiceUrn| {
        let family = if urn.is_emergency() { "sos…" } else { "not sos" };
        value(urn.clone(), family, move |draft| draft.service().urn = Some(urn.clone()))
    };
    let mut values = vec![with("sos".into()), value("none", "not sos", |draft| draft.service().urn = None)];
    let usual = [
        "sos.ambulance",
        "sos.fire",
        "sos.police",
        "sos.ecall.automatic",
        "sos.ecall.manual",
        "sos.unknown",
        "test.sos",
    ];
    values.extend(usual.into_iter().map(ServiceUrn::from).chain(named.urns.iter().cloned()).map(with));
    axis("URN", 2, values)
}

fn priority(named: &Named) -> Axis {
    type Field = fn(&mut Service) -> &mut Option<String>;
    let kinds: [(&str, &str, Field); 4] = [
        ("MPS", "MPS", |service| &mut service.mps_id),
        ("MCPTT", "mission-critical", |service| &mut service.mcptt_id),
        ("MCS", "mission-critical", |service| &mut service.mcs_id),
        ("MCVideo", "mission-critical", |service| &mut service.mc_video_id),
    ];
    let with = |label: String, family, field: Field, id: String| {
        value(label, family, move |draft| *field(draft.service()) = Some(id.clone()))
    };
    let mut values = vec![value("none", "", |_| {})];
    values.extend(kinds.map(|(label, family, field)| with(label.into(), family, field, "unlisted".into())));
    for word in &named.words {
        values
            .extend(kinds.map(|(label, family, field)| {
                with(format!("{label} `{word}`"), family, field, word.clone())
            }));
    }
    axis("priority service", 3, values)
}

fn res_prio() -> Axis {
    let priorities = (1..=16).filter_map(ResPrio::new);
    let priorities = priorities
        .map(|priority| value(priority.get(), "", move |draft| draft.service().res_prio = Some(priority)));
    axis("resPrio", 1, [value("none", "", |_| {})].into_iter().chain(priorities))
}

/// The row is about the first component.
fn media() -> Axis {
    use MediaType::*;
    let of = |label, family, media: Vec<Media>| {
        let media = Service::call(media).media;
        value(label, family, move |draft| draft.service().media.clone_from(&media))
    };
    let alone = |label, family, media_type: MediaType| of(label, family, vec![media_type.into()]);
    let values = [
        alone("voice alone", "voice", Audio),
        alone("video alone", "video", Video),
        of("voice with video", "voice", vec![Audio.into(), Video.into()]),
        of("video with voice", "video", vec![Video.into(), Audio.into()]),
        alone("text", "", Text),
        of("signalling", "", vec![Media::from(Control).with_usage(FlowUsage::AfSignalling)]),
        alone("DATA", "data", Data),
        alone("APPLICATION", "data", Application),
        alone("MESSAGE", "data", Message),
        alone("OTHER", "data", Other("OTHER".into())),
    ];
    axis("media", 2, values)
}

fn application(named: &Named) -> Axis {
    let ids = named
        .words
        .iter()
        .cloned()
        .map(|id| value(id.clone(), "", move |draft| draft.service().af_app_id = Some(id.clone())));
    axis("afAppId", 1, [value("none", "", |_| {})].into_iter().chain(ids))
}

fn subscribed() -> Axis {
    let levels = (1..=15).filter_map(Level::new);
    let levels = levels.map(|level| {
        value(level, "", move |draft| draft.session.subscribed_arp = Some(Arp::yielding(level)))
    });
    axis(
        "subscribed ARP",
        16,
        [value("none", "", |draft| draft.session.subscribed_arp = None)].into_iter().chain(levels),
    )
}

fn ue_request() -> Axis {
    let asking = |label: &str, request: UeRequest| {
        value(label, "", move |draft| draft.ue_request = Some(request.clone()))
    };
    let new = |five_qi| UeRequest::default().with_5qi(five_qi);
    let values = [
        asking("voice (5QI 1)", new(1)),
        asking("video (5QI 2)", new(2)),
        asking("data (5QI 9)", new(9)),
        asking("a change", new(9).with_operation(RuleOperation::Modify)),
        asking("a delete", UeRequest::default().with_operation(RuleOperation::Delete)),
    ];
    axis("asks for", 5, values)
}
