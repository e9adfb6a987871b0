//! Integer arithmetic on unknown bits. A word is its bits from the lowest.

use std::{
    cell::{Cell, RefCell},
    ops::RangeInclusive,
};

use foldhash::HashMap;

use super::logic::{Bit, Logic, Stop};

/// The nodes that one operation may add, before it is left open.
const EFFORT: usize = 5 << 20;

/// An operation on two words. One that needs a single word ignores the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Op {
    Add,
    Sub,
    Mul,
    DivU,
    DivS,
    RemU,
    RemS,
    And,
    Or,
    Xor,
    Shl,
    ShrU,
    ShrS,
    Rotl,
    Rotr,
    Eq,
    LtU,
    LtS,
    Clz,
    Ctz,
    Popcnt,
    /// Copies the sign of a number of so many bits.
    Extend(u8),
    /// Of floating point, by its opcode and the bits of its result. Nothing is known of that result.
    Float(u16, u8),
}

type Operands = [Vec<Bit>; 2];

pub(crate) struct Circuits<'a> {
    pub(crate) logic: &'a Logic,
    /// Free variables, for results that are too hard to work out. What holds for every value of
    /// such a result holds for the true one.
    spare: Vec<Vec<Bit>>,
    used: Cell<usize>,
    /// The same operands get the same result, so that two policies that do the same compare equal.
    hard: RefCell<HashMap<(Op, Operands), Vec<Bit>>>,
}

pub(crate) fn constant(number: u64, width: usize) -> Vec<Bit> {
    (0..width).map(|at| (number >> at & 1 == 1).into()).collect()
}

pub(super) fn known(word: &[Bit]) -> Option<u64> {
    word.iter().rev().try_fold(0, |number, bit| Some(number << 1 | u64::from(bit.known()?)))
}

/// How many of its bits can be set, counted from the lowest.
pub(super) fn live(word: &[Bit]) -> usize {
    word.iter().rposition(|&bit| bit != Bit::FALSE).map_or(0, |last| last + 1)
}

pub(super) fn resized(word: &[Bit], width: usize) -> Vec<Bit> {
    word.iter().copied().chain(std::iter::repeat(Bit::FALSE)).take(width).collect()
}

impl Op {
    /// On numbers of `width` bits. A division by zero has trapped before.
    pub(super) fn of(self, a: u64, b: u64, width: u32) -> Option<u64> {
        let signed = |number: u64, bits: u32| (number << (64 - bits)) as i64 >> (64 - bits);
        let (x, y, count) = (signed(a, width), signed(b, width), b as u32 % width);
        let result = match self {
            Self::Add => a.wrapping_add(b),
            Self::Sub => a.wrapping_sub(b),
            Self::Mul => a.wrapping_mul(b),
            Self::DivU => a.checked_div(b).unwrap_or(0),
            Self::DivS => x.checked_div(y).unwrap_or(0) as u64,
            Self::RemU => a.checked_rem(b).unwrap_or(0),
            Self::RemS => x.checked_rem(y).unwrap_or(0) as u64,
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
            Self::Shl => a << count,
            Self::ShrU => a >> count,
            Self::ShrS => (x >> count) as u64,
            Self::Rotl => a << count | a >> ((width - count) % width),
            Self::Rotr => a >> count | a << ((width - count) % width),
            Self::Eq => (a == b).into(),
            Self::LtU => (a < b).into(),
            Self::LtS => (x < y).into(),
            Self::Clz => (a.leading_zeros() - (64 - width)).into(),
            Self::Ctz => a.trailing_zeros().min(width).into(),
            Self::Popcnt => a.count_ones().into(),
            Self::Extend(bits) => signed(a, bits.into()) as u64,
            Self::Float(..) => return None,
        };
        Some(result & u64::MAX >> (64 - width))
    }
}

impl<'a> Circuits<'a> {
    pub(crate) fn new(logic: &'a Logic, spare: Vec<Vec<Bit>>) -> Self {
        Self { logic, spare, used: 0.into(), hard: Default::default() }
    }

    /// Whether a result has been left open.
    pub(crate) fn is_inexact(&self) -> bool {
        self.used.get() > 0
    }

