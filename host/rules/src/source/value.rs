//! One value of a condition, as it is written in a table or in a cell of a list.

use std::{ops::RangeInclusive, str::FromStr};

use arpeggio_model::{ResPrio, ValueError};
use arpeggio_sbi::BitRate;
use arpeggio_text::{one_line, unknown};
use time::{OffsetDateTime, format_description::well_known::Rfc3339};

use super::identity;
use crate::{Fact, Form, Set, key};

/// The values of one fact, as they are read.
pub(super) struct Values<'a> {
    pub(super) fact: Fact,
    switches: &'a [String],
    ranges: Vec<RangeInclusive<u64>>,
    texts: Vec<(String, bool)>,
}

impl<'a> Values<'a> {
    pub(super) fn new(fact: Fact, switches: &'a [String]) -> Self {
        Self { fact, switches, ranges: Vec::new(), texts: Vec::new() }
    }

    pub(super) fn finish(self) -> Set<'static> {
        if self.fact.form() == Form::Text { Set::of_texts(self.texts) } else { Set::of_numbers(self.ranges) }
    }

    /// Whether it would be taken.
    pub(super) fn fits(&self, text: &str) -> bool {
        Self::new(self.fact, self.switches).add(text).is_ok()
    }

    /// The error says what is wrong, and what to write.
    pub(super) fn add(&mut self, text: &str) -> Result<(), String> {
        let text = text.trim();
        match self.fact.form() {
            _ if text.is_empty() => return Err("a value is empty; `*` stands for any".into()),
            Form::Text => self.texts.extend(identity::patterns(self.fact, text)?),
            Form::Switch if text == "*" => {
                self.ranges.extend(self.switches.len().checked_sub(1).map(|last| 0..=last as u64))
            }
            _ if text == "*" => self.ranges.push(0..=u64::MAX),
            Form::Hours => self.ranges.extend(hours(text).ok_or_else(|| {
                ValueError::new(
                    text,
                    "hours of the day with their offset from UTC, such as `22:00-06:00 +01:00`",
                )
                .to_string()
            })?),
            form => {
                let (first, last) = match (text.split_once(".."), text.split_once(['-', '–']), form) {
                    (Some(ends), ..) | (_, Some(ends), Form::Number(..) | Form::Priority) => ends,
                    _ => (text, text),
                };
                let is_open = text.contains("..") && text != "..";
                let end = |text: &str, open| {
                    if text.is_empty() && is_open { Ok(open) } else { self.number(text.trim()) }
                };
                let range = end(first, 0)?..=end(last, u64::MAX)?;
                if range.is_empty()
                    || first != last && matches!(form, Form::Flag | Form::Names(_) | Form::Switch)
                {
                    return Err(format!(
                        "`{}` is no range from a lower value to a higher one",
                        one_line(text, 80)
                    ));
                }
                self.ranges.push(range);
            }
        }
        Ok(())
    }

    fn number(&self, text: &str) -> Result<u64, String> {
        fn parsed<T: FromStr<Err = ValueError>>(text: &str, key: impl Fn(T) -> u64) -> Result<u64, String> {
            text.parse().map(key).map_err(|error| error.to_string())
        }
        let whole = Some(text).filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()));
        let whole = whole.and_then(|text| text.parse::<u64>().ok());
        let named = |what, names: &[&str]| {
            let position = names.iter().position(|name| name.eq_ignore_ascii_case(text));
            position.map(|it| it as u64).ok_or_else(|| unknown(what, text, names))
        };
        match (self.fact.form(), whole) {
            (Form::Flag, _) => named("value", &["false", "true"]),
            (Form::Names(names), _) => named("value", names),
            (Form::Switch, _) if self.switches.is_empty() => Err(format!(
                "unknown switch `{0}`; declare it first, as in: switches = [\"{0}\"]",
                one_line(text, 40)
            )),
            (Form::Switch, _) => named("switch", &Vec::from_iter(self.switches.iter().map(String::as_str))),
            (Form::Number(least, most), whole) => {
                whole.filter(|number| (least..=most).contains(number)).ok_or_else(|| {
                    format!("`{}` is not a whole number from {least} to {most}", one_line(text, 64))
                })
            }
            (Form::Priority, Some(number @ 1..=16)) | (Form::Rate | Form::Time, Some(number)) => Ok(number),
            (Form::Priority, _) => parsed(&text.to_ascii_uppercase(), |it: ResPrio| it.get().into()),
            (Form::Rate, _) => parsed(text, |it: BitRate| it.0),
            (Form::Slice, _) => parsed(text, key::slice),
            (Form::Plmn, _) => parsed(text, key::plmn),
            (Form::Tai, _) => parsed(text, key::tai),
            (Form::Cell, _) => parsed(text, key::cell),
            _ => OffsetDateTime::parse(text, &Rfc3339)
                .ok()
                .and_then(|time| time.unix_timestamp().try_into().ok())
                .ok_or_else(|| {
                    ValueError::new(text, "a time with its offset, such as `2027-01-31T18:00:00+01:00`")
                        .to_string()
                }),
        }
    }
}

/// The seconds of the day in UTC. The end is not part of them.
fn hours(text: &str) -> Option<Vec<RangeInclusive<u64>>> {
    let seconds = |clock: &str| {
        let (hours, minutes) = clock.trim().split_once(':').unwrap_or((clock.trim(), "00"));
        let (hours, minutes) =
            (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok().filter(|_| minutes.len() == 2)?);
        Some(u64::from(hours) * 3600 + u64::from(minutes) * 60).filter(|&it| minutes < 60 && it <= Fact::DAY)
    };
    let text = text.to_ascii_uppercase();
    let (span, zone) = text.rsplit_once(' ')?;
    let zone = zone.strip_prefix("UTC").unwrap_or(zone);
    let ahead = match zone.split_at_checked(1) {
        None => 0,
        Some(("+", offset)) => seconds(offset).filter(|&it| it <= 14 * 3600)?,
        Some(("-", offset)) => Fact::DAY - seconds(offset).filter(|&it| it <= 12 * 3600)?,
        Some(_) => return None,
    };
    let (from, to) = span.split_once("..").or(span.split_once(['-', '–']))?;
    let (from, to) = Some((seconds(from)?, seconds(to)?)).filter(|(from, to)| from != to)?;
    let (first, last) =
        ((from + Fact::DAY - ahead) % Fact::DAY, (to + 2 * Fact::DAY - ahead - 1) % Fact::DAY);
    Some(if first <= last { vec![first..=last] } else { vec![0..=last, first..=Fact::DAY - 1] })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_need_their_offset_and_may_pass_midnight() {
        assert_eq!(hours("22:00-06:00 +01:00"), Some(vec![0..=5 * 3600 - 1, 21 * 3600..=86_399]));
        assert_eq!(hours("8-18:30 utc-5"), Some(vec![13 * 3600..=84_599]));
        assert_eq!(hours("00:00-24:00 UTC"), Some(vec![0..=86_399]));
        for wrong in
            ["22:00-06:00", "22:00 - 06:00", "22:00 -06:00", "8-8 UTC", "8-25 UTC", "8-9 CET", "8:5-9 UTC"]
        {
            assert_eq!(hours(wrong), None, "{wrong}");
        }
    }
}
