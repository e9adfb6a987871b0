//! Puts a table into the compiled `policies/rules`, and finds it there again.

use wasm_encoder::{ConstExpr, Encode, SectionId};
use wasmparser::{BinaryReader, Parser, Payload};

use crate::Table;

/// `scripts/rebuild-builtin` makes it.
const EMPTY: &[u8] = include_bytes!("../rules.wasm");
/// Before the address and the length of the SDK's embedded data.
const LABEL: &[u8] = b"arpeggio:data:v1";
const MODULE_SECTION: u8 = 1;
const PAGE: usize = 1 << 16;
/// Beside the table, so that a small one needs no second page for its settings.
const HEAP: usize = 8 << 10;

/// Of a table with its lists. A component may have 8 MiB.
pub const MAX_BYTES: usize = 7 << 20;

/// `None` if the table is too large.
pub fn with(table: &Table) -> Option<Vec<u8>> {
    embedded(EMPTY, table)
}

/// The same, in another build of `policies/rules`.
pub fn embedded(empty: &[u8], table: &Table) -> Option<Vec<u8>> {
    let data = postcard::to_allocvec(table).ok().filter(|data| data.len() <= MAX_BYTES)?;
    edit(empty, |id, section| if id == MODULE_SECTION { embed(section, &data) } else { Some(section.into()) })
}

/// The table of a component that was made by [`with`].
pub fn table_of(component: &[u8]) -> Option<Table<'_>> {
    let (_, _, length) = place(component)?;
    let data = Parser::new(0).parse_all(component).find_map(|payload| match payload {
        Ok(Payload::DataSection(segments)) => segments.into_iter().last()?.ok(),
        _ => None,
    });
    Table::from_bytes(data.filter(|it| it.data.len() == length as usize)?.data)
}

/// The same, from the memory of an instance.
pub fn table_in(memory: &[u8]) -> Option<Table<'_>> {
    let (_, address, length) = place(memory)?;
    Table::from_bytes(memory.get(address as usize..)?.get(..length as usize)?)
}

/// Where the length of the embedded data stands, and that data's address and length.
fn place(wasm: &[u8]) -> Option<(usize, u32, u32)> {
    let at = wasm.windows(LABEL.len()).position(|window| window == LABEL)? + LABEL.len();
    let word = |at: usize| wasm.get(at..)?.first_chunk().copied().map(u32::from_le_bytes);
    Some((at + 4, word(at)?, word(at + 4)?))
}

fn embed(module: &[u8], data: &[u8]) -> Option<Vec<u8>> {
    let (mut module, (at, address, _)) = (module.to_vec(), place(module)?);
    module.get_mut(at..at + 4)?.copy_from_slice(&(data.len() as u32).to_le_bytes());
    edit(&module, |id, section| {
        let (mut reader, mut edited) = (BinaryReader::new(section, 0), Vec::new());
        if id == SectionId::Memory as u8 {
            // One memory, with no maximum.
            edited.extend([1, 0]);
            (address as usize + data.len() + HEAP).div_ceil(PAGE).encode(&mut edited);
            return Some(edited);
        }
        if id == SectionId::Data as u8 || id == SectionId::DataCount as u8 {
            (reader.read_var_u32().ok()? + 1).encode(&mut edited);
        }
        edited.extend(reader.read_bytes(reader.bytes_remaining()).ok()?);
        if id == SectionId::Data as u8 {
            // An active segment of memory 0.
            edited.push(0);
            ConstExpr::i32_const(address as i32).encode(&mut edited);
            data.encode(&mut edited);
        }
        Some(edited)
    })
}

/// Copies a module or a component, with what `change` makes of each section.
fn edit(wasm: &[u8], change: impl Fn(u8, &[u8]) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    let (header, sections) = wasm.split_at_checked(8)?;
    let (mut reader, mut edited) = (BinaryReader::new(sections, 0), header.to_vec());
    while !reader.eof() {
        let (id, size) = (reader.read_u8().ok()?, reader.read_var_u32().ok()?);
        edited.push(id);
        change(id, reader.read_bytes(size as usize).ok()?)?.encode(&mut edited);
    }
    Some(edited)
}
