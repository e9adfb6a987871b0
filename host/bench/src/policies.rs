//! The policies that are measured beside the built-in one, and their settings.

use std::path::Path;

use anyhow::{Context, Result};

/// What `arpeggio build` has left in one of the repository's folders.
pub(crate) fn built(folder: &str) -> Result<Vec<u8>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(folder);
    let file = path.join(path.file_name().unwrap_or_default()).with_extension("wasm");
    std::fs::read(file).with_context(|| format!("this needs `arpeggio build {folder}`"))
}

/// Scattered, since a run of neighbours would be one range. The first is where the calls of the mix are.
pub(crate) fn tais(count: u32) -> impl Iterator<Item = String> {
    (0..count).map(|index| format!("001-01-{:06x}", index.wrapping_mul(0x9e_3779) & 0xff_ffff))
}

/// Settings for `disaster`.
pub(crate) fn areas(count: u32) -> String {
    format!("areas = {:?}", Vec::from_iter(tais(count)))
}
