//! A valid core module, decoded into the few kinds of instruction that the machine knows.

use foldhash::HashMap;
use wasmparser::{
    BlockType, ConstExpr, ElementItems, ElementKind, ExternalKind, FuncType, FunctionBody, MemArg, Operator,
    Parser, Payload, TableInit,
};

use super::{circuits::Op, logic::Stop};

#[derive(Default)]
pub(crate) struct Program {
    pub(super) types: Vec<FuncType>,
    pub(super) functions: Vec<Function>,
    pub(super) tables: Vec<Vec<Option<u32>>>,
    pub(super) globals: Vec<u64>,
    /// The pages that the module itself allows.
    pub(super) most_pages: Option<u64>,
    exports: HashMap<String, u32>,
}

pub(super) struct Function {
    pub(super) kind: usize,
    /// With the parameters.
    pub(super) locals: usize,
    pub(super) code: Vec<Instruction>,
}

/// Of a block: how many values it takes and gives, and where its `else` and its `end` are.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) takes: usize,
    pub(super) gives: usize,
    pub(super) otherwise: Option<usize>,
    pub(super) end: usize,
}

pub(super) enum Instruction {
    Nop,
    Drop,
    Unreachable,
    Block(Span),
    Loop(Span),
    If(Span),
    /// Also an `else`, which ends the branch before it.
    End,
    Return,
    Br(u32),
    BrIf(u32),
    /// The last is the default.
    BrTable(Box<[u32]>),
    Call {
        function: u32,
        is_tail: bool,
    },
    CallIndirect {
        kind: u32,
        table: u32,
        is_tail: bool,
    },
    Select,
    LocalGet(u32),
    LocalSet(u32),
    LocalTee(u32),
    GlobalGet(u32),
    GlobalSet(u32),
    Const(u64),
    /// With the width of the result, if the sign is copied.
    Load {
        offset: u64,
        size: usize,
        signed: Option<u32>,
    },
    Store {
        offset: u64,
        size: usize,
    },
    MemorySize,
    MemoryGrow,
    MemoryCopy,
    MemoryFill,
    /// On one operand of this width, and a constant.
    Unary(Op, u32, u64),
    Binary(Op, u32),
    Compare {
        op: Op,
        width: u32,
        is_swapped: bool,
        is_negated: bool,
    },
    Unknown(String),
}

impl From<wasmparser::BinaryReaderError> for Stop {
    fn from(error: wasmparser::BinaryReaderError) -> Self {
        Self::Beyond(format!("its module cannot be read: {}", error.message()))
    }
}

impl Program {
    /// The module has no imports, and never changes a table.
    pub(crate) fn new(module: &[u8]) -> Result<Self, Stop> {
        let (mut program, mut kinds) = (Self::default(), Vec::new());
        for payload in Parser::new(0).parse_all(module) {
            match payload? {
                Payload::TypeSection(types) => {
                    program.types = types.into_iter_err_on_gc_types().collect::<Result<_, _>>()?
                }
                Payload::FunctionSection(section) => kinds = section.into_iter().collect::<Result<_, _>>()?,
                Payload::MemorySection(memories) => {
                    program.most_pages =
                        memories.into_iter().next().transpose()?.and_then(|memory| memory.maximum);
                }
                Payload::TableSection(tables) => {
                    for table in tables {
                        let table = table?;
                        let first =
                            if let TableInit::Expr(first) = &table.init { reference(first)? } else { None };
                        program.tables.push(vec![first; table.ty.initial as usize]);
                    }
                }
                Payload::GlobalSection(globals) => {
                    program.globals =
                        globals.into_iter().map(|it| number(&it?.init_expr)).collect::<Result<_, _>>()?;
                }
                Payload::ExportSection(exports) => {
                    for export in exports {
                        let export = export?;
                        program.exports.extend(
                            (export.kind == ExternalKind::Func).then(|| (export.name.into(), export.index)),
                        );
                    }
                }
                Payload::ElementSection(elements) => {
                    for element in elements {
                        let element = element?;
                        let ElementKind::Active { table_index, offset_expr } = element.kind else { continue };
                        let items: Vec<_> = match element.items {
                            ElementItems::Functions(items) => {
                                items.into_iter().map(|it| it.map(Some)).collect::<Result<_, _>>()?
                            }
                            ElementItems::Expressions(_, items) => {
                                items.into_iter().map(|it| reference(&it?)).collect::<Result<_, _>>()?
                            }
                        };
                        let slots = program.tables[table_index.unwrap_or(0) as usize]
                            .iter_mut()
                            .skip(number(&offset_expr)? as usize);
                        slots.zip(items).for_each(|(slot, item)| *slot = item);
                    }
                }
                Payload::CodeSectionEntry(body) => {
                    let function = program.decode(&body, kinds[program.functions.len()] as usize, module)?;
                    program.functions.push(function);
                }
                _ => {}
            }
        }
        Ok(program)
    }

