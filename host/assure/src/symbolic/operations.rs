//! Operations on values, done case by case.

use super::{
    circuits::{self, Op},
    logic::{Bit, Stop},
    path::Path,
    values::{Byte, Value, Value::Known, Values},
};

/// More pairs of cases than this are worked out as bits.
const MOST_PAIRS: usize = 1 << 21;
/// The constants that one word of bits may be taken apart into.
const MOST_CONSTANTS: usize = 1 << 14;
/// The longest string that the bounds grow for.
const LONGEST: u64 = 128;

impl Values<'_> {
    /// On numbers of `width` bits.
    pub(crate) fn apply(&self, op: Op, width: u32, a: Value, b: Value, path: &Path) -> Value {
        if let (Known(a), Known(b)) = (a, b)
            && let Some(result) = op.of(a, b, width)
        {
            return Known(result);
        } else if let Some(shuffled) = self.shuffle(op, width as usize / 8, a, b) {
            return shuffled;
        }
        let word = |value| self.leaf(value, width as usize);
        let on_leaves = |a, b| match (a, b) {
            (Known(a), Known(b)) if let Some(result) = op.of(a, b, width) => Known(result),
            _ => self.of_bits(&self.circuits.apply(op, &word(a), &word(b))),
        };
        let (mut a, mut b) = (self.resolve(a, path), self.resolve(b, path));
        let is_parallel = a.len() == b.len() && a.iter().zip(&*b).all(|(one, other)| one.0 == other.0);
        if matches!(op, Op::Float(..)) || a.len() * b.len() > MOST_PAIRS && !is_parallel {
            return on_leaves(self.of_bits(&self.blend(&a)), self.of_bits(&self.blend(&b)));
        }
        if matches!(op, Op::Eq | Op::LtU | Op::LtS) {
            self.notice_length(&a, &b);
            self.notice_length(&b, &a);
            let holding = self.pairs(&a, &b, path, |a, b| Some(on_leaves(a, b)).filter(|&it| it != Known(0)));
            return self.of_bits(&[self.any_set(&holding)]);
        }
        // A flag in a sum or a product is likely on its way to an address, which must stay constants.
        if matches!(op, Op::Add | Op::Sub | Op::Mul | Op::Shl) {
            (a, b) = (self.split_flags(&a, path).into(), self.split_flags(&b, path).into());
        }
        self.of_resolved(self.pairs(&a, &b, path, |a, b| Some(on_leaves(a, b))), path)
    }

    /// Where it is not zero.
    pub(crate) fn is_set(&self, value: Value, path: &Path) -> Bit {
        match value {
            Known(number) => (number != 0).into(),
            _ => self.any_set(&self.resolve(value, path)),
        }
    }

    /// Where a comparison of 64 bits holds.
    pub(crate) fn test(&self, op: Op, a: Value, b: Value, path: &Path) -> Bit {
        self.is_set(self.apply(op, 64, a, b, path), path)
    }

    /// Each number that it can be on the path, with its condition.
    pub(crate) fn constants(&self, value: Value, path: &Path) -> Vec<(Bit, u64)> {
        let (logic, mut constants) = (self.logic, Vec::new());
        for &(condition, value) in self.resolve(value, path).iter() {
            if let Known(number) = value {
                constants.push((condition, number));
                continue;
            }
            let mut starts = vec![(condition, 0)];
            for bit in self.leaf(value, 64).into_iter().rev() {
                let both = |(condition, start): (Bit, u64)| {
                    [(logic.and(condition, !bit), start << 1), (logic.and(condition, bit), start << 1 | 1)]
                };
                starts = starts
                    .into_iter()
                    .flat_map(both)
                    .filter(|&(condition, _)| path.allows(logic, condition))
                    .collect();
                if starts.len() > MOST_CONSTANTS {
                    logic.stop(Stop::Beyond("an address or a length in it can take too many values".into()));
                    return Vec::new();
                }
            }
            constants.extend(starts);
        }
        constants
    }

    fn any_set(&self, cases: &[(Bit, Value)]) -> Bit {
        let logic = self.logic;
        logic.any(cases.iter().map(|&(condition, value)| match value {
            Known(number) => logic.and(condition, (number != 0).into()),
            _ => logic.and(
                condition,
                self.leaf(value, 64).into_iter().fold(Bit::FALSE, |lower, bit| logic.or(bit, lower)),
            ),
        }))
    }

    fn split_flags(&self, cases: &[(Bit, Value)], path: &Path) -> Vec<(Bit, Value)> {
        let split = |&(condition, value): &(Bit, Value)| match value {
            Value::Node(_)
                if let bits = self.leaf(value, 64)
                    && circuits::live(&bits) == 1 =>
            {
                let both = [(!bits[0], Known(0)), (bits[0], Known(1))]
                    .map(|(bit, it)| (self.logic.and(condition, bit), it));
                both.into_iter().filter(|&(condition, _)| path.allows(self.logic, condition)).collect()
            }
            _ => vec![(condition, value)],
        };
        cases.iter().flat_map(split).collect()
    }

    /// Code that looks for a longer string than the bounds allow would go unproved without a word.
    fn notice_length(&self, length: &[(Bit, Value)], other: &[(Bit, Value)]) {
        let (&[(_, Known(wanted @ ..=LONGEST))], 2..=200) = (other, length.len()) else { return };
        for (condition, value) in length {
            if let Some(&(field, longest)) = self.longest.get(condition).filter(|it| *value == Known(it.1))
                && wanted > longest
            {
                self.logic.stop(Stop::Longer(field, wanted as usize));
            }
        }
    }

    /// Moves whole bytes without resolving them. Compilers pack fields, and padding, into one word.
    fn shuffle(&self, op: Op, size: usize, a: Value, b: Value) -> Option<Value> {
        if !self.is_joined(a) && !self.is_joined(b) {
            return None;
        }
        let (x, y, ones) = (self.bytes(a), self.bytes(b), Byte::from(u8::MAX));
        let byte = |at: usize| match (op, b) {
            (Op::Shl | Op::ShrU, Known(count)) if count % 8 == 0 => {
                let by = count as usize / 8 % size;
                let from = if op == Op::Shl {
                    at.checked_sub(by)
                } else {
                    Some(at + by).filter(|&from| from < size)
                };
                Some(from.map_or(Byte::ZERO, |from| x[from]))
            }
            (Op::And, _) if x[at] == Byte::ZERO || y[at] == ones => Some(x[at]),
            (Op::And, _) if y[at] == Byte::ZERO || x[at] == ones => Some(y[at]),
            (Op::Or | Op::Add, _) if y[at] == Byte::ZERO => Some(x[at]),
            (Op::Or | Op::Add, _) if x[at] == Byte::ZERO => Some(y[at]),
            _ => None,
        };
        Some(self.of_bytes(&(0..size).map(byte).collect::<Option<Vec<_>>>()?))
    }
}
