//! One fact of a request, as unknown bits.

use std::ops::RangeInclusive;

use arpeggio_rules::{Fact, Form, Set};

use crate::symbolic::{Bit, Circuits, Op, constant};

/// Values, each with the condition under which it is the one. No two conditions meet.
pub(super) type Split<T> = Vec<(Bit, T)>;

/// The value of each variable, by its level: one request.
pub(super) type Assignment = Vec<bool>;

pub(super) struct Input<'a> {
    pub(super) circuits: &'a Circuits<'a>,
    pub(super) fact: Fact,
    /// Which media component or switch it is.
    pub(super) index: usize,
    /// Its variables, each with its level.
    pub(super) variables: Vec<(u32, Bit)>,
    pub(super) is_present: Bit,
    /// Its number, from the lowest bit. Of an enumeration, its case in the WIT.
    pub(super) word: Vec<Bit>,
    /// Of an enumeration, the text of `other`.
    pub(super) text: Text,
    /// Where its variables mean a value that it can have.
    pub(super) domain: Bit,
}

#[derive(Default)]
pub(super) struct Text {
    /// The condition for each length, from 0.
    pub(super) lengths: Vec<Bit>,
    /// Those past the length are unknown too, so a policy that reads them can see anything.
    pub(super) bytes: Vec<Vec<Bit>>,
}

impl Input<'_> {
    /// The cases of an enumeration that the WIT names. The next is `other`.
    pub(super) fn cases(fact: Fact) -> u64 {
        match fact {
            Fact::AccessType => 2,
            Fact::MediaType => 7,
            _ => 3,
        }
    }

    pub(super) fn is(&self, number: u64) -> Bit {
        self.circuits.is(&self.word, number)
    }

    /// It is the name at this place in its list, or with the list's length any other.
    pub(super) fn is_named(&self, position: usize) -> Bit {
        let (logic, cases) = (self.circuits.logic, Self::cases(self.fact));
        let Form::Names(names) = self.fact.form() else { return Bit::FALSE };
        match names.get(position) {
            Some(_) if (position as u64) < cases => self.is(position as u64),
            Some(name) => logic.and(self.is(cases), self.is_in_any_case(name)),
            None => logic.and(self.is(cases), !logic.any(names.iter().map(|name| self.is_in_any_case(name)))),
        }
    }

    pub(super) fn is_in_any_case(&self, text: &str) -> Bit {
        let (circuits, logic) = (self.circuits, self.circuits.logic);
        let is = |(byte, wanted): (&Vec<Bit>, u8)| {
            logic.any(
                [wanted.to_ascii_lowercase(), wanted.to_ascii_uppercase()]
                    .map(|it| circuits.is(byte, it.into())),
            )
        };
        logic.and(self.has_length(text.len()), logic.all(self.text.bytes.iter().zip(text.bytes()).map(is)))
    }

    pub(super) fn has_length(&self, length: usize) -> Bit {
        self.text.lengths.get(length).copied().unwrap_or(Bit::FALSE)
    }

    /// It has at least so many bytes.
    pub(super) fn reaches(&self, length: usize) -> Bit {
        self.circuits.logic.any(self.text.lengths.iter().skip(length).copied())
    }

    pub(super) fn has_at(&self, start: usize, part: &[u8]) -> Bit {
        let bytes = self.text.bytes.iter().skip(start).zip(part);
        self.circuits.logic.all(bytes.map(|(byte, &wanted)| self.circuits.is(byte, wanted.into())))
    }

    pub(super) fn is_text(&self, text: &[u8]) -> Bit {
        self.circuits.logic.and(self.has_length(text.len()), self.has_at(0, text))
    }

    pub(super) fn starts_with(&self, prefix: &[u8]) -> Bit {
        self.circuits.logic.and(self.reaches(prefix.len()), self.has_at(0, prefix))
    }

    pub(super) fn ends_with(&self, suffix: &[u8]) -> Bit {
        let (logic, lengths) = (self.circuits.logic, self.text.lengths.iter().skip(suffix.len()));
        logic.any(lengths.enumerate().map(|(start, &length)| logic.and(length, self.has_at(start, suffix))))
    }

    /// Each byte from `start` to its end is in one of the ranges.
    pub(super) fn consists_of(&self, start: usize, ranges: &[RangeInclusive<u8>]) -> Bit {
        let (circuits, logic) = (self.circuits, self.circuits.logic);
        let fits = |byte| {
            logic
                .any(ranges.iter().map(|it| circuits.between(byte, (*it.start()).into(), (*it.end()).into())))
        };
        let bytes = self.text.bytes.iter().enumerate().skip(start);
        logic.all(bytes.map(|(at, byte)| logic.or(!self.reaches(at + 1), fits(byte))))
    }

    /// Of the time.
    pub(super) fn second_of_day(&self) -> Vec<Bit> {
        let time = [&self.word[..], &constant(0, 64 - self.word.len())].concat();
        self.circuits.apply(Op::RemU, &time, &constant(Fact::DAY, 64))
    }

    /// As [`Set::contains`] has it.
    pub(super) fn is_in(&self, set: &Set) -> Bit {
        let logic = self.circuits.logic;
        let is_in = match self.fact.form() {
            Form::Text => self.is_among(&set.texts(), 0),
            Form::Names(names) => {
                let positions =
                    (0..=names.len()).filter(|&it| set.ranges().any(|range| range.contains(&(it as u64))));
                logic.any(positions.map(|position| self.is_named(position)))
            }
            _ => self.circuits.within(&self.word, &Vec::from_iter(set.ranges())),
        };
        logic.and(self.is_present, is_in)
    }

    /// The entries are in order, and have their first `depth` bytes in common.
    fn is_among(&self, entries: &[(Vec<u8>, bool)], depth: usize) -> Bit {
        let logic = self.circuits.logic;
        let branch = |entries: &[(Vec<u8>, bool)]| match (entries[0].0.get(depth), entries[0].1) {
            (None, true) => self.reaches(depth),
            (None, false) => self.has_length(depth),
            _ if depth >= self.text.bytes.len() => Bit::FALSE,
            (Some(&byte), _) => logic.and(self.has_at(depth, &[byte]), self.is_among(entries, depth + 1)),
        };
        logic.any(entries.chunk_by(|one, next| one.0.get(depth) == next.0.get(depth)).map(branch))
    }

    pub(super) fn number(&self, assignment: &Assignment) -> Option<u64> {
        self.circuits
            .logic
            .holds(self.is_present, assignment)
            .then(|| self.circuits.number(&self.word, assignment))
    }

    pub(super) fn string(&self, assignment: &Assignment) -> Option<String> {
        let logic = self.circuits.logic;
        let length = self.text.lengths.iter().position(|&length| logic.holds(length, assignment))?;
        let bytes = self
            .text
            .bytes
            .iter()
            .take(length)
            .map(|byte| char::from(self.circuits.number(byte, assignment) as u8));
        logic.holds(self.is_present, assignment).then(|| bytes.collect())
    }

    /// Its variables are as in the assignment.
    pub(super) fn is_as_in(&self, assignment: &Assignment) -> Bit {
        let literals =
            self.variables.iter().map(|&(level, bit)| if assignment[level as usize] { bit } else { !bit });
        literals.rev().fold(Bit::TRUE, |lower, literal| self.circuits.logic.and(literal, lower))
    }
}
