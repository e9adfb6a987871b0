//! A section's merged rows, in words.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fmt,
    hash::Hash,
};

use serde::Serialize;

use super::{axes::Axis, merge, section::Section};

/// Values that a cell of the text lists. The JSON has them all.
const SHOWN: usize = 6;
const UNTRIED: &str = " *";

#[derive(Serialize)]
pub struct Table<T> {
    title: &'static str,
    /// The axes that make a difference.
    columns: Vec<&'static str>,
    pub rows: Vec<Row<T>>,
}

#[derive(Serialize)]
pub struct Row<T> {
    /// An axis that is left out may have any value.
    when: BTreeMap<&'static str, Vec<String>>,
    #[serde(flatten)]
    outcome: T,
    #[serde(skip)]
    words: BTreeMap<&'static str, String>,
}

impl<T: Clone + Eq + Hash> Table<T> {
    /// `outcomes` has one entry for each request of the section. `None` gets no row.
    pub fn new(section: &Section, outcomes: impl Iterator<Item = Option<T>>) -> Self {
        let mut numbers = HashMap::new();
        let numbered: Vec<usize> = outcomes
            .map(|outcome| {
                let next = numbers.len();
                *numbers.entry(outcome).or_insert(next)
            })
            .collect();
        let outcomes: HashMap<usize, T> =
            numbers.into_iter().filter_map(|(outcome, number)| Some((number, outcome?))).collect();

        let row = |row: merge::Row| {
            let cells =
                section.axes.iter().zip(&row.cells).filter_map(|(axis, cell)| Some((axis, cell.as_ref()?)));
            let cells = cells.filter(|(axis, values)| values.chosen.len() < axis.values.len());
            let labels = |axis: &Axis, chosen: &BTreeSet<u16>| {
                chosen
                    .iter()
                    .filter_map(|&index| Some(axis.values.get(usize::from(index))?.label.clone()))
                    .collect()
            };
            Some(Row {
                outcome: outcomes.get(&row.outcome)?.clone(),
                when: cells.clone().map(|(axis, values)| (axis.name, labels(axis, &values.chosen))).collect(),
                words: cells.map(|(axis, values)| (axis.name, describe(axis, values))).collect(),
            })
        };
        let rows: Vec<Row<T>> = merge::rows(&section.points, &numbered).into_iter().filter_map(row).collect();
        let columns = section
            .axes
            .iter()
            .map(|axis| axis.name)
            .filter(|name| rows.iter().any(|row| row.when.contains_key(name)));
        Self { title: section.title, columns: columns.collect(), rows }
    }
}

/// The chosen values, or all but the others where that is much shorter.
fn describe(axis: &Axis, merge::Values { chosen, tried }: &merge::Values) -> String {
    let others: BTreeSet<u16> =
        (0..axis.values.len() as u16).filter(|index| !chosen.contains(index)).collect();
    let (own, others) = (words(axis, chosen), words(axis, &others));
    let list = |words: &[String]| match words.split_at_checked(SHOWN) {
        Some((first, rest)) if rest.len() > 1 => format!("{} and {} more", first.join(", "), rest.len()),
        _ => words.join(", "),
    };
    if *tried < axis.values.len() {
        format!("{}{UNTRIED}", list(&own))
    } else if own.len() > 3 && others.len() + 1 < own.len() {
        format!("all but {}", list(&others))
    } else {
        list(&own)
    }
}

/// Labels, with a whole family under its name and consecutive numbers as a range.
fn words(axis: &Axis, chosen: &BTreeSet<u16>) -> Vec<String> {
    let values = || (0u16..).zip(&axis.values);
    let broken: BTreeSet<&str> =
        values().filter(|(index, _)| !chosen.contains(index)).map(|(_, value)| value.family).collect();
    let (mut words, mut families) = (Vec::<String>::new(), BTreeSet::new());
    let mut run: Option<(u8, u8)> = None;
    for (_, value) in values().filter(|(index, _)| chosen.contains(index)) {
        let number = value.label.parse::<u8>().ok();
        match (run, number) {
            (Some((first, last)), Some(number)) if Some(number) == last.checked_add(1) => {
                words.pop();
                words.push(format!("{first}–{number}"));
                run = Some((first, number));
                continue;
            }
            _ => run = number.zip(number),
        }
        if value.family.is_empty() || broken.contains(value.family) {
            words.push(value.label.clone());
        } else if families.insert(value.family) {
            words.push(value.family.into());
        }
    }
    words
}

