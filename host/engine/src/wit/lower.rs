//! Facts, from the model's types to the generated ones.

use arpeggio_model::*;

use crate::wit;

pub(crate) fn context<'a>(
    arrival: Arrival,
    switches: &'a [&'a str],
    extensions: &'a [wit::ExtensionParam<'a>],
) -> wit::Context<'a> {
    let Arrival { time, message_priority, established, .. } = arrival;
    wit::Context { time, message_priority: message_priority.min(31), established, switches, extensions }
}

pub(crate) fn session(session: &Session) -> wit::SessionFacts<'_> {
    wit::SessionFacts {
        emergency: session.emergency,
        dnn: &session.dnn,
        slice: wit::Slice { sst: session.slice.sst, sd: session.slice.sd },
        supi: session.supi.as_deref(),
        gpsi: session.gpsi.as_deref(),
        pei: session.pei.as_deref(),
        serving_plmn: session.serving_plmn.map(plmn),
        roaming: match session.roaming {
            Roaming::Home => wit::Roaming::Home,
            Roaming::Inbound => wit::Roaming::Inbound,
            Roaming::Outbound => wit::Roaming::Outbound,
        },
        access_type: session.access_type.map(|access| match access {
            AccessType::ThreeGpp => wit::AccessType::ThreeGpp,
            AccessType::NonThreeGpp => wit::AccessType::NonThreeGpp,
        }),
        rat_type: session.rat_type.as_ref().map(|rat| match rat {
            RatType::Nr => wit::RatType::Nr,
            RatType::Eutra => wit::RatType::Eutra,
            RatType::Wlan => wit::RatType::Wlan,
            RatType::Other(other) => wit::RatType::Other(other),
        }),
        tai: session.tai.map(|tai| wit::Tai { plmn: plmn(tai.plmn), tac: tai.tac }),
        cell: session.cell.map(|cell| wit::Cell { plmn: plmn(cell.plmn), id: cell.id }),
        subscribed_five_qi: session.subscribed_5qi,
        subscribed_arp: session.subscribed_arp.map(|arp| wit::Arp {
            priority_level: arp.level.get(),
            may_preempt: arp.may_preempt,
            preemptable: arp.preemptable,
        }),
    }
}

pub(crate) fn service<'a>(service: &'a Service, media: &'a [wit::MediaFacts<'a>]) -> wit::ServiceFacts<'a> {
    wit::ServiceFacts {
        emergency: service.is_emergency(),
        urn: service.urn.as_ref().map(ServiceUrn::as_str),
        af_app_id: service.af_app_id.as_deref(),
        mps_id: service.mps_id.as_deref(),
        mcs_id: service.mcs_id.as_deref(),
        mcptt_id: service.mcptt_id.as_deref(),
        mc_video_id: service.mc_video_id.as_deref(),
        res_prio: service.res_prio.map(ResPrio::get),
        identities_requested: service.identities_requested,
        media,
    }
}

pub(crate) fn media(media: &Media) -> wit::MediaFacts<'_> {
    wit::MediaFacts {
        number: media.number,
        media_type: match &media.media_type {
            MediaType::Audio => wit::MediaType::Audio,
            MediaType::Video => wit::MediaType::Video,
            MediaType::Data => wit::MediaType::Data,
            MediaType::Application => wit::MediaType::Application,
            MediaType::Control => wit::MediaType::Control,
            MediaType::Text => wit::MediaType::Text,
            MediaType::Message => wit::MediaType::Message,
            MediaType::Other(other) => wit::MediaType::Other(other),
        },
        usage: match &media.usage {
            FlowUsage::NoInfo => wit::FlowUsage::NoInfo,
            FlowUsage::Rtcp => wit::FlowUsage::Rtcp,
            FlowUsage::AfSignalling => wit::FlowUsage::AfSignalling,
            FlowUsage::Other(other) => wit::FlowUsage::Other(other),
        },
        max_bit_rates: bit_rates(media.max_bit_rates),
        min_bit_rates: bit_rates(media.min_bit_rates),
        res_prio: media.res_prio.map(ResPrio::get),
        may_preempt: media.may_preempt,
        preemptable: media.preemptable,
    }
}

pub(crate) fn ue_request(request: &UeRequest) -> wit::UeRequestFacts<'_> {
    wit::UeRequestFacts {
        operation: match &request.operation {
            RuleOperation::Create => wit::RuleOperation::Create,
            RuleOperation::Delete => wit::RuleOperation::Delete,
            RuleOperation::Modify => wit::RuleOperation::Modify,
            RuleOperation::Other(other) => wit::RuleOperation::Other(other),
        },
        five_qi: request.five_qi,
        guaranteed_bit_rates: bit_rates(request.guaranteed_bit_rates),
    }
}

fn plmn(plmn: Plmn) -> wit::Plmn {
    wit::Plmn { mcc: plmn.mcc, mnc: plmn.mnc, three_digit_mnc: plmn.three_digit_mnc }
}

fn bit_rates(rates: BitRates) -> wit::BitRates {
    wit::BitRates { uplink: rates.uplink, downlink: rates.downlink }
}
