//! The generated types to the model's, and back.

use arpeggio_model::*;

use super::wit;
use crate::Context;

impl From<wit::Context> for Context {
    fn from(context: wit::Context) -> Self {
        let mut arrival = Arrival::at(context.time)
            .with_message_priority(context.message_priority)
            .with_established(context.established);
        let since = context.extensions.iter().find(|it| it.key == extension::SINCE_EMERGENCY_CALL);
        arrival.since_emergency_call = since.and_then(|since| since.value.parse().ok());
        Self { arrival, switches: context.switches, ..Self::default() }
    }
}

impl From<wit::SessionFacts> for Session {
    fn from(facts: wit::SessionFacts) -> Self {
        let mut session = Self::default();
        session.emergency = facts.emergency;
        session.dnn = facts.dnn;
        session.slice = Slice { sst: facts.slice.sst, sd: facts.slice.sd };
        session.supi = facts.supi;
        session.gpsi = facts.gpsi;
        session.pei = facts.pei;
        session.serving_plmn = facts.serving_plmn.map(plmn);
        session.roaming = match facts.roaming {
            wit::Roaming::Home => Roaming::Home,
            wit::Roaming::Inbound => Roaming::Inbound,
            wit::Roaming::Outbound => Roaming::Outbound,
        };
        session.access_type = facts.access_type.map(|access| match access {
            wit::AccessType::ThreeGpp => AccessType::ThreeGpp,
            wit::AccessType::NonThreeGpp => AccessType::NonThreeGpp,
        });
        session.rat_type = facts.rat_type.map(|rat| match rat {
            wit::RatType::Nr => RatType::Nr,
            wit::RatType::Eutra => RatType::Eutra,
            wit::RatType::Wlan => RatType::Wlan,
            wit::RatType::Other(other) => RatType::Other(other),
        });
        session.tai = facts.tai.map(|tai| Tai { plmn: plmn(tai.plmn), tac: tai.tac });
        session.cell = facts.cell.map(|cell| Cell { plmn: plmn(cell.plmn), id: cell.id });
        session.subscribed_5qi = facts.subscribed_five_qi;
        session.subscribed_arp = facts.subscribed_arp.and_then(|arp| {
            let level = Level::new(arp.priority_level)?;
            Some(Arp { level, may_preempt: arp.may_preempt, preemptable: arp.preemptable })
        });
        session
    }
}

impl From<wit::ServiceFacts> for Service {
    fn from(facts: wit::ServiceFacts) -> Self {
        let mut service = Self::default();
        service.urn = facts.urn.map(ServiceUrn::from);
        service.af_app_id = facts.af_app_id;
        service.mps_id = facts.mps_id;
        service.mcs_id = facts.mcs_id;
        service.mcptt_id = facts.mcptt_id;
        service.mc_video_id = facts.mc_video_id;
        service.res_prio = facts.res_prio.and_then(ResPrio::new);
        service.identities_requested = facts.identities_requested;
        service.media = facts.media.into_iter().map(Media::from).collect();
        service
    }
}

impl From<wit::MediaFacts> for Media {
    fn from(facts: wit::MediaFacts) -> Self {
        let mut media = Self::from(match facts.media_type {
            wit::MediaType::Audio => MediaType::Audio,
            wit::MediaType::Video => MediaType::Video,
            wit::MediaType::Data => MediaType::Data,
            wit::MediaType::Application => MediaType::Application,
            wit::MediaType::Control => MediaType::Control,
            wit::MediaType::Text => MediaType::Text,
            wit::MediaType::Message => MediaType::Message,
            wit::MediaType::Other(other) => MediaType::Other(other),
        });
        media.number = facts.number;
        media.usage = match facts.usage {
            wit::FlowUsage::NoInfo => FlowUsage::NoInfo,
            wit::FlowUsage::Rtcp => FlowUsage::Rtcp,
            wit::FlowUsage::AfSignalling => FlowUsage::AfSignalling,
            wit::FlowUsage::Other(other) => FlowUsage::Other(other),
        };
        media.max_bit_rates = bit_rates(facts.max_bit_rates);
        media.min_bit_rates = bit_rates(facts.min_bit_rates);
        media.res_prio = facts.res_prio.and_then(ResPrio::new);
        media.may_preempt = facts.may_preempt;
        media.preemptable = facts.preemptable;
        media
    }
}

impl From<wit::UeRequestFacts> for UeRequest {
    fn from(facts: wit::UeRequestFacts) -> Self {
        let mut request = Self::default();
        request.operation = match facts.operation {
            wit::RuleOperation::Create => RuleOperation::Create,
            wit::RuleOperation::Delete => RuleOperation::Delete,
            wit::RuleOperation::Modify => RuleOperation::Modify,
            wit::RuleOperation::Other(other) => RuleOperation::Other(other),
        };
        request.five_qi = facts.five_qi;
        request.guaranteed_bit_rates = bit_rates(facts.guaranteed_bit_rates);
        request
    }
}

impl From<Answer<Arp>> for wit::FlowAnswer {
    fn from(answer: Answer<Arp>) -> Self {
        let verdict = answer.verdict.map(arp).map_err(rejection);
        Self { verdict, reason: answer.reason.into(), extensions: Vec::new() }
    }
}

impl From<Answer<ServiceGrant>> for wit::ServiceAnswer {
    fn from(answer: Answer<ServiceGrant>) -> Self {
        let media =
            |media: MediaGrant| wit::MediaGrant { arp: arp(media.arp), free_of_charge: media.free_of_charge };
        let extensions = Vec::from_iter(answer.verdict.as_ref().ok().and_then(five_qis));
        let verdict = answer.verdict.map_err(rejection).map(|grant| wit::ServiceGrant {
            media: grant.media.into_iter().map(media).collect(),
            disclose_identities: grant.disclose_identities,
        });
        Self { verdict, reason: answer.reason.into(), extensions }
    }
}

fn five_qis(grant: &ServiceGrant) -> Option<wit::Extension> {
    grant.media.iter().find_map(|media| media.five_qi)?;
    // By hand, since `Display` would add more code than the rest of a small policy has.
    let mut value = String::new();
    for media in &grant.media {
        let digits = media.five_qi.map(|it| [it / 100, it / 10 % 10, it % 10]);
        value.extend(digits.into_iter().flatten().map(|digit| char::from(b'0' + digit)));
        value.push(',');
    }
    value.pop();
    Some(wit::Extension { key: extension::FIVE_QIS.into(), value })
}

fn plmn(plmn: wit::Plmn) -> Plmn {
    Plmn { mcc: plmn.mcc, mnc: plmn.mnc, three_digit_mnc: plmn.three_digit_mnc }
}

fn bit_rates(rates: wit::BitRates) -> BitRates {
    BitRates { uplink: rates.uplink, downlink: rates.downlink }
}

fn arp(arp: Arp) -> wit::Arp {
    wit::Arp { priority_level: arp.level.get(), may_preempt: arp.may_preempt, preemptable: arp.preemptable }
}

fn rejection(rejection: Rejection) -> wit::Rejection {
    wit::Rejection { cause: rejection.cause.into(), retry_after: rejection.retry_after }
}
