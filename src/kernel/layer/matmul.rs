//! Matrix products by the `gemm` crate, on candle's pool rather than on rayon's.

use std::sync::atomic::{AtomicPtr, Ordering};

use crate::kernel::simd::threads;

/// A strided view that lies within its slice.
#[derive(Clone, Copy)]
pub(crate) struct Matrix<'a> {
    data: &'a [f32],
    shape: [usize; 2],
    strides: [usize; 2],
}

/// Whether `rows` rows of `columns` elements, `stride` apart, fit in `len` without overlap.
fn fits([rows, columns]: [usize; 2], stride: usize, len: usize) -> bool {
    let end = || (rows - 1).checked_mul(stride)?.checked_add(columns);
    rows == 0 || columns == 0 || (columns <= stride && end().is_some_and(|end| end <= len))
}

impl<'a> Matrix<'a> {
    /// Rows that follow each other.
    pub(crate) fn new(data: &'a [f32], rows: usize, columns: usize) -> Self {
        Self::strided(data, [rows, columns], columns)
    }

    /// Rows that start `stride` elements apart.
    pub(super) fn strided(data: &'a [f32], shape: [usize; 2], stride: usize) -> Self {
        assert!(fits(shape, stride, data.len()));
        Self {
            data,
            shape,
            strides: [stride, 1],
        }
    }

    pub(crate) fn t(self) -> Self {
        let ([rows, columns], [down, across]) = (self.shape, self.strides);
        Self {
            data: self.data,
            shape: [columns, rows],
            strides: [across, down],
        }
    }

    fn rows(self, start: usize, count: usize) -> Self {
        assert!(start + count <= self.shape[0]);
        let data = &self.data[start * self.strides[0]..];
        Self {
            data,
            shape: [count, self.shape[1]],
            strides: self.strides,
        }
    }
}

/// Whether a product replaces its destination or is added to it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Write {
    Replace,
    Add,
}

/// Writes `factor * a * b` to rows of `out` that start `stride` apart, on this thread.
pub(super) fn multiply(
    (out, stride): (&mut [f32], usize),
    write: Write,
    factor: f32,
    a: Matrix,
    b: Matrix,
) {
    assert!(fits([a.shape[0], b.shape[1]], stride, out.len()));
    // SAFETY: the destination rows lie within `out`, which is initialized and ours alone.
    unsafe { raw(out.as_mut_ptr(), stride, write, factor, a, b) }
}

/// `a * b`, on all threads when it is large enough to repay the hand-off.
pub(crate) fn product(a: Matrix, b: Matrix) -> Vec<f32> {
    let ([rows, inner], columns) = (a.shape, b.shape[1]);
    let len = rows * columns;
    if len == 0 || inner == 0 {
        return vec![0.0; len];
    }
    let tasks = if len * inner < 1 << 19 {
        1
    } else {
        threads::count()
    };
    // Every task reads all of the operand that is not cut, so cut the larger one.
    let (by_rows, extent) = (rows >= columns, rows.max(columns));
    let share = extent.div_ceil(tasks).next_multiple_of(16);
    let mut out = Vec::<f32>::with_capacity(len);
    let base = AtomicPtr::new(out.as_mut_ptr());
    threads::map((0..extent).step_by(share), |start| {
        let count = share.min(extent - start);
        let (a, b, offset) = match by_rows {
            true => (a.rows(start, count), b, start * columns),
            false => (a, b.t().rows(start, count).t(), start),
        };
        // SAFETY: this band of rows or columns lies within the `len` reserved elements, no other
        // task has any of it, and `Replace` never reads it.
        unsafe {
            raw(
                base.load(Ordering::Relaxed).add(offset),
                columns,
                Write::Replace,
                1.0,
                a,
                b,
            )
        }
    });
    // SAFETY: the bands cover `..len`, and each was written in full.
    unsafe { out.set_len(len) };
    out
}

/// # Safety
/// `out` must be writable, and initialized for `Write::Add`, at `i * stride + j` for every row
/// `i` of `a` and column `j` of `b`.
unsafe fn raw(out: *mut f32, stride: usize, write: Write, factor: f32, a: Matrix, b: Matrix) {
    assert_eq!(a.shape[1], b.shape[0]);
    // SAFETY: a `Matrix` lies within its slice by construction, the inner sizes agree, and the
    // caller vouches for `out`.
    unsafe {
        gemm::gemm(
            a.shape[0],
            b.shape[1],
            a.shape[1],
            out,
            1,
            stride as isize,
            write == Write::Add,
            a.data.as_ptr(),
            a.strides[1] as isize,
            a.strides[0] as isize,
            b.data.as_ptr(),
            b.strides[1] as isize,
            b.strides[0] as isize,
            1.0,
            factor,
            false,
            false,
            false,
            gemm::Parallelism::None,
        );
    }
}
