//! Asks for memory before a loop reaches it. The processor's own guesses stop at the end of each page.

/// A loop that reads `value` now is told to expect as many bytes, one page further on.
#[inline(always)]
pub(in crate::kernel) fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    for line in (0..size_of::<T>()).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        let ahead = std::ptr::from_ref(value)
            .cast::<i8>()
            .wrapping_add(4096 + line);
        // SAFETY: every x86-64 has this instruction, and it reads nothing, at any address.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(ahead) };
    }
    let _ = value;
}