    pub(crate) fn export(&self, name: &str) -> Result<u32, Stop> {
        self.exports
            .get(name)
            .copied()
            .ok_or_else(|| Stop::Beyond(format!("its module does not export `{name}`")))
    }

    fn decode(&self, body: &FunctionBody, kind: usize, module: &[u8]) -> Result<Function, Stop> {
        use Instruction::*;
        let locals = body
            .get_locals_reader()?
            .into_iter()
            .map(|it| it.map(|(count, _)| count as usize))
            .sum::<Result<usize, _>>()?;
        let (mut code, mut open, mut operators) = (Vec::new(), Vec::new(), body.get_operators_reader()?);
        while !operators.eof() {
            let (operator, at) = operators.read_with_offset()?;
            let mut span = |kind| {
                let (takes, gives) = match kind {
                    BlockType::Empty => (0, 0),
                    BlockType::Type(_) => (0, 1),
                    BlockType::FuncType(index) => (
                        self.types[index as usize].params().len(),
                        self.types[index as usize].results().len(),
                    ),
                };
                open.push(code.len());
                Span { takes, gives, otherwise: None, end: 0 }
            };
            let instruction = match operator {
                Operator::Block { blockty } => Block(span(blockty)),
                Operator::Loop { blockty } => Loop(span(blockty)),
                Operator::If { blockty } => If(span(blockty)),
                Operator::Else | Operator::End => {
                    let (here, is_end) = (code.len(), matches!(operator, Operator::End));
                    let start = if is_end { open.pop() } else { open.last().copied() };
                    match start.map(|start| &mut code[start]) {
                        Some(Block(span) | Loop(span) | If(span)) if is_end => span.end = here,
                        Some(If(span)) => span.otherwise = Some(here + 1),
                        _ => {}
                    }
                    End
                }
                Operator::BrTable { targets } => {
                    BrTable(targets.targets().chain([Ok(targets.default())]).collect::<Result<_, _>>()?)
                }
                operator => plain(&operator).or_else(|| numeric(&module[at..])).unwrap_or_else(|| {
                    Unknown(format!("{operator:?}").split([' ', '(']).next().unwrap_or_default().into())
                }),
            };
            code.push(instruction);
        }
        Ok(Function { kind, locals: self.types[kind].params().len() + locals, code })
    }
}

fn only<'a>(expression: &ConstExpr<'a>) -> Result<Option<Operator<'a>>, Stop> {
    let mut operators = expression.get_operators_reader().into_iter().collect::<Result<Vec<_>, _>>()?;
    Ok((operators.len() == 2).then(|| operators.swap_remove(0)))
}

fn number(expression: &ConstExpr) -> Result<u64, Stop> {
    match only(expression)?.as_ref().and_then(plain) {
        Some(Instruction::Const(number)) => Ok(number),
        _ => Err(Stop::Beyond("a global or a segment of its module begins as no plain number".into())),
    }
}

fn reference(expression: &ConstExpr) -> Result<Option<u32>, Stop> {
    match only(expression)? {
        Some(Operator::RefFunc { function_index }) => Ok(Some(function_index)),
        Some(Operator::RefNull { .. }) => Ok(None),
        _ => Err(Stop::Beyond("a table of its module holds no plain functions".into())),
    }
}

