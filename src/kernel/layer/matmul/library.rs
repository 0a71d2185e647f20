//! Products in `f32` by the `gemm` crate, on candle's pool rather than on rayon's.

use super::matrix::{Matrix, Target, Write};
use crate::kernel::simd::threads;
use crate::kernel::simd::tiles::pieces;

/// `a * b` on this thread.
///
/// # Safety
/// `out` must be writable, and initialized for `Write::Add`, at every row of `a` and column of `b`.
pub(super) unsafe fn alone(out: Target, a: Matrix, b: Matrix) {
    assert_eq!(a.shape[1], b.shape[0]);
    // SAFETY: a `Matrix` lies within its slice by construction, the inner sizes agree, and the
    // caller vouches for `out`.
    unsafe {
        gemm::gemm(
            a.shape[0],
            b.shape[1],
            a.shape[1],
            out.start,
            1,
            out.stride as isize,
            out.write == Write::Add,
            a.data.as_ptr(),
            a.strides[1] as isize,
            a.strides[0] as isize,
            b.data.as_ptr(),
            b.strides[1] as isize,
            b.strides[0] as isize,
            1.0,
            out.factor,
            false,
            false,
            false,
            gemm::Parallelism::None,
        );
    }
}

/// The same on all threads, for matrices that are not empty.
///
/// # Safety
/// As for [`alone`].
pub(super) unsafe fn shared(out: Target, a: Matrix, b: Matrix) {
    // Every task reads all of the operand that is not cut, so cut the larger one.
    let (rows, columns) = (a.shape[0], b.shape[1]);
    let extent = rows.max(columns);
    let share = extent.div_ceil(threads::count()).next_multiple_of(16);
    let bands: Vec<_> = pieces(0..extent, share).collect();
    threads::map(bands.into_iter(), |band| {
        let (out, a, b) = match rows >= columns {
            true => (out.at(band.start, 0), a.rows(band), b),
            false => (out.at(0, band.start), a, b.columns(band)),
        };
        // SAFETY: this band of rows or columns is part of `out`, and no other task has any of it.
        unsafe { alone(out, a, b) }
    });
}