    /// Both words have the same width. The result may be shorter.
    pub(crate) fn apply(&self, op: Op, a: &[Bit], b: &[Bit]) -> Vec<Bit> {
        let (logic, width) = (self.logic, a.len());
        let each =
            |gate: fn(&Logic, Bit, Bit) -> Bit| a.iter().zip(b).map(|(&a, &b)| gate(logic, a, b)).collect();
        let biased = |word: &[Bit]| [&word[..width - 1], &[!word[width - 1]]].concat();
        // The place of the first bit that is set.
        let first = |bits: Vec<Bit>| {
            let places = bits.into_iter().enumerate().rev();
            places.fold(constant(width as u64, 7), |later, (at, bit)| {
                self.choose(bit, &constant(at as u64, 7), &later)
            })
        };
        match op {
            Op::Add if known(a).or(known(b)).is_some() => self.add(a, b, Bit::FALSE),
            Op::Sub if known(a).or(known(b)).is_some() => self.subtract(a, b),
            Op::And => each(Logic::and),
            Op::Or => each(Logic::or),
            Op::Xor => each(Logic::xor),
            Op::Eq => vec![self.equal(a, b)],
            Op::LtU => vec![self.less(a, b)],
            Op::LtS => vec![self.less(&biased(a), &biased(b))],
            Op::Shl | Op::ShrU | Op::ShrS | Op::Rotl | Op::Rotr => self.shift(op, a, b),
            Op::Clz => first(a.iter().rev().copied().collect()),
            Op::Ctz => first(a.to_vec()),
            Op::Popcnt => a.iter().fold(constant(0, 7), |sum, &bit| self.add(&sum, &constant(0, 7), bit)),
            Op::Extend(bits) => (0..width).map(|at| a[at.min(usize::from(bits) - 1)]).collect(),
            Op::DivS | Op::RemS => {
                let negated =
                    |sign, word: &[Bit]| self.choose(sign, &self.subtract(&constant(0, width), word), word);
                let (sign, other_sign) = (a[width - 1], b[width - 1]);
                let (op, result_sign) =
                    if op == Op::DivS { (Op::DivU, logic.xor(sign, other_sign)) } else { (Op::RemU, sign) };
                negated(
                    result_sign,
                    &resized(&self.apply(op, &negated(sign, a), &negated(other_sign, b)), width),
                )
            }
            Op::Add | Op::Sub | Op::Mul | Op::DivU | Op::RemU | Op::Float(..) => {
                let key = (op, [a.to_vec(), b.to_vec()]);
                let earlier = self.hard.borrow().get(&key).cloned();
                earlier.unwrap_or_else(|| {
                    let result = self.work_out(op, a, b).unwrap_or_else(|| self.leave_open(op, a, b));
                    logic.spend(1024);
                    self.hard.borrow_mut().insert(key, result.clone());
                    result
                })
            }
        }
    }

    pub(crate) fn choose(&self, condition: Bit, then: &[Bit], otherwise: &[Bit]) -> Vec<Bit> {
        then.iter()
            .zip(otherwise)
            .map(|(&then, &otherwise)| self.logic.choose(condition, then, otherwise))
            .collect()
    }

    pub(crate) fn equal(&self, a: &[Bit], b: &[Bit]) -> Bit {
        a.iter().zip(b).fold(Bit::TRUE, |lower, (&a, &b)| self.logic.and(!self.logic.xor(a, b), lower))
    }

    pub(crate) fn less(&self, a: &[Bit], b: &[Bit]) -> Bit {
        a.iter().zip(b).fold(Bit::FALSE, |lower, (&a, &b)| self.majority(!a, b, lower))
    }

    pub(crate) fn is(&self, word: &[Bit], number: u64) -> Bit {
        let fits = number.checked_shr(word.len() as u32).unwrap_or(0) == 0;
        if fits { self.equal(word, &constant(number, word.len())) } else { Bit::FALSE }
    }

    pub(crate) fn at_least(&self, word: &[Bit], number: u64) -> Bit {
        !self.less(&resized(word, 64), &constant(number, 64))
    }

    pub(crate) fn between(&self, word: &[Bit], least: u64, most: u64) -> Bit {
        let is_above = most.checked_add(1).map_or(Bit::FALSE, |next| self.at_least(word, next));
        self.logic.and(self.at_least(word, least), !is_above)
    }

    /// The ranges are in order and apart.
    pub(crate) fn within(&self, word: &[Bit], ranges: &[RangeInclusive<u64>]) -> Bit {
        self.within_from(word, 0, ranges)
    }