fn plain(operator: &Operator) -> Option<Instruction> {
    use {Instruction as I, Operator::*};
    let load = |at: MemArg, size, signed| I::Load { offset: at.offset, size, signed };
    let store = |at: MemArg, size| I::Store { offset: at.offset, size };
    Some(match *operator {
        Nop => I::Nop,
        Drop => I::Drop,
        Unreachable => I::Unreachable,
        Return => I::Return,
        Br { relative_depth } => I::Br(relative_depth),
        BrIf { relative_depth } => I::BrIf(relative_depth),
        Call { function_index } => I::Call { function: function_index, is_tail: false },
        ReturnCall { function_index } => I::Call { function: function_index, is_tail: true },
        CallIndirect { type_index, table_index } => {
            I::CallIndirect { kind: type_index, table: table_index, is_tail: false }
        }
        ReturnCallIndirect { type_index, table_index } => {
            I::CallIndirect { kind: type_index, table: table_index, is_tail: true }
        }
        Select | TypedSelect { .. } => I::Select,
        LocalGet { local_index } => I::LocalGet(local_index),
        LocalSet { local_index } => I::LocalSet(local_index),
        LocalTee { local_index } => I::LocalTee(local_index),
        GlobalGet { global_index } => I::GlobalGet(global_index),
        GlobalSet { global_index } => I::GlobalSet(global_index),
        I32Const { value } => I::Const((value as u32).into()),
        I64Const { value } => I::Const(value as u64),
        F32Const { value } => I::Const(value.bits().into()),
        F64Const { value } => I::Const(value.bits()),
        I32Load { memarg } | F32Load { memarg } | I64Load32U { memarg } => load(memarg, 4, None),
        I64Load { memarg } | F64Load { memarg } => load(memarg, 8, None),
        I32Load8U { memarg } | I64Load8U { memarg } => load(memarg, 1, None),
        I32Load16U { memarg } | I64Load16U { memarg } => load(memarg, 2, None),
        I32Load8S { memarg } => load(memarg, 1, Some(32)),
        I32Load16S { memarg } => load(memarg, 2, Some(32)),
        I64Load8S { memarg } => load(memarg, 1, Some(64)),
        I64Load16S { memarg } => load(memarg, 2, Some(64)),
        I64Load32S { memarg } => load(memarg, 4, Some(64)),
        I32Store8 { memarg } | I64Store8 { memarg } => store(memarg, 1),
        I32Store16 { memarg } | I64Store16 { memarg } => store(memarg, 2),
        I32Store { memarg } | F32Store { memarg } | I64Store32 { memarg } => store(memarg, 4),
        I64Store { memarg } | F64Store { memarg } => store(memarg, 8),
        MemorySize { .. } => I::MemorySize,
        MemoryGrow { .. } => I::MemoryGrow,
        MemoryCopy { .. } => I::MemoryCopy,
        MemoryFill { .. } => I::MemoryFill,
        I32Eqz => I::Unary(Op::Eq, 32, 0),
        I64Eqz => I::Unary(Op::Eq, 64, 0),
        I32WrapI64 => I::Unary(Op::And, 64, u32::MAX.into()),
        I32Extend8S => I::Unary(Op::Extend(8), 32, 0),
        I32Extend16S => I::Unary(Op::Extend(16), 32, 0),
        I64Extend8S => I::Unary(Op::Extend(8), 64, 0),
        I64Extend16S => I::Unary(Op::Extend(16), 64, 0),
        I64Extend32S | I64ExtendI32S => I::Unary(Op::Extend(32), 64, 0),
        I64ExtendI32U | I32ReinterpretF32 | I64ReinterpretF64 | F32ReinterpretI32 | F64ReinterpretI64 => {
            I::Unary(Op::Or, 64, 0)
        }
        _ => return None,
    })
}

/// The opcodes of arithmetic run in the same order for each width (WebAssembly 2.0, 5.4.7).
fn numeric(bytes: &[u8]) -> Option<Instruction> {
    use {Instruction::*, Op::*};
    const ARITHMETIC: [Op; 18] =
        [Clz, Ctz, Popcnt, Add, Sub, Mul, DivS, DivU, RemS, RemU, And, Or, Xor, Shl, ShrS, ShrU, Rotl, Rotr];
    let arithmetic = |index: u8, width| match ARITHMETIC[usize::from(index)] {
        op @ (Clz | Ctz | Popcnt) => Unary(op, width, 0),
        op => Binary(op, width),
    };
    // eq and ne; then lt, gt, le and ge, each signed and unsigned.
    let compare = |index: u8, width| match index {
        0 | 1 => Compare { op: Eq, width, is_swapped: false, is_negated: index == 1 },
        _ => Compare {
            op: [LtS, LtU][usize::from(index % 2)],
            width,
            is_swapped: matches!(index, 4..=7),
            is_negated: index >= 6,
        },
    };
    let float = |bits| Float(bytes[0].into(), bits);
    Some(match *bytes {
        [code @ 0x46..=0x4f, ..] => compare(code - 0x46, 32),
        [code @ 0x51..=0x5a, ..] => compare(code - 0x51, 64),
        [code @ 0x67..=0x78, ..] => arithmetic(code - 0x67, 32),
        [code @ 0x79..=0x8a, ..] => arithmetic(code - 0x79, 64),
        [0x5b..=0x66, ..] => Binary(float(1), 64),
        [0x8b..=0x91 | 0xb2..=0xb6, ..] => Unary(float(32), 64, 0),
        [0x92..=0x98, ..] => Binary(float(32), 64),
        [0x99..=0x9f | 0xb7..=0xbb, ..] => Unary(float(64), 64, 0),
        [0xa0..=0xa6, ..] => Binary(float(64), 64),
        // Only the conversions to an integer that cannot trap.
        [0xfc, code @ 0..=7, ..] => {
            Unary(Float(0xfc00 | u16::from(code), if code < 4 { 32 } else { 64 }), 64, 0)
        }
        _ => return None,
    })
}
