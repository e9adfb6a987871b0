//! The values that a condition lists. They are searched where they lie, so a long list loads at once.

use std::{borrow::Cow, ops::RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::Reading;

/// Ends an entry that stands for all text that begins with it.
const PREFIX: u8 = b'*';
const WHOLE: u8 = b'=';

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Set<'a> {
    /// Ranges in order and apart, each as its first and its last number.
    Numbers(#[serde(borrow)] Cow<'a, [u8]>),
    /// Entries in order, of which none covers another.
    Texts {
        /// What all of them begin with. It is left out of them.
        #[serde(borrow)]
        stem: Cow<'a, [u8]>,
        /// Where each starts and ends.
        #[serde(borrow)]
        spans: Cow<'a, [u8]>,
        #[serde(borrow)]
        entries: Cow<'a, [u8]>,
    },
}

impl Set<'_> {
    pub fn of_numbers(mut ranges: Vec<RangeInclusive<u64>>) -> Self {
        ranges.sort_unstable_by_key(|range| *range.start());
        ranges.dedup_by(|next, kept| {
            let touches = *next.start() <= kept.end().saturating_add(1);
            if touches {
                *kept = *kept.start()..=*kept.end().max(next.end());
            }
            touches
        });
        Self::Numbers(
            ranges.iter().flat_map(|it| [*it.start(), *it.end()]).flat_map(u64::to_le_bytes).collect(),
        )
    }

    /// Each with whether it is a prefix.
    pub fn of_texts(mut texts: Vec<(String, bool)>) -> Self {
        texts.sort_unstable_by(|one, other| (&one.0, !one.1).cmp(&(&other.0, !other.1)));
        texts.dedup_by(|next, kept| next == kept || kept.1 && next.0.starts_with(&kept.0));
        let ends = texts.first().zip(texts.last()).map(|(first, last)| first.0.bytes().zip(last.0.bytes()));
        let stem: Vec<u8> = ends.into_iter().flatten().map_while(|(a, b)| (a == b).then_some(a)).collect();
        let (mut spans, mut entries) = (Vec::new(), Vec::new());
        for (text, is_prefix) in texts {
            spans.extend((entries.len() as u32).to_le_bytes());
            entries.extend(text.bytes().skip(stem.len()));
            spans.extend((entries.len() as u32).to_le_bytes());
            entries.push(if is_prefix { PREFIX } else { WHOLE });
        }
        Self::Texts { stem: stem.into(), spans: spans.into(), entries: entries.into() }
    }

    #[inline]
    pub fn contains(&self, reading: Reading) -> bool {
        match (self, reading) {
            (Self::Numbers(ranges), Reading::Number(number)) => {
                let last = last_where(ranges.as_chunks().0, |it| *range(it).start() <= number);
                last.is_some_and(|it| range(it).contains(&number))
            }
            (Self::Texts { stem, spans, entries }, Reading::Text(text)) => {
                let Some(text) = text.as_bytes().strip_prefix(&**stem) else { return false };
                let last = last_where(spans.as_chunks().0, |span| entry(entries, span).0 <= text);
                last.map(|span| entry(entries, span)).is_some_and(|(entry, is_prefix)| {
                    (is_prefix || entry.len() == text.len()) && text.starts_with(entry)
                })
            }
            _ => false,
        }
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u64>> {
        let ranges = if let Self::Numbers(ranges) = self { &**ranges } else { &[] };
        ranges.as_chunks().0.iter().map(range)
    }

    /// In order, each with whether it is a prefix.
    pub fn texts(&self) -> Vec<(Vec<u8>, bool)> {
        let Self::Texts { stem, spans, entries } = self else { return Vec::new() };
        let texts = spans.as_chunks().0.iter().map(|span| entry(entries, span));
        texts.map(|(entry, is_prefix)| ([stem, entry].concat(), is_prefix)).collect()
    }
}

/// The last item for which `holds` does, or else the first. It holds up to some item, and not after.
#[inline]
fn last_where<T>(mut items: &[T], holds: impl Fn(&T) -> bool) -> Option<&T> {
    while items.len() > 1 {
        // Both halves are as long, so that every search takes the same steps. A proof relies on that.
        let (half, length) = (items.len() / 2, items.len().div_ceil(2));
        let start = if holds(items.get(half)?) { half } else { 0 };
        items = items.get(start..)?.get(..length)?;
    }
    items.first()
}

#[inline]
fn range(bytes: &[u8; 16]) -> RangeInclusive<u64> {
    let both = u128::from_le_bytes(*bytes);
    both as u64..=(both >> 64) as u64
}

#[inline]
fn entry<'a>(entries: &'a [u8], span: &[u8; 8]) -> (&'a [u8], bool) {
    let [a, b, c, d, e, f, g, h] = *span;
    let (start, end) = (u32::from_le_bytes([a, b, c, d]) as usize, u32::from_le_bytes([e, f, g, h]) as usize);
    (entries.get(start..end).unwrap_or_default(), entries.get(end) == Some(&PREFIX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_has_what_any_of_its_entries_has() {
        let words = |length: u32| {
            (0..3u32.pow(length)).map(move |it| {
                (0..length).map(|at| ['a', 'b', '*'][(it / 3u32.pow(at) % 3) as usize]).collect::<String>()
            })
        };
        let words: Vec<String> = (0..4).flat_map(words).collect();
        for seed in 0..400usize {
            let picks = || (0..seed % 7).map(|at| (seed * 31 + at * at * 17) % 97);
            let texts: Vec<_> = picks().map(|it| (words[it % words.len()].clone(), it % 3 == 0)).collect();
            let set = Set::of_texts(texts.clone());
            for word in &words {
                let expected = texts
                    .iter()
                    .any(|(text, is_prefix)| text == word || *is_prefix && word.starts_with(text));
                assert_eq!(set.contains(Reading::Text(word)), expected, "{word} in {texts:?}");
            }
            let ranges: Vec<_> = picks().map(|it| it as u64 % 30..=it as u64 % 30 + it as u64 % 4).collect();
            let set = Set::of_numbers(ranges.clone());
            for number in 0..40 {
                assert_eq!(
                    set.contains(Reading::Number(number)),
                    ranges.iter().any(|it| it.contains(&number))
                );
            }
        }
    }
}