    /// For the numbers that are `base` in all higher bits.
    fn within_from(&self, word: &[Bit], base: u64, ranges: &[RangeInclusive<u64>]) -> Bit {
        let last = base + u64::MAX.checked_shr(64 - word.len() as u32).unwrap_or(0);
        let ranges = &ranges
            [ranges.partition_point(|it| *it.end() < base)..ranges.partition_point(|it| *it.start() <= last)];
        match (ranges.first(), word.split_last()) {
            (None, _) => Bit::FALSE,
            (Some(first), Some((&top, lower))) if *first.start() > base || *first.end() < last => {
                let [ones, zeros] =
                    [base | 1 << lower.len(), base].map(|base| self.within_from(lower, base, ranges));
                self.logic.choose(top, ones, zeros)
            }
            _ => Bit::TRUE,
        }
    }

    /// The value of a word for one input.
    pub(crate) fn number(&self, word: &[Bit], input: &[bool]) -> u64 {
        word.iter().rev().fold(0, |number, &bit| number << 1 | u64::from(self.logic.holds(bit, input)))
    }

    /// The inputs on which it may hold, whatever the results are that were left open.
    pub(crate) fn for_some_open_result(&self, bit: Bit) -> Bit {
        let open = self.logic.all(self.spare.iter().take(self.used.get()).flatten().copied());
        if open == Bit::TRUE {
            bit
        } else {
            self.logic.project(bit, Bit::TRUE, open, self.logic.fields(bit) & !self.logic.fields(open))
        }
    }

    fn majority(&self, a: Bit, b: Bit, c: Bit) -> Bit {
        let logic = self.logic;
        match (a.known(), b.known()) {
            (Some(true), _) => logic.or(b, c),
            (Some(false), _) => logic.and(b, c),
            (_, Some(_)) => self.majority(b, a, c),
            _ => logic.choose(logic.xor(a, b), c, a),
        }
    }

    fn add(&self, a: &[Bit], b: &[Bit], mut carry: Bit) -> Vec<Bit> {
        let sum = |(&a, &b)| {
            let sum = self.logic.xor(self.logic.xor(a, b), carry);
            carry = self.majority(a, b, carry);
            sum
        };
        a.iter().zip(b).map(sum).collect()
    }

    fn subtract(&self, a: &[Bit], b: &[Bit]) -> Vec<Bit> {
        self.add(a, &Vec::from_iter(b.iter().map(|&bit| !bit)), Bit::TRUE)
    }

    fn shift(&self, op: Op, word: &[Bit], count: &[Bit]) -> Vec<Bit> {
        let width = word.len();
        (0..width.ilog2()).zip(count).fold(word.to_vec(), |word, (stage, &is_set)| {
            let (by, fill) = (1 << stage, if op == Op::ShrS { word[width - 1] } else { Bit::FALSE });
            let moved = (0..width).map(|at| match op {
                Op::Shl => at.checked_sub(by).map_or(fill, |from| word[from]),
                Op::Rotl => word[(at + width - by) % width],
                Op::Rotr => word[(at + by) % width],
                _ => word.get(at + by).copied().unwrap_or(fill),
            });
            self.choose(is_set, &Vec::from_iter(moved), &word)
        })
    }

