//! Boolean functions of the input, as handles that are cheap to copy and compare.

use std::{
    cell::{Cell, RefCell},
    ops::Not,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use foldhash::HashMap;
use oxidd::{
    BooleanFunction, BooleanFunctionQuant, BooleanOperator, Function, FunctionSubst, HasLevel, Manager,
    ManagerRef, Node, Subst,
    bcdd::{BCDDFunction, BCDDManagerRef},
    util::AllocResult,
};

pub(crate) const VARIABLES: u32 = 1 << 15;
/// These three and [`Logic::spend`] keep a proof within 2 GB.
const NODES: usize = 28 << 20;
const BYTES: usize = 700 << 20;
const CACHE: usize = 1 << 20;

/// A function of the input. Equal functions have equal handles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Bit(u32);

/// The parts of the input that a function may depend on, one bit for each.
pub(crate) type Fields = u128;

/// Why the work cannot go on.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Stop {
    #[error("the time ran out")]
    Time,
    #[error("it would take more than 2 GB")]
    Memory,
    #[error("it was called off")]
    Cancelled,
    #[error("{0}")]
    Beyond(String),
    /// The code compares the length of this field with one that it cannot have.
    #[error("it looks for a string of {1} bytes")]
    Longer(usize, usize),
}

#[derive(Clone)]
pub(crate) struct Budget {
    pub(crate) deadline: Instant,
    pub(crate) is_cancelled: Arc<AtomicBool>,
}

/// Once it has stopped, its results mean nothing. So every conclusion asks [`Logic::is_sound`] first.
pub(crate) struct Logic {
    manager: BCDDManagerRef,
    /// Each with its negation.
    functions: RefCell<Vec<([BCDDFunction; 2], Fields)>>,
    by_node: RefCell<HashMap<usize, u32>>,
    /// Recent operands with their result.
    recent: Box<[Cell<[Bit; 4]>]>,
    budget: Budget,
    spent: Cell<usize>,
    stop: RefCell<Option<Stop>>,
    is_stopped: Cell<bool>,
}

impl Bit {
    pub(crate) const FALSE: Self = Self(0);
    pub(crate) const TRUE: Self = Self(1);
    /// In place of an operand, where only satisfiability was asked.
    const NONE: Self = Self(u32::MAX);

    pub(crate) fn known(self) -> Option<bool> {
        (self.0 < 2).then_some(self.0 == 1)
    }
}

impl From<bool> for Bit {
    fn from(holds: bool) -> Self {
        Self(holds.into())
    }
}

impl Not for Bit {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

impl Logic {
    pub(crate) fn with<T>(budget: Budget, work: impl FnOnce(&Self) -> T) -> T {
        let manager = oxidd::bcdd::new_manager(NODES, 2 * CACHE, 1);
        manager.with_manager_exclusive(|manager| manager.add_vars(VARIABLES));
        // Within one access the manager sets up its allocator once, and not for each operation.
        manager.with_manager_shared(|shared| {
            let constants = [BCDDFunction::f(shared), BCDDFunction::t(shared)];
            work(&Self {
                manager: manager.clone(),
                by_node: RefCell::new([(node(&constants[0]), 0)].into_iter().collect()),
                functions: vec![(constants, 0)].into(),
                recent: vec![Cell::new([Bit::FALSE; 4]); CACHE].into(),
                budget,
                spent: Cell::new(0),
                stop: None.into(),
                is_stopped: false.into(),
            })
        })
    }

    pub(crate) fn stop(&self, why: Stop) {
        self.is_stopped.set(true);
        self.stop.borrow_mut().get_or_insert(why);
    }

    pub(crate) fn is_sound(&self) -> Result<(), Stop> {
        if self.is_stopped.get() { self.stop.borrow().clone().map_or(Ok(()), Err) } else { Ok(()) }
    }

