//! Has the [allocator](crate::allocator) give up the freed memory that it keeps, where that lowers a run's peak.
#![allow(unsafe_code)]

use candle_qat::llm::{Progress, Stage};

// SAFETY: this is the signature in mimalloc.h, and any thread may call it at any time.
unsafe extern "C" {
    safe fn mi_collect(force: bool);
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
