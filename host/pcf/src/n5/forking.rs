//! A call that rings in several places, each a dialogue with media of its own (TS 29.514 B.3).

use arpeggio_sbi::n7_decision::{Gate, Rates};

use super::flows::fit;
use crate::session::*;

/// Widens the rules of a new dialogue, so that they serve those of the `earlier` ones too.
pub(super) fn cover<'a>(rules: &mut Vec<Spec>, earlier: impl Iterator<Item = &'a Spec>) {
    for old in earlier {
        let Some(new) = rules.iter_mut().find(|new| new.owner == old.owner) else {
            rules.push(old.clone());
            continue;
        };
        new.filters = fit(old.filters.iter().chain(&new.filters).copied());
        new.filters.sort_by_key(|filter| filter.direction);
        new.rates = new.rates.map(|rates| old.rates.map_or(rates, |other| highest(rates, other)));
        new.gate = match (old.gate, new.gate) {
            (Gate::Disabled, gate) | (gate, Gate::Disabled) => gate,
            (one, other) if one == other => one,
            _ => Gate::Enabled,
        };
    }
}

/// Only one dialogue will be answered, so their rates do not add up.
fn highest(one: Rates, other: Rates) -> Rates {
    Rates {
        maxbr_ul: one.maxbr_ul.max(other.maxbr_ul),
        maxbr_dl: one.maxbr_dl.max(other.maxbr_dl),
        gbr_ul: one.gbr_ul.max(other.gbr_ul),
        gbr_dl: one.gbr_dl.max(other.gbr_dl),
    }
}