    /// Stops if the time is up.
    pub(crate) fn look_at_clock(&self) {
        if self.budget.is_cancelled.load(Relaxed) {
            self.stop(Stop::Cancelled);
        } else if Instant::now() > self.budget.deadline {
            self.stop(Stop::Time);
        }
    }

    /// Counts memory that is held outside the diagrams.
    pub(crate) fn spend(&self, bytes: usize) {
        if self.spent.replace(self.spent.get() + bytes) > BYTES {
            self.stop(Stop::Memory);
        }
    }

    pub(crate) fn refund(&self, bytes: usize) {
        self.spent.set(self.spent.get().saturating_sub(bytes));
    }

    pub(crate) fn nodes(&self) -> usize {
        self.manager.with_manager_shared(|manager| manager.approx_num_inner_nodes())
    }

    pub(crate) fn size(&self, bit: Bit) -> usize {
        self.function(bit).node_count()
    }

    pub(crate) fn fields(&self, bit: Bit) -> Fields {
        self.functions.borrow()[bit.0 as usize >> 1].1
    }

    /// Lower levels are nearer the root of a diagram.
    pub(crate) fn variable(&self, level: u32, field: usize) -> Bit {
        if level >= VARIABLES {
            self.stop(Stop::Memory);
        }
        self.make(1 << field, || {
            self.manager.with_manager_shared(|manager| BCDDFunction::var(manager, level))
        })
    }

    pub(crate) fn and(&self, one: Bit, other: Bit) -> Bit {
        let (a, b) = (one.min(other), one.max(other));
        match a {
            _ if a == Bit::FALSE || a == !b => Bit::FALSE,
            _ if a == Bit::TRUE || a == b => b,
            _ => self.recall([a, b, Bit::FALSE], || {
                self.make(self.fields(a) | self.fields(b), || self.function(a).and(&self.function(b)))
            }),
        }
    }

    pub(crate) fn or(&self, one: Bit, other: Bit) -> Bit {
        !self.and(!one, !other)
    }

    pub(crate) fn xor(&self, one: Bit, other: Bit) -> Bit {
        self.choose(one, !other, other)
    }

    pub(crate) fn choose(&self, condition: Bit, then: Bit, otherwise: Bit) -> Bit {
        match (condition.known(), then.known(), otherwise.known()) {
            _ if then == otherwise => then,
            (Some(holds), ..) => [otherwise, then][usize::from(holds)],
            (_, Some(true), _) => self.or(condition, otherwise),
            (_, Some(false), _) => self.and(!condition, otherwise),
            (.., Some(true)) => self.or(!condition, then),
            (.., Some(false)) => self.and(condition, then),
            _ => self.recall([condition, then, otherwise], || {
                let fields = self.fields(condition) | self.fields(then) | self.fields(otherwise);
                self.make(fields, || {
                    self.function(condition).ite(&self.function(then), &self.function(otherwise))
                })
            }),
        }
    }

    pub(crate) fn all(&self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        let mut bits = Vec::from_iter(bits);
        // In pairs, so that a long list does not copy its result once for each entry.
        while bits.len() > 1 {
            bits = bits.chunks(2).map(|pair| self.and(pair[0], pair[pair.len() - 1])).collect();
        }
        bits.pop().unwrap_or(Bit::TRUE)
    }

    pub(crate) fn any(&self, bits: impl IntoIterator<Item = Bit>) -> Bit {
        !self.all(bits.into_iter().map(Bit::not))
    }

    /// Whether both can hold at once.
    pub(crate) fn meet(&self, one: Bit, other: Bit) -> bool {
        let (a, b) = (one.min(other), one.max(other));
        if a.known().is_some() || a == b || a == !b {
            return self.and(a, b) != Bit::FALSE;
        }
        let meet =
            || self.attempt(|| self.function(a).and(&self.function(b))).is_some_and(|it| it.satisfiable());
        self.fields(a) & self.fields(b) == 0 || self.recall([a, b, Bit::NONE], || meet().into()) == Bit::TRUE
    }

