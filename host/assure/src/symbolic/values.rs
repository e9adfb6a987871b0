//! What a local or a word of memory holds, for all inputs at once.
//!
//! Merging two states makes a value of two cases, and works nothing out: most such values are dead
//! stack that nobody reads. Only an operation resolves a value, and only for the path that it is on.
//! Addresses and lengths thus stay short lists of constants, and never become bits.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
};

use foldhash::HashMap;

use super::{
    circuits::{self, Circuits, constant},
    logic::{Bit, Logic, Stop},
    path::Path,
};

/// More cases with unknown bits than this become one.
const MOST_UNKNOWN: usize = 80;
/// So that resolving cannot overflow the stack.
const DEEPEST: usize = 50_000;

/// A number of up to 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Value {
    Known(u64),
    Node(u32),
}

/// A constant, or one byte of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Byte(u32);

/// Values with the condition of each. No two conditions meet, and one holds wherever the value is used.
pub(super) type Cases = Rc<[(Bit, Value)]>;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Node {
    /// From the lowest, without leading zeros.
    Bits(Rc<[Bit]>),
    Cases(Cases),
    /// As it was loaded, so that a copy of two fields at once keeps them apart.
    Bytes([Byte; 8]),
}

struct Entry {
    node: Node,
    /// The bytes above these are zero.
    width: usize,
    /// It is or may be `Bytes`.
    is_joined: bool,
    /// Its cases on the widest path that it was resolved for, and on the latest.
    resolved: [Option<(Path, Cases)>; 2],
}

pub(crate) struct Values<'a> {
    pub(crate) logic: &'a Logic,
    pub(crate) circuits: &'a Circuits<'a>,
    /// The condition under which a string has its greatest length, with its field and that length.
    pub(crate) longest: HashMap<Bit, (usize, u64)>,
    entries: RefCell<Vec<Entry>>,
    by_node: RefCell<HashMap<Node, u32>>,
    spent: Cell<usize>,
    depth: Cell<usize>,
}

impl Byte {
    pub(crate) const ZERO: Self = Self(0);

    fn part_of(node: u32, index: usize) -> Self {
        Self((node + 32) << 3 | index as u32)
    }

    fn source(self) -> Result<(u32, usize), u8> {
        u8::try_from(self.0).map_or_else(|_| Ok(((self.0 >> 3) - 32, self.0 as usize & 7)), Err)
    }
}

impl From<u8> for Byte {
    fn from(byte: u8) -> Self {
        Self(byte.into())
    }
}

impl<'a> Values<'a> {
    pub(crate) fn new(circuits: &'a Circuits<'a>) -> Self {
        let (entries, by_node, longest) = Default::default();
        Self { logic: circuits.logic, circuits, longest, entries, by_node, spent: 0.into(), depth: 0.into() }
    }

    pub(crate) fn of_bits(&self, bits: &[Bit]) -> Value {
        let bits = &bits[..circuits::live(bits)];
        circuits::known(bits).map_or_else(|| self.intern(Node::Bits(bits.into())), Value::Known)
    }

    pub(crate) fn of_cases(&self, cases: impl IntoIterator<Item = (Bit, Value)>) -> Value {
        let cases: Vec<_> = cases.into_iter().filter(|&(condition, _)| condition != Bit::FALSE).collect();
        match *cases {
            [] => Value::Known(0),
            [(_, first), ..] if cases.iter().all(|&(_, value)| value == first) => first,
            _ => self.intern(Node::Cases(cases.into())),
        }
    }

    pub(crate) fn choose(&self, condition: Bit, then: Value, otherwise: Value) -> Value {
        if then == otherwise { then } else { self.of_cases([(condition, then), (!condition, otherwise)]) }
    }

