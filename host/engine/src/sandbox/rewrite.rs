//! Makes a core module mark what it writes, so that a reset need copy back nothing else.
//!
//! Memory is divided into cards. A second memory has a byte for each, which every instruction that
//! writes then sets. The module cannot name that memory, since it is valid with one alone.

use wasm_encoder::{
    BlockType, CodeSection, Encode, ExportKind, InstructionSink, MemArg, Module, RawSection, SectionId,
    ValType,
};
use wasmparser::{
    BinaryReader, FunctionBody, Operator, Parser, Payload, Validator, WasmFeatures, types::TypesRef,
};
use wasmtime::OperatorCost;

use super::anatomy::Unusual;

const CARD_BITS: i32 = 9;
pub(super) const CARD: usize = 1 << CARD_BITS;
/// A store marks the card that it starts in, and is this long at most.
pub(super) const WIDEST_STORE: usize = 16;
pub(super) const PAGE: usize = 1 << 16;

pub(super) const MEMORY: &str = "arpeggio:memory";
pub(super) const MARKS: &str = "arpeggio:marks";
/// Before the index of each mutable global.
pub(super) const GLOBAL: &str = "arpeggio:global:";
/// Each costs time in every reset. Toolchains use one or two.
const MAX_GLOBALS: usize = 64;

/// Every instruction of these is known to [`effect`]. A module that needs more is not rewritten.
const KNOWN: WasmFeatures = WasmFeatures::WASM2
    .union(WasmFeatures::TAIL_CALL)
    .union(WasmFeatures::EXTENDED_CONST)
    .union(WasmFeatures::RELAXED_SIMD);

/// The locals that each function gains: three for addresses and lengths, then one for each other
/// type that can be stored.
const SCRATCH: [ValType; 7] =
    [ValType::I32, ValType::I32, ValType::I32, ValType::I64, ValType::F32, ValType::F64, ValType::V128];

/// What marking does is free of fuel. Where a policy does the same, a `nop` before it pays instead.
macro_rules! free {
    ($($operator:ident),+) => {
        pub(super) fn costs() -> OperatorCost {
            OperatorCost { Nop: 1, $($operator: 0,)+ ..OperatorCost::new() }
        }

        fn is_free(operator: &Operator) -> bool {
            matches!(operator, $(Operator::$operator { .. })|+)
        }
    };
}

free!(LocalGet, LocalSet, LocalTee, I32Const, I32Add, I32ShrU, I32LeU, I32Store8, BrIf);

enum Effect {
    /// On neither memory nor tables. Globals are reset whole, and a memory that has grown is not reset.
    None,
    /// With the scratch local for its value, and its offset.
    Store(u32, u64),
    /// From an address, for a length.
    Range,
}

fn effect(operator: &Operator) -> Result<Effect, Unusual> {
    use Operator::*;
    Ok(match *operator {
        I32Store { memarg } | I32Store8 { memarg } | I32Store16 { memarg } => Effect::Store(1, memarg.offset),
        I64Store { memarg } | I64Store8 { memarg } | I64Store16 { memarg } | I64Store32 { memarg } => {
            Effect::Store(3, memarg.offset)
        }
        F32Store { memarg } => Effect::Store(4, memarg.offset),
        F64Store { memarg } => Effect::Store(5, memarg.offset),
        V128Store { memarg }
        | V128Store8Lane { memarg, .. }
        | V128Store16Lane { memarg, .. }
        | V128Store32Lane { memarg, .. }
        | V128Store64Lane { memarg, .. } => Effect::Store(6, memarg.offset),
        MemoryFill { .. } | MemoryCopy { .. } | MemoryInit { .. } => Effect::Range,
        TableSet { .. }
        | TableGrow { .. }
        | TableFill { .. }
        | TableCopy { .. }
        | TableInit { .. }
        | ElemDrop { .. }
        | DataDrop { .. } => {
            return Err("it changes a table or drops a segment".into());
        }
        _ => Effect::None,
    })
}

/// The size of the marks for a memory of up to `limit` bytes.
pub(super) fn marks_for(limit: usize) -> usize {
    (limit / CARD + 1).next_multiple_of(PAGE)
}