/// The widths of the columns, cut down where the fewest cells wrap, until all fit. No word is broken.
fn fitted(lines: &[Vec<String>], limit: usize) -> Option<Vec<usize>> {
    let longest =
        |texts: &mut dyn Iterator<Item = &str>| texts.map(|it| it.chars().count()).max().unwrap_or(0);
    let sizes = |column: usize| {
        let cells = || lines.iter().filter_map(|line| line.get(column)).map(String::as_str);
        (longest(&mut cells()), longest(&mut cells().flat_map(|cell| cell.split(' '))))
    };
    let mut columns: Vec<(usize, usize)> = (0..lines.first()?.len()).map(sizes).collect();
    while columns.iter().map(|(width, _)| width + 2).sum::<usize>() > limit {
        let wraps = |column: usize, width| {
            lines.iter().filter(|line| line.get(column).is_some_and(|it| it.chars().count() >= width)).count()
        };
        let narrowable = columns.iter_mut().enumerate().filter(|(_, (width, least))| width > least);
        narrowable.min_by_key(|(column, (width, _))| wraps(*column, *width))?.1.0 -= 1;
    }
    Some(columns.into_iter().map(|(width, _)| width).collect())
}

fn write_wrapped(f: &mut fmt::Formatter<'_>, cells: &[String], widths: &[usize]) -> fmt::Result {
    let options = |width| textwrap::Options::new(width).word_splitter(textwrap::WordSplitter::NoHyphenation);
    let cells: Vec<_> =
        cells.iter().zip(widths).map(|(cell, &width)| textwrap::wrap(cell, options(width))).collect();
    (0..cells.iter().map(Vec::len).max().unwrap_or(0)).try_for_each(|row| {
        let parts = cells
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("  {:width$}", cell.get(row).map_or("", |it| it)));
        writeln!(f, "{}", parts.collect::<String>().trim_end())
    })
}

/// A width, as in `{table:120}`, is the most that a line may have.
impl<T: fmt::Display> fmt::Display for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cell = |row: &Row<T>, column| row.words.get(column).map_or("any".into(), String::clone);
        let mut lines = vec![
            self.columns.iter().map(|&column| column.into()).chain(["gets".into()]).collect::<Vec<String>>(),
        ];
        lines.extend(self.rows.iter().map(|row| {
            self.columns.iter().map(|column| cell(row, column)).chain([row.outcome.to_string()]).collect()
        }));

        let limit = f.width().unwrap_or(usize::MAX);
        writeln!(f, "{}", self.title)?;
        match fitted(&lines, limit) {
            Some(widths) => lines.iter().try_for_each(|line| write_wrapped(f, line, &widths))?,
            // Too many columns to stand side by side.
            None => {
                for row in &self.rows {
                    let facts =
                        self.columns.iter().filter_map(|it| Some(format!("{it}: {}", row.words.get(it)?)));
                    let text = format!("{} gets {}", Vec::from_iter(facts).join("; "), row.outcome);
                    let options =
                        textwrap::Options::new(limit).initial_indent("  ").subsequent_indent("      ");
                    writeln!(f, "{}", textwrap::fill(&text, options))?;
                }
            }
        }
        if lines.iter().flatten().any(|cell| cell.ends_with(UNTRIED)) {
            writeln!(f, " {UNTRIED} Not every value was tried in this mix; --thorough tries more.")?;
        }
        Ok(())
    }
}
