//! A fast path for the few small allocations of one decision.
//!
//! Every string of a request is one, and they all end with the answer. So they are cut from an
//! arena that starts over when its last one is freed. What does not fit goes to the heap.
#![expect(unsafe_code, reason = "an allocator hands out raw memory")]

use std::{
    alloc::{GlobalAlloc, Layout},
    cell::{Cell, UnsafeCell},
};

use super::heap::HEAP;

const SIZE: usize = 4096;
/// Sizes are rounded up to this. Addresses then seldom depend on a string's length, which spares a
/// proof many cases.
const GRAIN: usize = 32;

#[global_allocator]
static ARENA: Arena = Arena { bytes: UnsafeCell::new([0; SIZE]), free: Cell::new(0), live: Cell::new(0) };

#[repr(C, align(32))]
struct Arena {
    bytes: UnsafeCell<[u8; SIZE]>,
    /// The bytes before this one are free. None is, until it is opened.
    free: Cell<usize>,
    live: Cell<usize>,
}

/// For after `configure`, whose tables would keep the arena from ever starting over.
pub(super) fn open() {
    if ARENA.live.get() == 0 {
        ARENA.free.set(SIZE);
    }
}

// SAFETY: a policy has one thread. Where it could have more, `HEAP` does not compile.
unsafe impl Sync for Arena {}

// SAFETY: `free` only falls while an allocation is live, so no two overlap, and each pointer goes
// back to where it came from.
unsafe impl GlobalAlloc for Arena {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let base = self.bytes.get().cast::<u8>();
        let start = (base.addr() + self.free.get())
            .checked_sub(layout.size().wrapping_add(GRAIN - 1) & !(GRAIN - 1))
            .map(|start| start & !(layout.align() - 1));
        match start.and_then(|start| start.checked_sub(base.addr())) {
            Some(offset) => {
                self.free.set(offset);
                self.live.set(self.live.get() + 1);
                base.wrapping_add(offset)
            }
            // SAFETY: the caller's contract is the same.
            None => unsafe { HEAP.alloc(layout) },
        }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        if pointer.addr().wrapping_sub(self.bytes.get().addr()) < SIZE {
            self.live.set(self.live.get() - 1);
            open();
        } else {
            // SAFETY: it is not the arena's, so the heap gave it.
            unsafe { HEAP.dealloc(pointer, layout) }
        }
    }
}
