//! The values that one fact may have, in an operator's words.

use std::ops::RangeInclusive;

use arpeggio_rules::{Fact, Form, key};

use super::{
    input::{Assignment, Input},
    space::Space,
};
use crate::symbolic::Bit;

const SHOWN: usize = 4;
/// A set with more entries, or with more bytes after one prefix, is no list that anyone wrote.
const MOST_ENTRIES: usize = 2500;
const MOST_BRANCHES: usize = 40;

/// `set` depends on this input alone, and has the example.
pub(super) fn condition(space: &Space, input: &Input, set: Bit, example: &Assignment) -> String {
    let (logic, name) = (space.logic, label(input.fact));
    let is_set = input.number(example) == Some(1);
    let known = logic.and(input.domain, input.is_present);
    let (inside, outside) = (logic.and(known, set), logic.and(known, !set));
    let may_lack = logic.meet(set, logic.and(input.domain, !input.is_present));
    let is = |other| logic.and(input.domain, logic.xor(set, other)) == Bit::FALSE;
    match input.fact {
        Fact::Switch => {
            return format!("`{}` {}", space.switches[input.index], if is_set { "on" } else { "off" });
        }
        Fact::EmergencySession => {
            return if is_set { "emergency session" } else { "ordinary session" }.into();
        }
        Fact::Established => return if is_set { "already established" } else { "new" }.into(),
        Fact::Urn if is(space.is_emergency_call) => return "emergency call".into(),
        Fact::Urn if is(!space.is_emergency_call) => return "ordinary call".into(),
        _ if inside == Bit::FALSE => return format!("no {name}"),
        _ if outside == Bit::FALSE => return format!("any {name}"),
        _ => {}
    }
    let or_none = if may_lack { " or none" } else { "" };
    if let Some(hours) = hours(input, set) {
        return format!("at {} UTC", listed(hours));
    }
    if let Some(text) = input.string(example).filter(|_| input.fact.form() == Form::Text) {
        let mut suffixes = (0..text.len()).filter_map(|start| text.get(start..));
        if let Some(suffix) = suffixes.find(|it| logic.and(known, input.ends_with(it.as_bytes())) == inside) {
            return format!("{name} ending in {}{or_none}", suffix.escape_debug());
        }
    }
    match (entries(input, inside, outside, example), entries(input, outside, inside, example)) {
        (Some(own), others)
            if others
                .as_ref()
                .is_none_or(|others| own.len() <= others.len().max(3 * usize::from(!may_lack))) =>
        {
            format!("{name} {}{or_none}", listed(own))
        }
        (_, Some(others)) => {
            format!("{name} {} {}", if may_lack { "not" } else { "other than" }, listed(others))
        }
        _ => {
            let number = input.number(example).map(|number| value(input.fact, number));
            let such = input.string(example).map(|text| text.escape_debug().to_string()).or(number);
            format!("certain values of {name}{}", such.map_or(or_none.into(), |it| format!(", such as {it}")))
        }
    }
}

fn label(fact: Fact) -> &'static str {
    match fact {
        Fact::Tai => "tracking area",
        Fact::ServingPlmn => "serving network",
        Fact::SubscribedLevel => "subscribed level",
        Fact::MediaType => "media",
        fact => fact.name(),
    }
}

fn listed(mut entries: Vec<String>) -> String {
    if entries.len() > SHOWN + 1 {
        let more = entries.split_off(SHOWN).len();
        return format!("{} or {more} more", entries.join(", "));
    }
    let last = entries.pop().unwrap_or_default();
    if entries.is_empty() { last } else { format!("{} or {last}", entries.join(", ")) }
}

fn value(fact: Fact, number: u64) -> String {
    match fact.form() {
        Form::Flag => (number == 1).to_string(),
        Form::Priority => format!("PRIO_{number}"),
        Form::Rate => format!("{number} bps"),
        Form::Slice => key::to_slice(number).to_string(),
        Form::Plmn => key::to_plmn(number).to_string(),
        Form::Tai => key::to_tai(number).to_string(),
        Form::Cell => key::to_cell(number).to_string(),
        _ => number.to_string(),
    }
}

