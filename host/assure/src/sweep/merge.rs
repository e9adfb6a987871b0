//! Merges points into rows, wherever an axis makes no difference.

use std::collections::{BTreeMap, BTreeSet, HashMap};

/// For each axis, the index of a value.
pub(super) type Point = Vec<u16>;

/// Some values of an axis. `None` is any.
pub(super) type Cell = Option<Values>;

#[derive(Clone, PartialEq)]
pub(super) struct Values {
    pub(super) chosen: BTreeSet<u16>,
    /// How many of the axis's values were tried in this mix.
    pub(super) tried: usize,
}

/// The points in these cells all have the outcome with this number.
pub(super) struct Row {
    pub(super) cells: Vec<Cell>,
    pub(super) outcome: usize,
}

/// The rest of each point, from some axis on, and its outcome.
type Tails<'a> = HashMap<&'a [u16], usize>;

pub(super) fn rows(points: &[Point], outcomes: &[usize]) -> Vec<Row> {
    let mut rows = Vec::new();
    let axes = points.first().map_or(0, Vec::len);
    split(
        points.iter().map(Vec::as_slice).zip(outcomes.iter().copied()).collect(),
        &mut Vec::new(),
        axes,
        &mut rows,
    );
    while join_two(&mut rows) {}
    rows
}

/// Groups the values of the next axis that agree wherever both were tried, and goes on in each.
fn split(tails: Tails, cells: &mut Vec<Cell>, axes: usize, rows: &mut Vec<Row>) {
    let Some(&outcome) = tails.values().next() else { return };
    if tails.values().all(|&other| other == outcome) {
        let mut cells = cells.clone();
        cells.resize(axes, None);
        return rows.push(Row { cells, outcome });
    }
    let mut by_value: BTreeMap<u16, Tails> = BTreeMap::new();
    for (tail, outcome) in tails {
        if let Some((&value, rest)) = tail.split_first() {
            by_value.entry(value).or_default().insert(rest, outcome);
        }
    }
    let tried = by_value.len();
    let mut groups: Vec<(BTreeSet<u16>, Tails)> = Vec::new();
    for (value, tails) in by_value {
        let agrees = |group: &Tails| {
            tails.iter().all(|(tail, outcome)| group.get(tail).is_none_or(|other| other == outcome))
        };
        match groups.iter_mut().find(|(_, group)| agrees(group)) {
            Some((values, group)) => {
                values.insert(value);
                group.extend(tails);
            }
            None => groups.push(([value].into(), tails)),
        }
    }
    let matters = groups.len() > 1;
    for (values, tails) in groups {
        cells.push(matters.then_some(Values { chosen: values, tried }));
        split(tails, cells, axes, rows);
        cells.pop();
    }
}

/// Joins two rows with one outcome that differ on one axis alone, if there are such.
fn join_two(rows: &mut Vec<Row>) -> bool {
    let joinable = |a: &Row, b: &Row| {
        let mut differing = a.cells.iter().zip(&b.cells).filter(|(a, b)| a != b);
        a.outcome == b.outcome && differing.nth(1).is_none()
    };
    let pair = rows
        .iter()
        .enumerate()
        .find_map(|(later, b)| Some((rows.iter().take(later).position(|a| joinable(a, b))?, later)));
    let Some((earlier, later)) = pair else { return false };
    let other = rows.remove(later);
    for (cell, other) in rows.get_mut(earlier).into_iter().flat_map(|row| &mut row.cells).zip(other.cells) {
        *cell = cell.take().zip(other).map(|(own, other)| Values {
            chosen: &own.chosen | &other.chosen,
            tried: own.tried.min(other.tried),
        });
    }
    true
}
