//! Tells the common kinds of wrong file apart before anything is compiled, so that each gets
//! advice of its own.

use arpeggio_text::one_line;
use wasmparser::{Parser, Payload};

use crate::{Limits, LoadError};

const INTERFACE: &str = "arpeggio:policy/decisions";

pub(crate) fn check(wasm: &[u8]) -> Result<(), LoadError> {
    if wasm.len() > Limits::COMPONENT_BYTES {
        return Err(LoadError::TooLarge);
    }
    if !Parser::is_component(wasm) {
        return Err(if Parser::is_core_wasm(wasm) { LoadError::CoreModule } else { LoadError::NotWasm });
    }

    let (mut imports, mut exports) = (Vec::new(), Vec::new());
    let mut depth = 0usize;
    for payload in Parser::new(0).parse_all(wasm) {
        match payload.map_err(LoadError::invalid)? {
            Payload::Version { .. } => depth += 1,
            Payload::End(_) => depth = depth.saturating_sub(1),
            Payload::ComponentImportSection(section) if depth == 1 => {
                for import in section {
                    imports.push(import.map_err(LoadError::invalid)?.name.name);
                }
            }
            Payload::ComponentExportSection(section) if depth == 1 => {
                for export in section {
                    exports.push(export.map_err(LoadError::invalid)?.name.name);
                }
            }
            _ => {}
        }
    }

    if let Some(import) = imports.first() {
        return Err(LoadError::Import(one_line(import, 80)));
    }
    let ours = exports.iter().filter_map(|name| name.strip_prefix("arpeggio:policy/")?.split_once('@'));
    let versions: Vec<&str> = ours.map(|(_, version)| version).collect();
    let is_one = |version: &str| version.starts_with("1.") && !version.contains('-');
    match versions.first() {
        Some(other) if !versions.iter().copied().any(is_one) => {
            Err(LoadError::OtherVersion(one_line(other, 40)))
        }
        _ if exports.iter().any(|name| name.split_once('@').is_some_and(|(name, _)| name == INTERFACE)) => {
            Ok(())
        }
        _ => Err(LoadError::NotAPolicy),
    }
}
