//! From media components to PCC rules (TS 29.513 7.3.3).

use arpeggio_engine::{
    Flaw,
    model::{FlowUsage, Media, MediaType, Service, ServiceGrant},
};
use arpeggio_sbi::{
    BitRate, Direction, Filter,
    n5::{AppSessionContextReqData, MediaComponent, MediaSubComponent},
    n7_decision::{Gate, Rates},
    pointer_token,
};

use crate::{
    ProblemDetails, RuleDefaults,
    request::Class,
    rules::{BEST_EFFORT_5QI, IMS_SIGNALLING_5QI, MAX_FILTERS, Owner, Spec, is_guaranteed},
};

pub(super) const SUCCESS: &str = "SUCCESSFUL_RESOURCES_ALLOCATION";
/// In one service.
const MAX_MEDIA: usize = 16;
/// What NGAP can carry.
const MAX_BIT_RATE: u64 = 4_000_000_000_000;

/// A sub-component with its filters read.
struct Flow<'a> {
    sub: &'a MediaSubComponent,
    filters: Vec<Filter>,
    gate: Gate,
    is_rtcp: bool,
}

pub(super) fn check_size(data: &AppSessionContextReqData) -> Result<(), ProblemDetails> {
    let components = data.components();
    let too_large = |pointer: &str, reason| {
        Err(ProblemDetails::invalid("INVALID_SERVICE_INFORMATION", Flaw::new(pointer, reason)))
    };
    if components.len() > MAX_MEDIA {
        return too_large(
            "/ascReqData/medComponents",
            format!("a service may have {MAX_MEDIA} media components at most"),
        );
    }
    for (_, key, component) in components {
        if component.sub_components().flat_map(|(_, sub)| &sub.f_descs).flatten().count() > MAX_FILTERS {
            return too_large(
                &pointer(key),
                format!("a media component may have {MAX_FILTERS} flow descriptions at most"),
            );
        }
    }
    Ok(())
}

/// The rules for a granted service, and the flaws that were overlooked because it is an emergency.
///
/// A component has one rule, since Open5GS holds three in all. One without filters has none yet.
pub(super) fn rules(
    app: u64,
    data: &AppSessionContextReqData,
    service: &Service,
    grant: &ServiceGrant,
    class: Class,
    defaults: &RuleDefaults,
) -> Result<(Vec<Spec>, Vec<Flaw>), ProblemDetails> {
    let (mut rules, mut ignored, mut last_number) = (Vec::new(), Vec::new(), None);
    let mut tolerate = |cause, flaw| {
        if class != Class::Emergency {
            return Err(ProblemDetails::invalid(cause, flaw));
        }
        ignored.push(flaw);
        Ok(())
    };
    for (((number, key, component), media), granted) in
        data.components().into_iter().zip(&service.media).zip(&grant.media)
    {
        if last_number.replace(number) == Some(number) {
            tolerate(
                "INVALID_SERVICE_INFORMATION",
                Flaw::new(&pointer(key), "another component has this medCompN"),
            )?;
        }
        let flows = flows(key, component, |flaw| tolerate("FILTER_RESTRICTIONS", flaw))?;
        let five_qi = five_qi(media);

        // A rule has one gate, so flows with another than the main flow's need a second rule.
        let mut gates: Vec<Gate> = Vec::new();
        for flow in &flows {
            gates.extend(Some(flow.gate).filter(|gate| !gates.contains(gate)));
        }
        for (index, &gate) in gates.iter().enumerate() {
            let flows: Vec<&Flow> = flows.iter().filter(|flow| flow.gate == gate).collect();
            let owner = Owner::Media { app, component: number, side_gate: (index > 0).then_some(gate) };
            let filters = flows.iter().flat_map(|flow| flow.filters.iter().copied()).collect();
            let usual = if five_qi == 1 { defaults.audio_bit_rate } else { defaults.video_bit_rate };
            rules.push(Spec {
                gate,
                rates: is_guaranteed(five_qi).then(|| rates(component, &flows, usual)),
                free_of_charge: granted.free_of_charge,
                raises_default_flow: class == Class::Priority,
                confirm: data.subscribes_to(SUCCESS),
                ..Spec::new(owner, filters, five_qi, granted.arp)
            });
        }
    }
    Ok((rules, ignored))
}

fn five_qi(media: &Media) -> u8 {
    match media.media_type {
        _ if media.is_signalling() => IMS_SIGNALLING_5QI,
        MediaType::Audio => 1,
        MediaType::Video | MediaType::Application => 2,
        _ => BEST_EFFORT_5QI,
    }
}

