//! What the two programs share: their start, and a BERT's sentence embeddings.

#[path = "../../../src/bin/candle-qat/allocator.rs"]
mod allocator;
pub mod sentences;
#[path = "../../../src/bin/candle-qat/threads.rs"]
mod threads;

use std::process::ExitCode;

/// Sets the threads and the allocator up, runs `program`, and prints its error.
///
/// # Safety
/// The process must have no other thread yet.
pub unsafe fn start(program: impl FnOnce() -> anyhow::Result<()>) -> ExitCode {
    // SAFETY: the caller vouches for the threads.
    unsafe {
        threads::fit_to_allowance();
        allocator::keep_freed_memory();
    }
    program()
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