pub(super) fn with_marks(module: &[u8], limit: usize) -> Result<Vec<u8>, Unusual> {
    let types = Validator::new_with_features(KNOWN).validate_all(module)?;
    let (types, mut rewritten, mut code) = (types.as_ref(), Module::new(), CodeSection::new());
    let mut unexported = Some(exports(types)?);
    for payload in Parser::new(0).parse_all(module) {
        let payload = payload?;
        let section =
            payload.as_section().and_then(|(id, range)| Some(RawSection { id, data: module.get(range)? }));
        match (payload, section) {
            (Payload::ImportSection(imports), _) if imports.count() > 0 => {
                return Err("its module has imports".into());
            }
            (Payload::StartSection { .. }, _) => return Err("its module has a start function".into()),
            (Payload::MemorySection(_), Some(section)) => {
                let (mut marks, pages) = (Vec::new(), (marks_for(limit) / PAGE) as u64);
                let size = wasm_encoder::MemoryType {
                    minimum: pages,
                    maximum: Some(pages),
                    memory64: false,
                    shared: false,
                    page_size_log2: None,
                };
                size.encode(&mut marks);
                extend(&mut rewritten, &section, &[marks])?;
            }
            (Payload::ExportSection(_), Some(section)) => {
                extend(&mut rewritten, &section, &unexported.take().unwrap_or_default())?;
            }
            (Payload::CodeSectionEntry(body), _) => {
                let parameters =
                    types.get(types.core_function_at(code.len())).map(|it| it.unwrap_func().params().len());
                code.raw(&mark(&body, module, parameters.unwrap_or_default() as u32)?);
                if code.len() == types.function_count() {
                    rewritten.section(&code);
                }
            }
            (_, Some(section))
                if section.id != SectionId::Custom as u8 && section.id != SectionId::Code as u8 =>
            {
                rewritten.section(&section);
            }
            _ => {}
        }
    }
    if unexported.is_some() { Err("its module exports nothing".into()) } else { Ok(rewritten.finish()) }
}

/// All that a reset puts back, each as an entry of the export section.
fn exports(types: TypesRef) -> Result<Vec<Vec<u8>>, Unusual> {
    let globals: Vec<u32> =
        (0..types.global_count()).filter(|&index| types.global_at(index).mutable).collect();
    if types.memory_count() != 1 {
        return Err("its module has no memory".into());
    } else if globals.len() > MAX_GLOBALS
        || globals.iter().any(|&it| types.global_at(it).content_type.is_reference_type())
    {
        return Err("its module has very many mutable globals, or one that is a reference".into());
    }
    let export = |name: &str, kind: ExportKind, index: u32| {
        let mut entry = Vec::new();
        name.encode(&mut entry);
        kind.encode(&mut entry);
        index.encode(&mut entry);
        entry
    };
    let globals =
        globals.into_iter().map(|index| export(&format!("{GLOBAL}{index}"), ExportKind::Global, index));
    Ok([export(MEMORY, ExportKind::Memory, 0), export(MARKS, ExportKind::Memory, 1)]
        .into_iter()
        .chain(globals)
        .collect())
}

/// Copies a section with more entries at its end.
fn extend(module: &mut Module, section: &RawSection, entries: &[Vec<u8>]) -> Result<(), Unusual> {
    let (mut reader, mut data) = (BinaryReader::new(section.data, 0), Vec::new());
    (reader.read_var_u32()? + entries.len() as u32).encode(&mut data);
    data.extend(reader.read_bytes(reader.bytes_remaining())?.iter().chain(entries.iter().flatten()));
    module.section(&RawSection { id: section.id, data: &data });
    Ok(())
}

/// A mark follows its write, which has then been found to be within the memory.
fn mark(body: &FunctionBody, module: &[u8], parameters: u32) -> Result<Vec<u8>, Unusual> {
    let (mut locals, mut out, mut address) = (body.get_locals_reader()?, Vec::new(), parameters);
    (locals.get_count() + SCRATCH.len() as u32).encode(&mut out);
    let start = locals.original_position();
    for _ in 0..locals.get_count() {
        address += locals.read()?.0;
    }
    let original = |range| module.get(range).ok_or("its module is cut short");
    out.extend(original(start..locals.original_position())?);
    for kind in SCRATCH {
        1u32.encode(&mut out);
        kind.encode(&mut out);
    }

    let (marks, (second, last)) =
        (MemArg { offset: 0, align: 0, memory_index: 1 }, (address + 1, address + 2));
    let mut operators = body.get_operators_reader()?;
    while !operators.eof() {
        let (operator, start) = operators.read_with_offset()?;
        let effect = effect(&operator)?;
        let mut before = InstructionSink::new(&mut out);
        match effect {
            Effect::None if matches!(operator, Operator::Nop) => continue,
            Effect::None => &mut before,
            Effect::Store(value, _) => {
                before.local_set(address + value).local_tee(address).local_get(address + value)
            }
            Effect::Range => {
                before.local_set(last).local_set(second).local_tee(address).local_get(second).local_get(last)
            }
        };
        if is_free(&operator) {
            before.nop();
        }
        out.extend(original(start..operators.original_position())?);
        let mut after = InstructionSink::new(&mut out);
        match effect {
            Effect::None => {}
            Effect::Store(_, offset) => {
                after.local_get(address).i32_const(offset as i32).i32_add().i32_const(CARD_BITS).i32_shr_u();
                after.i32_const(1).i32_store8(marks);
            }
            Effect::Range => {
                after
                    .local_get(address)
                    .local_get(last)
                    .i32_add()
                    .i32_const(CARD_BITS)
                    .i32_shr_u()
                    .local_set(last);
                after.local_get(address).i32_const(CARD_BITS).i32_shr_u().local_set(address);
                after.loop_(BlockType::Empty).local_get(address).i32_const(1).i32_store8(marks);
                after
                    .local_get(address)
                    .i32_const(1)
                    .i32_add()
                    .local_tee(address)
                    .local_get(last)
                    .i32_le_u()
                    .br_if(0)
                    .end();
            }
        }
    }
    Ok(out)
}