    fn work_out(&self, op: Op, a: &[Bit], b: &[Bit]) -> Option<Vec<Bit>> {
        let (logic, width, limit) = (self.logic, a.len(), self.logic.nodes() + EFFORT);
        let is_affordable = || (logic.nodes() < limit && logic.is_sound().is_ok()).then_some(());
        // A diagram must tell apart about as many states as the smaller operand has values.
        let states = |word: &[Bit]| {
            known(word).map_or(2 * live(word), |it| live(&constant(it >> (it.trailing_zeros() % 64), 64)))
        };
        match (op, known(b)) {
            (Op::Float(..), _) => None,
            // It is hard where one word is shifted far against the other.
            (Op::Add | Op::Sub, _) => {
                let (mut carry, limit) = (Bit::from(op == Op::Sub), logic.nodes() + EFFORT / 16);
                let sum = |(&a, &b): (&Bit, &Bit)| {
                    let b = if op == Op::Sub { !b } else { b };
                    let sum = logic.xor(logic.xor(a, b), carry);
                    carry = self.majority(a, b, carry);
                    (logic.nodes() < limit).then_some(sum)
                };
                a.iter().zip(b).map(sum).collect()
            }
            (Op::Mul, _) if states(a) < states(b) => self.work_out(op, b, a),
            _ if states(b) > 12 && live(a) + live(b) > 36 || states(b) > 20 && live(a) > 12 => None,
            (Op::Mul, _) => (0..live(b)).try_fold(constant(0, width), |sum, at| {
                let row = (0..width)
                    .map(|place| place.checked_sub(at).map_or(Bit::FALSE, |from| logic.and(a[from], b[at])));
                is_affordable().map(|()| self.add(&sum, &Vec::from_iter(row), Bit::FALSE))
            }),
            (_, Some(divisor @ 1..))
                if divisor.is_power_of_two() || a.iter().all(|&bit| logic.size(bit) < 200) =>
            {
                self.divide_by_states(op, a, divisor, &is_affordable)
            }
            _ => {
                // Long division. The remainder has one bit more than the divisor.
                let divisor = resized(b, live(b) + 1);
                let (mut quotient, mut rest) = (constant(0, width), constant(0, divisor.len()));
                for at in (0..live(a)).rev() {
                    is_affordable()?;
                    rest.rotate_right(1);
                    rest[0] = a[at];
                    quotient[at] = !self.less(&rest, &divisor);
                    let taken = Vec::from_iter(divisor.iter().map(|&bit| logic.and(bit, quotient[at])));
                    rest = resized(&self.subtract(&rest[..live(b)], &taken), divisor.len());
                }
                Some(if op == Op::DivU { quotient } else { resized(&rest, width) })
            }
        }
    }

    /// Builds each bit from the bottom, with a node for each remainder so far. On plain input bits that
    /// is far less work than long division.
    fn divide_by_states(
        &self,
        op: Op,
        word: &[Bit],
        divisor: u64,
        is_affordable: &dyn Fn() -> Option<()>,
    ) -> Option<Vec<Bit>> {
        let (low, high) = word.split_at(divisor.trailing_zeros() as usize);
        let (odd, digits) =
            ((divisor >> low.len()) as usize, Vec::from_iter(high[..live(high)].iter().rev().copied()));
        let states = |read: usize| 0..odd.min(1 << read.min(31));
        let after = |read: usize, last: &dyn Fn(usize) -> Bit| {
            let layer = (0..read).rev().fold(Vec::from_iter(states(read).map(last)), |next, at| {
                states(at)
                    .map(|rest| {
                        self.logic.choose(digits[at], next[(2 * rest + 1) % odd], next[2 * rest % odd])
                    })
                    .collect()
            });
            is_affordable().map(|()| layer[0])
        };
        if op == Op::RemU {
            let rest = (0..live(&constant(odd as u64 - 1, 64)))
                .map(|at| after(digits.len(), &|rest| (rest >> at & 1 == 1).into()));
            return low.iter().copied().map(Some).chain(rest).collect();
        }
        let goes = |at: usize, rest: usize| {
            self.logic.choose(digits[at], (2 * rest + 1 >= odd).into(), (2 * rest >= odd).into())
        };
        (0..digits.len()).rev().map(|at| after(at, &|rest| goes(at, rest))).collect()
    }

    /// Any number that is not plainly too large.
    fn leave_open(&self, op: Op, a: &[Bit], b: &[Bit]) -> Vec<Bit> {
        let Some(free) = self.spare.get(self.used.replace(self.used.get() + 1)) else {
            self.logic.stop(Stop::Beyond(
                "it has too many products, quotients or floating-point numbers to follow".into(),
            ));
            return Vec::new();
        };
        let ones = |bits: usize| u64::MAX.checked_shr(64 - bits as u32).unwrap_or(0);
        let most = |word: &[Bit]| known(word).unwrap_or(ones(live(word)));
        let most = match op {
            Op::Float(_, bits) => ones(bits.into()),
            Op::Add => most(a).saturating_add(most(b)).min(ones(a.len())),
            Op::Sub => ones(a.len()),
            Op::Mul => most(a).saturating_mul(most(b)).min(ones(a.len())),
            Op::DivU => most(a) / known(b).unwrap_or(1).max(1),
            _ => most(a).min(most(b).saturating_sub(1)),
        };
        let most = constant(most, 64);
        let free = resized(&free[..live(&most)], 64);
        self.choose(self.less(&most, &free), &most, &free)
    }
}
