//! A policy's trap is a signal, and the kernel kills a process whose thread has that signal blocked.

use std::{ffi::c_int, mem::MaybeUninit, ptr};

use libc::{SIG_SETMASK, SIG_UNBLOCK, SIGBUS, SIGFPE, SIGILL, SIGSEGV, sigset_t};

const TRAPS: [c_int; 4] = [SIGBUS, SIGFPE, SIGILL, SIGSEGV];

/// While this lives, traps reach Wasmtime's handlers on this thread, and on any that it starts.
///
/// A thread may change its mask between two calls, so nothing is remembered from one to the next.
pub(crate) struct TrapsUnblocked {
    /// The caller's mask, if it blocked any of them.
    restore: Option<sigset_t>,
}

impl TrapsUnblocked {
    pub(crate) fn new() -> Self {
        let (mut traps, mut before) = (empty_set(), empty_set());
        // SAFETY: both sets are initialised. These calls fail only for an unknown signal or `how`.
        let any_blocked = unsafe {
            for signal in TRAPS {
                libc::sigaddset(&mut traps, signal);
            }
            libc::pthread_sigmask(SIG_UNBLOCK, &traps, &mut before);
            TRAPS.into_iter().any(|signal| libc::sigismember(&before, signal) == 1)
        };
        Self { restore: any_blocked.then_some(before) }
    }
}

impl Drop for TrapsUnblocked {
    fn drop(&mut self) {
        if let Some(mask) = &self.restore {
            // SAFETY: `mask` is initialised, and the last argument may be null.
            unsafe { libc::pthread_sigmask(SIG_SETMASK, mask, ptr::null_mut()) };
        }
    }
}

fn empty_set() -> sigset_t {
    let mut set = MaybeUninit::zeroed();
    // SAFETY: a set is made of integers, so zeroes initialise it, and it is valid to write.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        set.assume_init()
    }
}
