//! A heap that starts in the memory that a policy already has.
//!
//! The standard allocator adds a page of 64 KiB for its first byte. This one first uses what the
//! stack and the static data leave of theirs.
#![expect(unsafe_code, reason = "an allocator hands out raw memory")]

use std::{alloc::Layout, arch::wasm32, ptr::NonNull};

use talc::{
    base::{Talc, binning::Binning},
    cell::TalcSyncCell,
    source::Source,
    wasm::WasmBinning,
};

use super::embedded;

const PAGE: usize = 64 * 1024;

pub(super) static HEAP: TalcSyncCell<Pages, WasmBinning> = TalcSyncCell::new_wasm(Pages { end: None });

#[derive(Debug)]
pub(super) struct Pages {
    /// Where the heap ends, once there is one.
    end: Option<NonNull<u8>>,
}

// SAFETY: `acquire` does not allocate.
unsafe impl Source for Pages {
    fn acquire<B: Binning>(talc: &mut Talc<Self, B>, wanted: Layout) -> Result<(), ()> {
        let base = embedded::end();
        let memory_end = || base.with_addr(wasm32::memory_size::<0>() * PAGE);

        if talc.source.end.is_none() {
            // SAFETY: nothing else uses the memory from there to its end.
            talc.source.end = unsafe { talc.claim(base, memory_end().addr() - base.addr()) };
            if talc.source.end.is_some() {
                return Ok(());
            }
        }
        // If this falls short by the allocator's own overhead, it asks again.
        if wasm32::memory_grow::<0>(wanted.size().div_ceil(PAGE).max(1)) == usize::MAX {
            return Err(());
        }
        if let Some(end) = talc.source.end {
            // SAFETY: `end` is the heap's current end, and the new pages follow it.
            talc.source.end = Some(unsafe { talc.extend(end, memory_end()) });
        }
        Ok(())
    }
}
