//! Data that `arpeggio build` puts into a component that is already compiled, such as a rule table.
#![expect(unsafe_code, reason = "the data lies outside any Rust object")]

unsafe extern "C" {
    /// The linker puts this after the stack and the static data.
    static mut __heap_base: u8;
}

/// `arpeggio build` finds it by its label, puts the data at `start`, and sets `length`.
#[repr(C)]
struct Place {
    label: [u8; 16],
    start: *mut u8,
    length: usize,
}

static mut PLACE: Place = Place { label: *b"arpeggio:data:v1", start: &raw mut __heap_base, length: 0 };

fn place() -> Place {
    // SAFETY: nothing writes it at run time. It is volatile, lest the compiler rely on a length of 0.
    unsafe { (&raw const PLACE).read_volatile() }
}

/// Empty, unless something was put there.
pub fn embedded() -> &'static [u8] {
    let Place { start, length, .. } = place();
    // SAFETY: it is within the memory, and the heap begins after it.
    unsafe { std::slice::from_raw_parts(start, length) }
}

/// Where free memory begins.
pub(super) fn end() -> *mut u8 {
    let Place { start, length, .. } = place();
    start.wrapping_add(length)
}
