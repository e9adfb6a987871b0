//! From media components to PCC rules (TS 29.513 7.3.3).

use arpeggio_engine::{
    Flaw,
    model::{Level, Media, MediaGrant, MediaType, Service, ServiceGrant},
};
use arpeggio_sbi::{
    Direction, Filter,
    n5::{AppSessionContextReqData, MediaComponent},
    n7_decision::Gate,
    pointer_token,
};

use super::{
    flows::{self, Flow, Ue},
    rates::rates,
};
use crate::{Config, ProblemDetails, config::WrittenReference, session::*};

/// In one service.
const MAX_MEDIA: usize = 16;
const INVALID: &str = "INVALID_SERVICE_INFORMATION";

/// A service's media, read and checked, before the policy has granted them.
pub(super) struct Draft<'a> {
    /// In the order of [`Service::media`], each with a number of its own.
    components: Vec<(u32, &'a MediaComponent, Vec<Flow<'a>>)>,
    is_emergency: bool,
    /// What was overlooked because it is an emergency.
    pub(super) ignored: Vec<Flaw>,
}

impl<'a> Draft<'a> {
    pub(super) fn read(
        data: &'a AppSessionContextReqData,
        class: Class,
        ue: Ue,
    ) -> Result<Self, ProblemDetails> {
        let mut draft =
            Self { components: Vec::new(), is_emergency: class == Class::Emergency, ignored: Vec::new() };
        let components = data.components();
        if components.len() > MAX_MEDIA {
            let reason = format!("a service may have {MAX_MEDIA} media components at most");
            draft.tolerate(INVALID, Flaw::new("/ascReqData/medComponents", reason))?;
        }
        let (mut last, mut spare) = (None, components.last().map_or(0, |&(number, ..)| number));
        for (mut number, key, component) in components {
            let pointer = format!("/ascReqData/medComponents/{}", pointer_token(key));
            if last.replace(number) == Some(number) {
                draft.tolerate(INVALID, Flaw::new(&pointer, "another component has this medCompN"))?;
                spare = spare.wrapping_add(1);
                number = spare;
            }
            if component.sub_components().flat_map(|(_, sub)| &sub.f_descs).flatten().count() > MAX_FILTERS {
                let reason = format!("a media component may have {MAX_FILTERS} flow descriptions at most");
                draft.tolerate(INVALID, Flaw::new(&pointer, reason))?;
            }
            let (flows, flaws) = flows::read(&pointer, component, ue);
            flaws.into_iter().try_for_each(|flaw| draft.tolerate("FILTER_RESTRICTIONS", flaw))?;
            // That is allowed before the SDP answer. It is also what a misnamed member comes to.
            if flows.is_empty() && draft.is_emergency {
                draft.ignored.push(Flaw::new(&pointer, "has no flow descriptions, and so no rule yet"));
            }
            draft.components.push((number, component, flows));
        }
        Ok(draft)
    }

    fn tolerate(&mut self, cause: &str, flaw: Flaw) -> Result<(), ProblemDetails> {
        if !self.is_emergency {
            return Err(ProblemDetails::invalid(cause, flaw));
        }
        self.ignored.push(flaw);
        Ok(())
    }

    /// One rule for each component that has filters. A rule has one gate, so flows with another
    /// than the main flow's have a second rule, if the SMF has `room` for that many.
    pub(super) fn rules(
        &self,
        app: u64,
        service: &Service,
        grant: &ServiceGrant,
        room: usize,
        config: &Config,
    ) -> Vec<Spec> {
        let granted = self.components.iter().zip(service.media.iter().zip(&grant.media));
        let mut granted: Vec<_> = granted.filter(|((.., flows), _)| !flows.is_empty()).collect();
        if granted.len() > MAX_MEDIA {
            granted.sort_by_key(|(_, (media, _))| !is_conversation(media));
            granted.truncate(MAX_MEDIA);
        }

        let (mut rules, mut room) = (Vec::new(), room.saturating_sub(granted.len()));
        for ((number, component, flows), (media, granted)) in granted {
            let reference = component.qos_reference.as_ref().and_then(|name| config.qos_references.get(name));
            let reference =
                reference.map(|it| it.0).filter(|it| media.may_have_5qi(it.five_qi, self.is_emergency));
            let five_qi = five_qi(service, media, granted, reference);
            let is_sip = |flow: &&Flow| {
                flow.sub.af_sig_protocol.as_ref().is_some_and(|it| it.eq_ignore_ascii_case("SIP"))
            };
            let spec = |side_gate: Option<Gate>, flows: &[&Flow], filters| Spec {
                rates: is_guaranteed(five_qi)
                    .then(|| rates(component, reference, flows, config.rules.rates_for(five_qi))),
                is_sip: flows.iter().any(is_sip),
                free_of_charge: granted.free_of_charge,
                is_vital: self.is_emergency && is_conversation(media) && side_gate.is_none(),
                ..Spec::new(
                    Owner::Media { app, component: *number, side_gate },
                    filters,
                    five_qi,
                    granted.arp,
                )
            };
            let mut gates: Vec<Gate> = Vec::new();
            for flow in flows {
                gates.extend(Some(flow.gate).filter(|gate| !gates.contains(gate)));
            }
            let Some(left) = room.checked_sub(gates.len() - 1) else {
                // One open rule, whose filters do the gating. An emergency's media is not held back.
                let open = flows.iter().flat_map(|flow| {
                    flow.filters
                        .iter()
                        .copied()
                        .filter(|filter| self.is_emergency || passes(filter, flow.gate))
                });
                let filters = flows::fit(open);
                rules.extend((!filters.is_empty()).then(|| spec(None, &Vec::from_iter(flows), filters)));
                continue;
            };
            room = left;
            for (index, &gate) in gates.iter().enumerate() {
                let flows: Vec<&Flow> = flows.iter().filter(|flow| flow.gate == gate).collect();
                let filters = flows::fit(flows.iter().flat_map(|flow| flow.filters.iter().copied()));
                rules.push(Spec { gate, ..spec((index > 0).then_some(gate), &flows, filters) });
            }
        }
        rules
    }
}

fn passes(filter: &Filter, gate: Gate) -> bool {
    matches!(
        (gate, filter.direction),
        (Gate::Enabled, _)
            | (Gate::EnabledUplink, Direction::Uplink)
            | (Gate::EnabledDownlink, Direction::Downlink)
    )
}

pub(super) fn is_conversation(media: &Media) -> bool {
    matches!(media.media_type, MediaType::Audio | MediaType::Text) && !media.is_signalling()
}

/// The policy's choice, then the operator's, then what TS 23.501 5.7.4 has for such media.
fn five_qi(
    service: &Service,
    media: &Media,
    granted: &MediaGrant,
    reference: Option<WrittenReference>,
) -> u8 {
    // Only a policy that has given it priority has believed its id. Any cell has an emergency's 5QIs.
    let is_critical = service.mission_critical_ids().next().is_some()
        && granted.arp.level.outranks(Level::ORDINARY)
        && !service.is_emergency();
    let (usual, critical) = match media.media_type {
        _ if media.is_signalling() => (IMS_SIGNALLING_5QI, MISSION_CRITICAL_SIGNALLING_5QI),
        MediaType::Audio => (1, 65),
        MediaType::Video => (2, 67),
        MediaType::Application => (2, 70),
        _ => (BEST_EFFORT_5QI, 70),
    };
    granted.five_qi.or(reference.map(|it| it.five_qi)).unwrap_or(if is_critical { critical } else { usual })
}