/// The sub-components that have filters, media before RTCP.
fn flows<'a>(
    key: &str,
    component: &'a MediaComponent,
    mut tolerate: impl FnMut(Flaw) -> Result<(), ProblemDetails>,
) -> Result<Vec<Flow<'a>>, ProblemDetails> {
    let mut flows = Vec::new();
    for (sub_key, sub) in component.sub_components() {
        let mut filters = Vec::new();
        for (index, text) in sub.f_descs.iter().flatten().enumerate() {
            let flaw = |reason: &dyn std::fmt::Display| {
                Flaw::new(
                    &format!("{}/medSubComps/{}/fDescs/{index}", pointer(key), pointer_token(sub_key)),
                    reason,
                )
            };
            match text.parse::<Filter>() {
                Ok(filter) => {
                    if filter.has_port_range() {
                        tolerate(flaw(&"a port range is not allowed (TS 29.214 5.3.8)"))?;
                    }
                    filters.push(filter);
                }
                Err(error) => tolerate(flaw(&error))?,
            }
        }
        let is_rtcp = sub.flow_usage == Some(FlowUsage::Rtcp);
        let gate = match sub.f_status.as_deref().or(component.f_status.as_deref()) {
            // TS 29.514 4.2.3.3: RTCP stays open both ways.
            _ if is_rtcp => Gate::Enabled,
            Some("ENABLED-UPLINK") => Gate::EnabledUplink,
            Some("ENABLED-DOWNLINK") => Gate::EnabledDownlink,
            Some("DISABLED") => Gate::Disabled,
            _ => Gate::Enabled,
        };
        flows.extend((!filters.is_empty()).then_some(Flow { sub, filters, gate, is_rtcp }));
    }
    flows.sort_by_key(|flow| flow.is_rtcp);
    Ok(flows)
}

fn rates(component: &MediaComponent, flows: &[&Flow], usual: BitRate) -> Rates {
    // Kamailio sends `0 Kbps` for an SDP without a bandwidth.
    let given = |rate: Option<BitRate>| rate.map(|rate| rate.0.min(MAX_BIT_RATE)).filter(|&rate| rate > 0);
    let one_way = |direction, own: fn(&MediaSubComponent) -> Option<BitRate>, maximum, minimum| {
        let (mut maximum_sum, mut guaranteed_sum) = (0, 0);
        for flow in flows {
            let filters = flow.filters.iter().filter(|filter| filter.direction == direction).count();
            let media = given(own(flow.sub))
                .filter(|_| !flow.is_rtcp)
                .or(given(maximum))
                .unwrap_or(usual.0.min(MAX_BIT_RATE));
            let rtcp = match (
                component.rs_bw.map(|rate| given(Some(rate))),
                component.rr_bw.map(|rate| given(Some(rate))),
            ) {
                (Some(senders), Some(receivers)) => senders.unwrap_or(0) + receivers.unwrap_or(0),
                (one, other) => one.or(other).flatten().unwrap_or(0).max(media / 20),
            };
            let guaranteed = given(minimum).map_or(media, |minimum| minimum.min(media));
            let (media, guaranteed, rtcp) = match (filters, flow.is_rtcp) {
                (0, _) => (0, 0, 0),
                (_, true) => (0, 0, given(own(flow.sub)).unwrap_or(rtcp)),
                (1, false) => (media, guaranteed, 0),
                // Kamailio has RTP and RTCP in one sub-component.
                (_, false) => (media, guaranteed, rtcp),
            };
            maximum_sum += media + rtcp;
            guaranteed_sum += guaranteed + rtcp;
        }
        // Open5GS would read 0 as missing, and so as 4 Tbps.
        [maximum_sum, guaranteed_sum]
            .map(|sum: u64| BitRate(sum.clamp(1, MAX_BIT_RATE).next_multiple_of(1000)))
    };
    let [maxbr_ul, gbr_ul] =
        one_way(Direction::Uplink, |sub| sub.mar_bw_ul, component.mar_bw_ul, component.mir_bw_ul);
    let [maxbr_dl, gbr_dl] =
        one_way(Direction::Downlink, |sub| sub.mar_bw_dl, component.mar_bw_dl, component.mir_bw_dl);
    Rates { maxbr_ul, maxbr_dl, gbr_ul, gbr_dl }
}

fn pointer(key: &str) -> String {
    format!("/ascReqData/medComponents/{}", pointer_token(key))
}
