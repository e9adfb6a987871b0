//! The rule for a UE's own request that the policy has granted (TS 29.512 4.2.4.17).

use arpeggio_engine::model::{Arp, Rejection};
use arpeggio_sbi::{
    BitRate, Direction, Filter,
    n7::{PacketFilterInfo, UeInitiatedResourceRequest},
    n7_decision::Rates,
};

use crate::{ProblemDetails, RuleDefaults, session::*};

/// So that a UE cannot take the room that its calls need.
const MAX_UE_RULES: usize = 8;

impl Association {
    /// The owner of the rule that the UE means, and what the rule becomes: `None` deletes it.
    pub(super) fn ue_rule(
        &self,
        request: &UeInitiatedResourceRequest,
        arp: Arp,
        defaults: &RuleDefaults,
    ) -> Result<(Owner, Option<Spec>), ProblemDetails> {
        let infos = request.pack_filt_info.as_deref().unwrap_or_default();
        let named: Vec<Filter> = infos.iter().filter_map(filter).collect::<Result<_, _>>()?;

        // Two of the values have a space in 3GPP's own schema.
        let operation = request.rule_op.as_deref().unwrap_or_default().replace(' ', "");
        if operation.is_empty() {
            return Err(refused("`ueInitResReq` or its `ruleOp` is missing"));
        }
        let (old, filters) = if operation == "CREATE_PCC_RULE" {
            if self.ue_rules().count() >= MAX_UE_RULES || self.rules.len() >= MAX_RULES {
                return Err(refused("the session has as many rules as it may"));
            }
            (None, named)
        } else {
            let old = self.meant_rule(request, &named).ok_or_else(|| refused("the UE has no such rule"))?;
            let kept = old.spec.filters.iter().copied();
            let filters = match operation.as_str() {
                "DELETE_PCC_RULE" => return Ok((old.spec.owner, None)),
                "MODIFY_PCC_RULE_WITHOUT_MODIFY_PACKET_FILTERS" => kept.collect(),
                "MODIFY_PCC_RULE_AND_REPLACE_PACKET_FILTERS" => named,
                "MODIFY_PCC_RULE_AND_ADD_PACKET_FILTERS" => {
                    kept.filter(|f| !named.contains(f)).chain(named.clone()).collect()
                }
                "MODIFY_PCC_RULE_AND_DELETE_PACKET_FILTERS" => {
                    let id = |index| Some(format!("{}-{index}", self.rule_id(old.number)));
                    let is_named = |index, filter| {
                        named.contains(&filter) || infos.iter().any(|i| i.pack_filt_id == id(index))
                    };
                    kept.enumerate()
                        .filter(|&(index, filter)| !is_named(index, filter))
                        .map(|(_, filter)| filter)
                        .collect()
                }
                _ => return Err(refused("`ruleOp` is unknown")),
            };
            (Some(&old.spec), filters)
        };
        if !(1..=MAX_FILTERS).contains(&filters.len()) {
            return Err(refused("a rule needs 1 to 15 packet filters"));
        }

        let qos = request.req_qos.unwrap_or_default();
        let five_qi = qos
            .five_qi
            .filter(|&five_qi| five_qi != 0)
            .or(old.map(|old| old.five_qi))
            .unwrap_or(BEST_EFFORT_5QI);
        let usual = BitRate(defaults.rates_for(five_qi).0).min(defaults.ue_max_bit_rate);
        let rate = |asked: Option<BitRate>, before: fn(Rates) -> BitRate| {
            asked.filter(|rate| rate.0 > 0).or(old.and_then(|old| old.rates).map(before)).unwrap_or(usual)
        };
        let (uplink, downlink) = (rate(qos.gbr_ul, |old| old.gbr_ul), rate(qos.gbr_dl, |old| old.gbr_dl));
        if !defaults.ue_5qis.contains(five_qi) {
            return Err(refused(&format!("`reqQos`: a UE may not ask for 5QI {five_qi} (`rules.ue_5qis`)")));
        }
        if uplink.max(downlink) > defaults.ue_max_bit_rate {
            let most = defaults.ue_max_bit_rate;
            return Err(refused(&format!(
                "`reqQos`: a UE may ask for {most} at most (`rules.ue_max_bit_rate`)"
            )));
        }
        let rates = Rates { maxbr_ul: uplink, maxbr_dl: downlink, gbr_ul: uplink, gbr_dl: downlink };

        let owner = old.map_or(Owner::Ue(self.last_rule), |old| old.owner);
        Ok((
            owner,
            Some(Spec {
                rates: is_guaranteed(five_qi).then_some(rates),
                ..Spec::new(owner, filters, five_qi, arp)
            }),
        ))
    }

    fn ue_rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(|rule| matches!(rule.spec.owner, Owner::Ue(_)))
    }

    /// free5GC never names the rule, so its filters may, or its being the only one.
    fn meant_rule(&self, request: &UeInitiatedResourceRequest, named: &[Filter]) -> Option<&Rule> {
        if let Some(id) = request.pcc_rule_id.as_deref().filter(|id| !id.is_empty()) {
            return self.rule(self.rule_number(id)?).filter(|rule| matches!(rule.spec.owner, Owner::Ue(_)));
        }
        let by_filter =
            self.ue_rules().find(|rule| named.iter().any(|filter| rule.spec.filters.contains(filter)));
        by_filter.or_else(|| self.ue_rules().next().filter(|_| self.ue_rules().count() == 1))
    }
}

fn filter(info: &PacketFilterInfo) -> Option<Result<Filter, ProblemDetails>> {
    let direction = match info.flow_direction.as_deref() {
        Some("UPLINK") => Direction::Uplink,
        Some("DOWNLINK") => Direction::Downlink,
        _ => Direction::Bidirectional,
    };
    let parsed = info.pack_filt_cont.as_ref()?.parse::<Filter>();
    Some(parsed.map(|filter| Filter { direction, ..filter }).map_err(|error| refused(&error.to_string())))
}

fn refused(detail: &str) -> ProblemDetails {
    ProblemDetails::new(403, Rejection::ERROR_TRAFFIC_MAPPING_INFO_REJECTED.cause, detail)
}
