//! An instance on one path, and the ways in which a path can end early.

use super::{
    logic::Bit,
    memory::Memory,
    path::Path,
    program::Program,
    values::{Value, Values},
};

pub(super) const PAGE: u64 = 1 << 16;

#[derive(Clone)]
pub(crate) struct State<'a> {
    pub(crate) path: Path,
    pub(crate) memory: Memory<'a>,
    /// In bytes.
    pub(crate) size: Value,
    pub(super) globals: Vec<Value>,
    /// No input on the path has used more.
    pub(crate) fuel: u64,
    /// Of the function that is running.
    pub(super) locals: Vec<Value>,
    pub(super) stack: Vec<Value>,
}

/// What a call may use.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pub(crate) fuel: u64,
    pub(crate) memory: u64,
    pub(crate) stack: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum End {
    Trap,
    /// The memory grows past its limit.
    Memory,
    /// What happens is not known. It completes "for some requests".
    Doubt(String),
}

impl<'a> State<'a> {
    pub(crate) fn new(program: &Program, memory: &'a [u8], path: Path) -> Self {
        let (size, globals) =
            (Value::Known(memory.len() as u64), program.globals.iter().copied().map(Value::Known).collect());
        Self {
            path,
            memory: Memory::new(memory),
            size,
            globals,
            fuel: 0,
            locals: Vec::new(),
            stack: Vec::new(),
        }
    }

    /// The part of it on which the condition holds, and the rest.
    pub(super) fn fork(self, values: &Values, condition: Bit) -> [Option<Self>; 2] {
        let paths = match condition.known() {
            Some(true) => return [Some(self), None],
            Some(false) => return [None, Some(self)],
            None => [condition, !condition].map(|it| self.path.narrowed(values.logic, it)),
        };
        match paths {
            [Some(path), Some(rest)] => {
                [Some(Self { path, ..self.clone() }), Some(Self { path: rest, ..self })]
            }
            [Some(_), None] => [Some(self), None],
            _ => [None, Some(self)],
        }
    }

    /// The latest are merged first, since they have parted last.
    pub(super) fn merged(values: &Values, states: Vec<Self>) -> Option<Self> {
        states.into_iter().rev().reduce(|later, mut state| {
            let (path, condition) = state.path.merged(values.logic, &later.path);
            let ours = state
                .globals
                .iter_mut()
                .chain(&mut state.locals)
                .chain(&mut state.stack)
                .chain([&mut state.size]);
            let theirs = later.globals.iter().chain(&later.locals).chain(&later.stack).chain([&later.size]);
            ours.zip(theirs).for_each(|(ours, &theirs)| *ours = values.choose(condition, *ours, theirs));
            state.memory.merge(values, condition, &later.memory);
            Self { path, fuel: state.fuel.max(later.fuel), ..state }
        })
    }

    pub(super) fn pop<const N: usize>(&mut self) -> [Value; N] {
        let start = self.stack.len() - N;
        let popped = std::array::from_fn(|index| self.stack[start + index]);
        self.stack.truncate(start);
        popped
    }
}
