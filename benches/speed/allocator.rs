//! The system allocator, or mimalloc if `BENCH_MIMALLOC` is set, with a gauge of peak memory.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_char;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

static COUNTING: AtomicBool = AtomicBool::new(false);
static LIVE: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

#[global_allocator]
static ALLOCATOR: Gauge = Gauge;

struct Gauge;

unsafe extern "C" {
    fn getenv(name: *const c_char) -> *const c_char;
}

/// Counts `change` bytes, and returns the allocator, which is the same for the whole process.
fn inner(change: isize) -> &'static dyn GlobalAlloc {
    static MIMALLOC: OnceLock<bool> = OnceLock::new();
    if COUNTING.load(Relaxed) {
        PEAK.fetch_max(LIVE.fetch_add(change, Relaxed) + change, Relaxed);
    }
    // SAFETY: the name ends in NUL, and nothing changes the environment. `std::env` would allocate.
    let chosen = MIMALLOC.get_or_init(|| unsafe { !getenv(c"BENCH_MIMALLOC".as_ptr()).is_null() });
    if *chosen {
        &mimalloc::MiMalloc
    } else {
        &System
    }
}

// SAFETY: every call goes unchanged to one and the same allocator.
unsafe impl GlobalAlloc for Gauge {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is passed on.
        unsafe { inner(layout.size() as isize).alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is passed on.
        unsafe { inner(layout.size() as isize).alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is passed on.
        unsafe { inner(-(layout.size() as isize)).dealloc(pointer, layout) }
    }
}

pub struct Bytes {
    /// The most at once.
    pub peak: usize,
    /// Those that the result keeps.
    pub held: usize,
}

/// The memory that `work` takes.
pub fn gauge<R>(work: impl FnOnce() -> R) -> (Bytes, R) {
    LIVE.store(0, Relaxed);
    PEAK.store(0, Relaxed);
    COUNTING.store(true, Relaxed);
    let result = work();
    COUNTING.store(false, Relaxed);
    let [peak, held] = [&PEAK, &LIVE].map(|bytes| bytes.load(Relaxed).max(0) as usize);
    (Bytes { peak, held }, result)
}
