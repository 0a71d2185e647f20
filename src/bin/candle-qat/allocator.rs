//! The allocator. candle frees and allocates its buffers at each step, which glibc's makes slow.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

unsafe extern "C" {
    fn mi_option_set_default(option: c_int, value: c_long);
}

/// Keeps freed memory for half a minute. After mimalloc's own second, the next step would have
/// the system clear the same pages again. `MIMALLOC_PURGE_DELAY` still overrides it.
///
/// # Safety
/// mimalloc's options have no lock, so the process must have no other thread yet.
pub unsafe fn keep_freed_memory() {
    /// `mi_option_purge_delay` in mimalloc.h, which the bindings leave out.
    const PURGE_DELAY: c_int = 15;
    // SAFETY: this is the signature in mimalloc.h, and the caller vouches for the threads.
    unsafe { mi_option_set_default(PURGE_DELAY, 30_000) }
}