    /// Where both hold for some value of the variables in `cube`. What is left depends on `fields`.
    pub(crate) fn project(&self, one: Bit, other: Bit, cube: Bit, fields: Fields) -> Bit {
        let (other, cube) = (self.function(other), self.function(cube));
        self.make(fields, || self.function(one).apply_exists(BooleanOperator::And, &other, &cube))
    }

    pub(crate) fn replace(&self, bit: Bit, levels: &[u32], by: &[Bit]) -> Bit {
        let fields = by.iter().fold(self.fields(bit), |fields, &bit| fields | self.fields(bit));
        let by: Vec<_> = by.iter().map(|&bit| self.function(bit)).collect();
        self.make(fields, || self.function(bit).substitute(&Subst::new(levels, by)))
    }

    /// `input` has the value of each level.
    pub(crate) fn holds(&self, bit: Bit, input: &[bool]) -> bool {
        let mut function = self.function(bit);
        while let Some((level, then, otherwise)) = top(&function) {
            function = if input[level] { then } else { otherwise };
        }
        function.satisfiable()
    }

    /// Changes `input` until `bit` holds, sparing the lower levels. Returns whether it could.
    pub(crate) fn satisfy(&self, bit: Bit, input: &mut [bool]) -> bool {
        let mut function = self.function(bit);
        while let Some((level, then, otherwise)) = top(&function) {
            input[level] = then.satisfiable() && (input[level] || !otherwise.satisfiable());
            function = if input[level] { then } else { otherwise };
        }
        function.satisfiable()
    }

    fn function(&self, bit: Bit) -> BCDDFunction {
        self.functions.borrow()[bit.0 as usize >> 1].0[bit.0 as usize & 1].clone()
    }

    fn recall(&self, [a, b, c]: [Bit; 3], work: impl FnOnce() -> Bit) -> Bit {
        let hash = [a, b, c]
            .iter()
            .fold(0u64, |hash, bit| (hash ^ u64::from(bit.0)).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let slot = &self.recent[(hash >> 40) as usize % CACHE];
        if slot.get()[..3] != [a, b, c] {
            slot.set([a, b, c, work()]);
        }
        slot.get()[3]
    }

    fn attempt(&self, operation: impl FnOnce() -> AllocResult<BCDDFunction>) -> Option<BCDDFunction> {
        self.look_at_clock();
        self.is_sound().ok()?;
        operation().inspect_err(|_| self.stop(Stop::Memory)).ok()
    }

    fn make(&self, fields: Fields, operation: impl FnOnce() -> AllocResult<BCDDFunction>) -> Bit {
        let Some(function) = self.attempt(operation) else { return Bit::FALSE };
        let mut functions = self.functions.borrow_mut();
        let index = *self.by_node.borrow_mut().entry(node(&function)).or_insert(functions.len() as u32);
        if let Some((both, known)) = functions.get_mut(index as usize) {
            *known &= fields;
            return Bit(index << 1 | u32::from(both[0] != function));
        }
        let negation =
            function.not().inspect_err(|_| self.stop(Stop::Memory)).unwrap_or_else(|_| function.clone());
        functions.push(([function, negation], fields));
        self.spend(128);
        Bit(index << 1)
    }
}

/// The same for a function and its negation.
fn node(function: &BCDDFunction) -> usize {
    function.with_manager_shared(|_, edge| edge.node_id())
}

/// Its first level, and what is left of it if that is true and if it is false.
fn top(function: &BCDDFunction) -> Option<(usize, BCDDFunction, BCDDFunction)> {
    let level = function.with_manager_shared(|manager, edge| match manager.get_node(edge) {
        Node::Inner(node) => Some(node.level()),
        Node::Terminal(_) => None,
    })?;
    function.cofactors().map(|(then, otherwise)| (level as usize, then, otherwise))
}
