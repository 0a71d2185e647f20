//! Caps the memory that one thread's work may hold.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    /// Bytes held now, and at most so far.
    static USAGE: Cell<[isize; 2]> = const { Cell::new([0; 2]) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(change: isize) {
    let [live, peak] = USAGE.get();
    USAGE.set([live + change, peak.max(live + change)]);
}

// SAFETY: every call goes unchanged to the system allocator, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller's contract is passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Runs `work`, and asserts that this thread never held more than 16 MiB for it.
#[track_caller]
pub fn capped<R>(work: impl FnOnce() -> R) -> R {
    USAGE.set([0; 2]);
    let result = work();
    assert!(
        USAGE.get()[1] < 16 << 20,
        "{} bytes were held",
        USAGE.get()[1]
    );
    result
}
