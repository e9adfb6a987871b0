//! The request that an assignment stands for.

use arpeggio_engine::model::*;
use arpeggio_rules::{Fact, Form, Point, key};

use super::{
    bounds::Shape,
    input::{Assignment, Input},
    space::Space,
};

pub(super) fn request(space: &Space, shape: Shape, assignment: &Assignment) -> Request {
    let facts = Facts { space, assignment, index: 0 };
    let question = match shape.point {
        Point::Session => Question::Session,
        Point::Service => Question::Service(facts.service(shape.components)),
        Point::UeRequest => {
            let mut wanted = UeRequest::default();
            wanted.operation = facts.name(Fact::Operation).unwrap_or(wanted.operation);
            wanted.five_qi = facts.byte(Fact::FiveQi);
            wanted.guaranteed_bit_rates = facts.rates(Fact::GuaranteedUplink, Fact::GuaranteedDownlink);
            Question::UeRequest(wanted)
        }
    };
    let mut arrival = Arrival::at(facts.number(Fact::Time).unwrap_or(0));
    arrival.message_priority = facts.byte(Fact::MessagePriority).unwrap_or(0);
    arrival.established = facts.is(Fact::Established);
    if shape.point == Point::Service {
        arrival.since_emergency_call = facts.number(Fact::SinceEmergencyCall).map(|seconds| seconds as u32);
    }
    let on =
        space.switches.iter().enumerate().filter(|&(index, _)| Facts { index, ..facts }.is(Fact::Switch));
    let switches = Switches::new(on.map(|(_, name)| name)).unwrap_or_default();
    Request::new(facts.session(), question).with_arrival(arrival).with_switches(switches)
}

#[derive(Clone, Copy)]
struct Facts<'a> {
    space: &'a Space<'a>,
    assignment: &'a Assignment,
    /// Of the media component or the switch.
    index: usize,
}

impl Facts<'_> {
    fn number(self, fact: Fact) -> Option<u64> {
        self.space.get(fact, self.index).number(self.assignment)
    }

    fn text(self, fact: Fact) -> Option<String> {
        self.space.get(fact, self.index).string(self.assignment)
    }

    fn byte(self, fact: Fact) -> Option<u8> {
        self.number(fact).map(|number| number as u8)
    }

    fn is(self, fact: Fact) -> bool {
        self.number(fact) == Some(1)
    }

    fn name<T: for<'a> From<&'a str>>(self, fact: Fact) -> Option<T> {
        match (fact.form(), self.number(fact)?) {
            (Form::Names(names), case) if case < Input::cases(fact) => Some(names[case as usize].into()),
            _ => self.text(fact).as_deref().map(T::from),
        }
    }

    fn rates(self, uplink: Fact, downlink: Fact) -> BitRates {
        BitRates { uplink: self.number(uplink), downlink: self.number(downlink) }
    }

    fn session(self) -> Session {
        let mut session = Session::default();
        session.emergency = self.is(Fact::EmergencySession);
        session.dnn = self.text(Fact::Dnn).unwrap_or_default();
        session.slice = self.number(Fact::Slice).map(key::to_slice).unwrap_or_default();
        [session.supi, session.gpsi, session.pei] =
            [Fact::Supi, Fact::Gpsi, Fact::Pei].map(|fact| self.text(fact));
        session.serving_plmn = self.number(Fact::ServingPlmn).map(key::to_plmn);
        session.roaming = match self.number(Fact::Roaming) {
            Some(1) => Roaming::Inbound,
            Some(2) => Roaming::Outbound,
            _ => Roaming::Home,
        };
        let access = |case| if case == 0 { AccessType::ThreeGpp } else { AccessType::NonThreeGpp };
        session.access_type = self.number(Fact::AccessType).map(access);
        session.rat_type = self.name(Fact::RatType);
        session.tai = self.number(Fact::Tai).map(key::to_tai);
        session.cell = self.number(Fact::Cell).map(key::to_cell);
        session.subscribed_5qi = self.byte(Fact::Subscribed5qi);
        session.subscribed_arp = self.byte(Fact::SubscribedLevel).and_then(Level::new).map(|level| Arp {
            level,
            may_preempt: self.is(Fact::SubscribedMayPreempt),
            preemptable: self.is(Fact::SubscribedPreemptable),
        });
        session
    }

    fn service(self, components: usize) -> Service {
        let mut service = Service::default();
        service.urn = self.text(Fact::Urn).map(ServiceUrn::from);
        [service.af_app_id, service.mps_id, service.mcs_id, service.mcptt_id, service.mc_video_id] =
            [Fact::AfAppId, Fact::MpsId, Fact::McsId, Fact::McpttId, Fact::McVideoId]
                .map(|fact| self.text(fact));
        service.res_prio = self.byte(Fact::ResPrio).and_then(ResPrio::new);
        service.identities_requested = self.is(Fact::IdentitiesRequested);
        service.media = (0..components).map(|index| Self { index, ..self }.media()).collect();
        service
    }

    fn media(self) -> Media {
        let mut media = self.name::<MediaType>(Fact::MediaType).map(Media::from).unwrap_or_default();
        media.number = self.number(Fact::MediaNumber).unwrap_or(0) as u32;
        media.usage = self.name(Fact::MediaUsage).unwrap_or(media.usage);
        media.max_bit_rates = self.rates(Fact::MaxUplink, Fact::MaxDownlink);
        media.min_bit_rates = self.rates(Fact::MinUplink, Fact::MinDownlink);
        media.res_prio = self.byte(Fact::MediaResPrio).and_then(ResPrio::new);
        [media.may_preempt, media.preemptable] = [Fact::MediaMayPreempt, Fact::MediaPreemptable]
            .map(|fact| self.number(fact).map(|flag| flag == 1));
        media
    }
}