/// What is `inside`, as a list. Values in neither set cannot occur.
fn entries(input: &Input, inside: Bit, outside: Bit, example: &Assignment) -> Option<Vec<String>> {
    let logic = input.circuits.logic;
    match input.fact.form() {
        Form::Text => {
            let mut entries = Vec::new();
            texts(input, [inside, outside], &mut Vec::new(), &mut example.clone(), &mut entries)?;
            entries.sort();
            Some(entries)
        }
        Form::Names(names) => {
            let each = names
                .iter()
                .chain(&["an unknown one"])
                .enumerate()
                .map(|(at, name)| (input.is_named(at), name));
            let each = each.filter(|&(is_it, _)| logic.meet(inside, is_it));
            each.map(|(is_it, &name)| (!logic.meet(outside, is_it)).then(|| name.into())).collect()
        }
        _ => {
            let range = |range: RangeInclusive<u64>| match (value(input.fact, *range.start()), *range.end()) {
                (first, last) if last == *range.start() => first,
                (first, u64::MAX) => format!("{first} and more"),
                (first, last) => format!("{first} to {}", value(input.fact, last)),
            };
            let apart = |it: RangeInclusive<u64>| match it.end() - it.start() {
                1 => it.map(|number| number..=number).collect(),
                _ => vec![it],
            };
            Some(ranges(input, inside, outside)?.into_iter().flat_map(apart).map(range).collect())
        }
    }
}

fn ranges(input: &Input, inside: Bit, outside: Bit) -> Option<Vec<RangeInclusive<u64>>> {
    let (circuits, logic, word) = (input.circuits, input.circuits.logic, &input.word);
    // The least or the greatest number in a set.
    let extreme = |mut set: Bit, is_greatest: bool| {
        (set != Bit::FALSE).then(|| {
            word.iter().rev().fold(0, |number, &bit| {
                let wished = logic.and(set, if is_greatest { bit } else { !bit });
                set = if wished == Bit::FALSE { set } else { wished };
                number << 1 | u64::from((wished != Bit::FALSE) == is_greatest)
            })
        })
    };
    let (mut ranges, mut rest) = (Vec::new(), inside);
    while let Some(first) = extreme(rest, false) {
        let gap = extreme(logic.and(outside, circuits.at_least(word, first)), false);
        let beyond = gap.map_or(Bit::FALSE, |gap| circuits.at_least(word, gap));
        ranges.push(first..=extreme(logic.and(rest, !beyond), true)?);
        rest = logic.and(rest, beyond);
        if ranges.len() > MOST_ENTRIES {
            return None;
        }
    }
    Some(ranges)
}

/// The times of day, if the set is the same on every day.
fn hours(input: &Input, set: Bit) -> Option<Vec<String>> {
    let (circuits, logic) = (input.circuits, input.circuits.logic);
    let first_day = (input.fact == Fact::Time).then(|| circuits.between(&input.word, 0, Fact::DAY - 1))?;
    let ranges = ranges(input, logic.and(first_day, set), logic.and(first_day, !set))?;
    let clock = |second: u64| match second % 60 {
        0 => format!("{:02}:{:02}", second / 3600, second / 60 % 60),
        odd => format!("{:02}:{:02}:{odd:02}", second / 3600, second / 60 % 60),
    };
    (circuits.within(&input.second_of_day(), &ranges) == set).then(|| {
        ranges.iter().map(|range| format!("{}–{}", clock(*range.start()), clock(range.end() + 1))).collect()
    })
}

/// Adds the whole strings and the prefixes that begin with `start`, to which both sets are narrowed.
fn texts(
    input: &Input,
    [inside, outside]: [Bit; 2],
    start: &mut Vec<u8>,
    scratch: &mut Assignment,
    entries: &mut Vec<String>,
) -> Option<()> {
    let (logic, depth) = (input.circuits.logic, start.len());
    let shown = start.escape_ascii().to_string();
    if outside == Bit::FALSE {
        entries.push(shown + "*");
        return Some(());
    }
    if logic.meet(inside, input.has_length(depth)) {
        entries.push(shown);
    }
    let (mut rest, mut branches) = (logic.and(inside, input.reaches(depth + 1)), Vec::new());
    while logic.satisfy(rest, scratch) {
        let byte = input.circuits.number(&input.text.bytes[depth], scratch) as u8;
        rest = logic.and(rest, !input.has_at(depth, &[byte]));
        branches.push(byte);
        if branches.len() > MOST_BRANCHES || entries.len() > MOST_ENTRIES {
            return None;
        }
    }
    branches.into_iter().try_for_each(|byte| {
        let next = logic.and(input.reaches(depth + 1), input.has_at(depth, &[byte]));
        start.push(byte);
        texts(input, [inside, outside].map(|set| logic.and(set, next)), start, scratch, entries)?;
        start.pop().map(drop)
    })
}
