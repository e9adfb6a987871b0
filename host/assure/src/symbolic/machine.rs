//! Runs a function. Each block collects the states that reach its end, and merges them into one.

use std::mem::take;

use super::{
    circuits::Op,
    logic::{Bit, Stop},
    program::{Function, Instruction, Program, Span},
    state::{Allowance, End, PAGE, State},
    values::{Value, Value::Known, Values},
};

pub(crate) struct Machine<'a> {
    program: &'a Program,
    pub(crate) values: &'a Values<'a>,
    allowance: Allowance,
    /// The native stack that the running functions could take.
    stack: usize,
    steps: u32,
    /// The inputs that did not return, and why.
    pub(crate) ends: Vec<(End, Bit)>,
}

/// A block that is running.
struct Label<'m> {
    /// Of the stack below it.
    height: usize,
    span: Span,
    /// Where a loop begins.
    start: Option<usize>,
    /// The states that wait for its `else`, for its next round, and at its end.
    otherwise: Option<State<'m>>,
    again: Vec<State<'m>>,
    done: Vec<State<'m>>,
}

impl<'m> Label<'m> {
    fn new(state: &State, span: Span, start: Option<usize>) -> Self {
        Self {
            height: state.stack.len() - span.takes,
            span,
            start,
            otherwise: None,
            again: Vec::new(),
            done: Vec::new(),
        }
    }

    fn branch(&mut self, mut state: State<'m>) {
        let (kept, states) = if self.start.is_some() {
            (self.span.takes, &mut self.again)
        } else {
            (self.span.gives, &mut self.done)
        };
        state.stack.drain(self.height..state.stack.len() - kept);
        states.push(state);
    }
}

impl<'a> Machine<'a> {
    pub(crate) fn new(program: &'a Program, values: &'a Values<'a>, allowance: Allowance) -> Self {
        Self { program, values, allowance, stack: 0, steps: 0, ends: Vec::new() }
    }