    /// Little-endian.
    pub(crate) fn of_bytes(&self, bytes: &[Byte]) -> Value {
        let bytes = &bytes[..bytes.iter().rposition(|&byte| byte != Byte::ZERO).map_or(0, |last| last + 1)];
        if let Some(number) =
            bytes.iter().rev().try_fold(0, |number, byte| Some(number << 8 | u64::from(byte.source().err()?)))
        {
            return Value::Known(number);
        }
        if let Ok((node, 0)) = bytes[0].source()
            && self.entries.borrow()[node as usize].width == bytes.len()
            && bytes.iter().enumerate().all(|(index, &byte)| byte == Byte::part_of(node, index))
        {
            return Value::Node(node);
        }
        self.intern(Node::Bytes(std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(Byte::ZERO))))
    }

    pub(crate) fn bytes(&self, value: Value) -> [Byte; 8] {
        match value {
            Value::Known(number) => number.to_le_bytes().map(Byte::from),
            Value::Node(node) => match &self.entries.borrow()[node as usize] {
                Entry { node: Node::Bytes(bytes), .. } => *bytes,
                Entry { width, .. } => {
                    std::array::from_fn(|at| if at < *width { Byte::part_of(node, at) } else { Byte::ZERO })
                }
            },
        }
    }

    pub(super) fn is_joined(&self, value: Value) -> bool {
        matches!(value, Value::Node(node) if self.entries.borrow()[node as usize].is_joined)
    }

    /// The same byte, without the choices that the path has made already.
    pub(super) fn peel(&self, mut byte: Byte, path: &Path) -> Byte {
        while let Ok((node, index)) = byte.source()
            && let Node::Cases(cases) = self.node(node)
        {
            let mut possible = cases.iter().filter(|(condition, _)| path.allows(self.logic, *condition));
            let (Some(&(_, value)), None) = (possible.next(), possible.next()) else { break };
            byte = self.bytes(value)[index];
        }
        byte
    }

    /// Of a case that has been resolved.
    pub(super) fn leaf(&self, value: Value, width: usize) -> Vec<Bit> {
        match value {
            Value::Known(number) => constant(number, width),
            Value::Node(node) => match self.node(node) {
                Node::Bits(bits) => circuits::resized(&bits, width),
                _ => {
                    self.logic.stop(Stop::Beyond("a value was used before it was resolved".into()));
                    constant(0, width)
                }
            },
        }
    }

    /// Resolved cases as one word.
    pub(super) fn blend(&self, cases: &[(Bit, Value)]) -> Vec<Bit> {
        let words: Vec<_> =
            cases.iter().map(|&(condition, value)| (condition, self.leaf(value, 64))).collect();
        (0..64)
            .map(|at| {
                self.logic.any(words.iter().map(|(condition, word)| self.logic.and(*condition, word[at])))
            })
            .collect()
    }

    #[cfg(test)]
    pub(crate) fn bits(&self, value: Value, path: &Path) -> Vec<Bit> {
        self.blend(&self.resolve(value, path))
    }

    /// Its cases that the path allows, each a different constant or word of bits.
    pub(crate) fn resolve(&self, value: Value, path: &Path) -> Cases {
        let Value::Node(index) = value else { return [(Bit::TRUE, value)].into() };
        let [widest, latest] = self.entries.borrow()[index as usize].resolved.clone();
        let earlier = [latest, widest].into_iter().flatten().find(|(its, _)| path.follows(its));
        if self.depth.replace(self.depth.get() + 1) > DEEPEST {
            self.logic.stop(Stop::Memory);
        }
        let (slot, cases) = match (earlier, self.node(index)) {
            (_, Node::Bits(_)) => (None, [(Bit::TRUE, value)].into()),
            _ if self.logic.is_sound().is_err() => (None, [].into()),
            (Some((its, cases)), _) if its.is(path) => (None, cases),
            (Some((_, cases)), _) => (Some(1), self.possible(&cases, path)),
            (None, Node::Cases(cases)) => (Some(0), self.flatten(&cases, path)),
            (None, Node::Bytes(bytes)) => (Some(0), self.assemble(&bytes, path)),
        };
        self.depth.set(self.depth.get() - 1);
        if let Some(slot) = slot {
            self.remember(index, slot, path, &cases);
        }
        cases
    }

    /// A value of cases that are resolved for this path.
    pub(super) fn of_resolved(&self, cases: Vec<(Bit, Value)>, path: &Path) -> Value {
        let cases = self.gather(cases);
        let value = self.of_cases(cases.iter().copied());
        if let (Value::Node(index), 2..) = (value, cases.len()) {
            self.remember(index, 1, path, &cases);
        }
        value
    }

    /// Each case of one with each of the other that it meets on the path. `combine` may pass on a pair.
    pub(super) fn pairs(
        &self,
        one: &[(Bit, Value)],
        other: &[(Bit, Value)],
        path: &Path,
        combine: impl Fn(Value, Value) -> Option<Value>,
    ) -> Vec<(Bit, Value)> {
        match (one, other) {
            (&[(_, a)], _) => {
                return other
                    .iter()
                    .filter_map(|&(condition, b)| Some((condition, combine(a, b)?)))
                    .collect();
            }
            (_, &[(_, b)]) => {
                return one.iter().filter_map(|&(condition, a)| Some((condition, combine(a, b)?))).collect();
            }
            _ => {}
        }
        // Cases under the same condition meet no others.
        let (mut pairs, mut unmatched) = (Vec::new(), other.iter().copied().collect::<HashMap<Bit, Value>>());
        let mut rest = Vec::new();
        for &(condition, a) in one {
            match unmatched.remove(&condition) {
                Some(b) => pairs.extend(combine(a, b).map(|value| (condition, value))),
                None => rest.push((condition, a)),
            }
        }
        let others: Vec<_> =
            other.iter().filter(|(condition, _)| unmatched.contains_key(condition)).collect();
        for (own, a) in rest.into_iter().take_while(|_| self.logic.is_sound().is_ok()) {
            for &&(others, b) in &others {
                let is_cheap = matches!((a, b), (Value::Known(_), Value::Known(_)));
                if is_cheap && combine(a, b).is_none() {
                    continue;
                }
                let both = self.logic.and(own, others);
                pairs.extend(path.allows(self.logic, both).then(|| Some((both, combine(a, b)?))).flatten());
                if both == own {
                    break;
                }
            }
        }
        pairs
    }

    fn node(&self, index: u32) -> Node {
        self.entries.borrow()[index as usize].node.clone()
    }

    fn spend(&self, bytes: usize) {
        self.spent.set(self.spent.get() + bytes);
        self.logic.spend(bytes);
    }

    fn remember(&self, index: u32, slot: usize, path: &Path, cases: &Cases) {
        let before =
            self.entries.borrow_mut()[index as usize].resolved[slot].replace((path.clone(), cases.clone()));
        // A path that nothing else needs is kept alive by this.
        let size = |cases: &Cases| 256 + size_of_val(&**cases);
        self.spend(size(cases).saturating_sub(before.map_or(0, |(_, cases)| size(&cases))));
    }

    fn intern(&self, node: Node) -> Value {
        if let Some(&index) = self.by_node.borrow().get(&node) {
            return Value::Node(index);
        }
        let width =
            |bytes: &[Byte; 8]| bytes.iter().rposition(|&byte| byte != Byte::ZERO).map_or(0, |last| last + 1);
        let (width, is_joined, size) = match &node {
            Node::Bits(bits) => (bits.len().div_ceil(8), false, size_of_val(&**bits)),
            Node::Bytes(bytes) => (width(bytes), true, 0),
            Node::Cases(cases) => {
                let widest = cases.iter().map(|&(_, value)| width(&self.bytes(value))).max().unwrap_or(0);
                (widest, cases.iter().any(|&(_, value)| self.is_joined(value)), size_of_val(&**cases))
            }
        };
        self.spend(size + 2 * size_of::<Entry>() + 2 * size_of::<Node>());
        let mut entries = self.entries.borrow_mut();
        self.by_node.borrow_mut().insert(node.clone(), entries.len() as u32);
        entries.push(Entry { node, width, is_joined, resolved: [None, None] });
        Value::Node(entries.len() as u32 - 1)
    }

    fn possible(&self, cases: &Cases, path: &Path) -> Cases {
        let possible: Vec<_> =
            cases.iter().copied().filter(|&(condition, _)| path.allows(self.logic, condition)).collect();
        match *possible {
            [(_, only)] => [(Bit::TRUE, only)].into(),
            _ if possible.len() == cases.len() => cases.clone(),
            _ => possible.into(),
        }
    }

    fn flatten(&self, cases: &Cases, path: &Path) -> Cases {
        let mut flat = Vec::new();
        for &(outer, value) in self.possible(cases, path).iter() {
            match &*self.resolve(value, path) {
                [(_, only)] => flat.push((outer, *only)),
                inner => {
                    let both = inner.iter().map(|&(inner, value)| (self.logic.and(outer, inner), value));
                    flat.extend(both.filter(|&(both, _)| path.allows(self.logic, both)));
                }
            }
        }
        self.gather(flat)
    }

    /// Joins the cases that have one value.
    fn gather(&self, cases: Vec<(Bit, Value)>) -> Cases {
        let (mut places, mut groups) = (HashMap::default(), Vec::<(Vec<Bit>, Value)>::new());
        for (condition, value) in cases {
            let place = *places.entry(value).or_insert(groups.len());
            match groups.get_mut(place) {
                Some((conditions, _)) => conditions.push(condition),
                None => groups.push((vec![condition], value)),
            }
        }
        if let [(_, only)] = *groups {
            return [(Bit::TRUE, only)].into();
        }
        let cases: Cases =
            groups.into_iter().map(|(conditions, value)| (self.logic.any(conditions), value)).collect();
        match cases.iter().filter(|(_, value)| matches!(value, Value::Node(_))).count() {
            ..=MOST_UNKNOWN => cases,
            _ => [(Bit::TRUE, self.of_bits(&self.blend(&cases)))].into(),
        }
    }

    /// Resolves each run of bytes from one node by itself, and puts the runs together.
    fn assemble(&self, bytes: &[Byte; 8], path: &Path) -> Cases {
        let constants = bytes.map(|byte| byte.source().err().unwrap_or(0));
        let (mut whole, mut at) = (vec![(Bit::TRUE, Value::Known(u64::from_le_bytes(constants)))], 0);
        for run in bytes.chunk_by(|one, next| {
            one.source().is_ok_and(|(node, index)| next.source() == Ok((node, index + 1)))
        }) {
            if let Ok((node, from)) = run[0].source() {
                let part = from..from + run.len();
                let part = match self.node(node) {
                    Node::Cases(cases) => self.of_cases(cases.iter().map(|&(condition, value)| {
                        (condition, self.of_bytes(&self.bytes(value)[part.clone()]))
                    })),
                    _ => self.of_bits(&self.leaf(Value::Node(node), 64)[8 * part.start..8 * part.end]),
                };
                let place = |whole, part| match (whole, part) {
                    (Value::Known(whole), Value::Known(part)) => Value::Known(whole | part << (8 * at)),
                    _ => {
                        let mut bits = self.leaf(whole, 64);
                        bits[8 * at..][..8 * run.len()].copy_from_slice(&self.leaf(part, 8 * run.len()));
                        self.of_bits(&bits)
                    }
                };
                let placed = self
                    .pairs(&whole, &self.resolve(part, path), path, |whole, part| Some(place(whole, part)));
                whole = self.gather(placed).to_vec();
            }
            at += run.len();
        }
        whole.into()
    }
}

impl Drop for Values<'_> {
    fn drop(&mut self) {
        self.logic.refund(self.spent.get());
    }
}
