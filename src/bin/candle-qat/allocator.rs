//! The allocator. candle frees and allocates its buffers at each step, which glibc's makes slow.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_long};

use candle_qat::llm::{Progress, Stage};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

unsafe extern "C" {
    fn mi_option_set_default(option: c_int, value: c_long);
    safe fn mi_collect(force: bool);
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

/// Follows a run, and hands freed memory back to the system until the model has begun to write its text.
///
/// Loading the weights for that frees their floats in pieces too small for the KV cache, which comes next.
/// Kept, they would add a fifth to the run's peak.
pub fn release_before_writing() -> impl FnMut(Progress) {
    let mut start = None;
    move |progress| {
        let is_writing = progress.stage == Stage::Writing && !progress.resumed;
        if is_writing && *start.get_or_insert(progress.done) == progress.done {
            mi_collect(true);
        }
    }
}