    /// Returns the state and the results for the inputs that return, if any do.
    pub(crate) fn invoke<'m>(
        &mut self,
        function: u32,
        arguments: &[Value],
        mut state: State<'m>,
    ) -> Result<Option<(State<'m>, Vec<Value>)>, Stop> {
        state.stack = arguments.into();
        let state = self.call(function, state)?.and_then(|state| self.refuel(state));
        self.values.logic.is_sound()?;
        Ok(state.map(|mut state| (take(&mut state.stack), state)).map(|(results, state)| (state, results)))
    }

    /// Ends the part of the state on which the condition holds, and returns the rest.
    pub(crate) fn end_if<'m>(&mut self, state: State<'m>, condition: Bit, end: End) -> Option<State<'m>> {
        let [ended, rest] = state.fork(self.values, condition);
        self.ends.extend(ended.map(|state| (end, state.path.region(self.values.logic))));
        rest
    }

    fn doubt<'m>(&mut self, state: State<'m>, why: &str) -> Option<State<'m>> {
        self.end_if(state, Bit::TRUE, End::Doubt(why.into()))
    }

    fn refuel<'m>(&mut self, state: State<'m>) -> Option<State<'m>> {
        if state.fuel < self.allowance.fuel {
            Some(state)
        } else {
            self.doubt(state, "it may run out of fuel")
        }
    }

    fn call<'m>(&mut self, index: u32, mut state: State<'m>) -> Result<Option<State<'m>>, Stop> {
        let function = &self.program.functions[index as usize];
        // Far more than compiled frames were seen to take.
        let frame = 256 + 16 * function.locals + function.code.len();
        if self.stack + frame > self.allowance.stack {
            return Ok(self.doubt(state, "it may overflow its stack"));
        }
        let mut locals =
            state.stack.split_off(state.stack.len() - self.program.types[function.kind].params().len());
        locals.resize(function.locals, Known(0));
        let (locals, mut stack) = (std::mem::replace(&mut state.locals, locals), take(&mut state.stack));
        state.fuel += 1;
        self.stack += frame;
        let returned = self.run(function, state)?;
        self.stack -= frame;
        Ok(returned.map(|mut state| {
            stack.append(&mut state.stack);
            State { locals, stack, ..state }
        }))
    }

    fn run<'m>(&mut self, function: &Function, state: State<'m>) -> Result<Option<State<'m>>, Stop> {
        let gives = self.program.types[function.kind].results().len();
        let mut labels = vec![Label::new(&state, Span { takes: 0, gives, otherwise: None, end: 0 }, None)];
        let (mut next, mut running) = (0, self.refuel(state));
        loop {
            while let Some(state) = running {
                self.steps = self.steps.wrapping_add(1);
                if self.steps.is_multiple_of(256) {
                    self.values.logic.look_at_clock();
                }
                self.values.logic.is_sound()?;
                next += 1;
                running = self.step(&function.code[next - 1], next, state, &mut labels)?;
            }
            let is_last = labels.len() == 1;
            let Some(label) = labels.last_mut() else { return Ok(None) };
            if let Some(state) = label.otherwise.take() {
                (next, running) = (label.span.otherwise.unwrap_or(label.span.end), Some(state));
            } else if let (Some(start), false) = (label.start, label.again.is_empty()) {
                (next, running) = (
                    start,
                    State::merged(self.values, take(&mut label.again)).and_then(|it| self.refuel(it)),
                );
            } else if is_last {
                label.done.iter_mut().for_each(|state| state.locals.clear());
                return Ok(State::merged(self.values, take(&mut label.done)));
            } else {
                (next, running) = (label.span.end + 1, State::merged(self.values, take(&mut label.done)));
                labels.pop();
            }
        }
    }

    /// Returns the state that goes on with the next instruction.
    fn step<'m>(
        &mut self,
        instruction: &Instruction,
        next: usize,
        mut state: State<'m>,
        labels: &mut Vec<Label<'m>>,
    ) -> Result<Option<State<'m>>, Stop> {
        use Instruction as I;
        let (values, innermost) = (self.values, labels.len() - 1);
        // As wasmtime counts.
        state.fuel += u64::from(!matches!(
            instruction,
            I::Nop | I::Drop | I::Unreachable | I::Block(_) | I::Loop(_) | I::End | I::Return
        ));
        let fork = |mut state: State<'m>| {
            let [condition] = state.pop();
            let condition = values.is_set(condition, &state.path);
            state.fork(values, condition)
        };
        match *instruction {
            I::Block(span) => labels.push(Label::new(&state, span, None)),
            I::Loop(span) => labels.push(Label::new(&state, span, Some(next))),
            I::If(span) => {
                let [then, otherwise] = fork(state);
                let label = then.as_ref().or(otherwise.as_ref()).map(|state| Label::new(state, span, None));
                labels.extend(label.map(|label| Label { otherwise, ..label }));
                return Ok(then);
            }
            I::End => {
                labels[innermost].done.push(state);
                return Ok(None);
            }
            I::Return | I::Br(_) => {
                labels[if let I::Br(depth) = *instruction { innermost - depth as usize } else { 0 }]
                    .branch(state);
                return Ok(None);
            }
            I::BrIf(depth) => {
                let [taken, rest] = fork(state);
                taken.into_iter().for_each(|state| labels[innermost - depth as usize].branch(state));
                return Ok(rest);
            }
            I::BrTable(ref depths) => {
                let [index] = state.pop();
                for (position, state) in self.by_index(state, index, depths.len() - 1) {
                    labels[innermost - depths[position] as usize].branch(state);
                }
                return Ok(None);
            }
            I::Call { is_tail, .. } | I::CallIndirect { is_tail, .. } => {
                let returned = self.dispatch(instruction, state)?;
                if !is_tail {
                    return Ok(returned);
                }
                returned.into_iter().for_each(|state| labels[0].branch(state));
                return Ok(None);
            }
            _ => return Ok(self.compute(instruction, state)),
        }
        Ok(Some(state))
    }

    /// The state for each index below `count` that it can have, and for all the others as `count`.
    fn by_index<'m>(&self, state: State<'m>, index: Value, count: usize) -> Vec<(usize, State<'m>)> {
        let (values, count) = (self.values, count as u64);
        if let Known(index) = index {
            return vec![(index.min(count) as usize, state)];
        }
        let is_listed = values.test(Op::LtU, index, Known(count), &state.path);
        let listed = state
            .path
            .narrowed(values.logic, is_listed)
            .map(|path| values.constants(index, &path))
            .unwrap_or_default();
        let each =
            listed.into_iter().map(|(condition, index)| (values.logic.and(is_listed, condition), index));
        let part = |(condition, index)| {
            Some((
                index as usize,
                State { path: state.path.narrowed(values.logic, condition)?, ..state.clone() },
            ))
        };
        each.chain([(!is_listed, count)]).filter_map(part).collect()
    }

    fn dispatch<'m>(
        &mut self,
        instruction: &Instruction,
        mut state: State<'m>,
    ) -> Result<Option<State<'m>>, Stop> {
        let program = self.program;
        let (kind, table) = match *instruction {
            Instruction::Call { function, .. } => return self.call(function, state),
            Instruction::CallIndirect { kind, table, .. } => {
                (&program.types[kind as usize], &program.tables[table as usize])
            }
            _ => return Ok(Some(state)),
        };
        let ([index], mut returned) = (state.pop(), Vec::new());
        for (index, state) in self.by_index(state, index, table.len()) {
            let is_fitting =
                |&function: &u32| program.types[program.functions[function as usize].kind] == *kind;
            returned.extend(match table.get(index).copied().flatten().filter(is_fitting) {
                Some(function) => self.call(function, state)?,
                None => self.end_if(state, Bit::TRUE, End::Trap),
            });
        }
        Ok(State::merged(self.values, returned))
    }

    fn within<'m>(&mut self, state: State<'m>, address: Value, length: Value) -> Option<State<'m>> {
        match state.overruns(self.values, address, length) {
            Bit::FALSE => Some(state),
            overruns => self.end_if(state, overruns, End::Trap),
        }
    }

    fn compute<'m>(&mut self, instruction: &Instruction, mut state: State<'m>) -> Option<State<'m>> {
        use Instruction as I;
        let values = self.values;
        let result = match *instruction {
            I::Unreachable => return self.end_if(state, Bit::TRUE, End::Trap),
            I::Unknown(ref name) => {
                return self.doubt(
                    state,
                    &format!("it reaches `{name}`, an instruction that a proof does not know"),
                );
            }
            I::Const(number) => Known(number),
            I::LocalGet(index) => state.locals[index as usize],
            I::GlobalGet(index) => state.globals[index as usize],
            I::LocalTee(index) => {
                [state.locals[index as usize]] = state.pop();
                state.locals[index as usize]
            }
            I::Select => {
                let [then, otherwise, condition] = state.pop();
                match values.is_set(condition, &state.path) {
                    condition if !state.path.allows(values.logic, condition) => otherwise,
                    condition if !state.path.allows(values.logic, !condition) => then,
                    condition => values.choose(condition, then, otherwise),
                }
            }
            I::Unary(op, width, constant) => match (op, state.pop()) {
                (Op::Or, [same]) => same,
                (_, [operand]) => values.apply(op, width, operand, Known(constant), &state.path),
            },
            I::Compare { op, width, is_swapped, is_negated } => {
                let [a, b] = state.pop();
                let (a, b) = if is_swapped { (b, a) } else { (a, b) };
                values.apply(
                    Op::Xor,
                    32,
                    values.apply(op, width, a, b, &state.path),
                    Known(is_negated.into()),
                    &state.path,
                )
            }
            I::Binary(op, width) => {
                let [a, b] = state.pop();
                if matches!(op, Op::DivU | Op::DivS | Op::RemU | Op::RemS) {
                    let is = |value, number| values.test(Op::Eq, value, Known(number), &state.path);
                    let by_minus_one =
                        if op == Op::DivS { is(b, u64::MAX >> (64 - width)) } else { Bit::FALSE };
                    let overflows = if by_minus_one == Bit::FALSE {
                        by_minus_one
                    } else {
                        values.logic.and(by_minus_one, is(a, 1 << (width - 1)))
                    };
                    let traps = values.logic.or(is(b, 0), overflows);
                    state = self.end_if(state, traps, End::Trap)?;
                }
                values.apply(op, width, a, b, &state.path)
            }
            I::Load { offset, size, signed } => {
                let [address] = state.pop();
                state = self.within(state, address, Known(offset + size as u64))?;
                let loaded = state.load(values, address, offset, size);
                signed.map_or(loaded, |width| {
                    values.apply(Op::Extend(8 * size as u8), width, loaded, Known(0), &state.path)
                })
            }
            I::MemorySize => values.apply(Op::DivU, 64, state.size, Known(PAGE), &state.path),
            I::MemoryGrow => {
                let [pages] = state.pop();
                let size = values.apply(
                    Op::Add,
                    64,
                    state.size,
                    values.apply(Op::Shl, 64, pages, Known(PAGE.ilog2().into()), &state.path),
                    &state.path,
                );
                let passes = |limit, state: &State| values.test(Op::LtU, Known(limit), size, &state.path);
                let beyond_own = passes(self.program.most_pages.unwrap_or(PAGE) * PAGE, &state);
                state = self.end_if(
                    state,
                    beyond_own,
                    End::Doubt("it may ask for more memory than it can have".into()),
                )?;
                let beyond_limit = passes(self.allowance.memory, &state);
                state = self.end_if(state, beyond_limit, End::Memory)?;
                values.apply(Op::DivU, 64, std::mem::replace(&mut state.size, size), Known(PAGE), &state.path)
            }
            _ => return self.change(instruction, state),
        };
        state.stack.push(result);
        Some(state)
    }

    /// For the instructions without a result.
    fn change<'m>(&mut self, instruction: &Instruction, mut state: State<'m>) -> Option<State<'m>> {
        let values = self.values;
        match *instruction {
            Instruction::Drop => state.stack.truncate(state.stack.len() - 1),
            Instruction::LocalSet(index) => [state.locals[index as usize]] = state.pop(),
            Instruction::GlobalSet(index) => [state.globals[index as usize]] = state.pop(),
            Instruction::Store { offset, size } => {
                let [address, value] = state.pop();
                state = self.within(state, address, Known(offset + size as u64))?;
                state.store(values, address, offset, size, value);
            }
            Instruction::MemoryCopy => {
                let [to, from, length] = state.pop();
                state = self.within(state, to, length).and_then(|state| self.within(state, from, length))?;
                state.fill(values, to, length, |state, length| state.read(values, from, length));
            }
            Instruction::MemoryFill => {
                let [to, byte, length] = state.pop();
                state = self.within(state, to, length)?;
                state.fill(values, to, length, |_, length| vec![values.bytes(byte)[0]; length]);
            }
            _ => {}
        }
        Some(state)
    }
}
