//! Strided views of matrices, and where a product goes.

use std::ops::Range;

/// A strided view that lies within its slice. One of its strides is 1.
#[derive(Clone, Copy)]
pub(crate) struct Matrix<'a> {
    pub(super) data: &'a [f32],
    pub(super) shape: [usize; 2],
    pub(super) strides: [usize; 2],
}

/// Whether `rows` rows of `columns` elements, `stride` apart, fit in `len` without overlap.
pub(super) fn fits([rows, columns]: [usize; 2], stride: usize, len: usize) -> bool {
    let end = || (rows - 1).checked_mul(stride)?.checked_add(columns);
    rows == 0 || columns == 0 || (columns <= stride && end().is_some_and(|end| end <= len))
}

impl<'a> Matrix<'a> {
    /// Rows that follow each other.
    pub(crate) fn new(data: &'a [f32], rows: usize, columns: usize) -> Self {
        Self::strided(data, [rows, columns], columns)
    }

    /// Rows that start `stride` elements apart.
    pub(in crate::kernel) fn strided(data: &'a [f32], shape: [usize; 2], stride: usize) -> Self {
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

    pub(super) fn rows(self, range: Range<usize>) -> Self {
        assert!(range.start < range.end && range.end <= self.shape[0]);
        Self {
            data: &self.data[range.start * self.strides[0]..],
            shape: [range.len(), self.shape[1]],
            strides: self.strides,
        }
    }

    pub(super) fn columns(self, range: Range<usize>) -> Self {
        self.t().rows(range).t()
    }
}

/// Whether a product replaces its destination or is added to it.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::kernel) enum Write {
    Replace,
    Add,
}

/// Rows that receive `factor` times a product.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub(super) start: *mut f32,
    pub(super) stride: usize,
    pub(super) write: Write,
    pub(super) factor: f32,
}

// SAFETY: it is only an address. Whoever writes through it vouches for having those elements alone.
unsafe impl Sync for Target {}

impl Target {
    /// The part from this row and column on.
    pub(super) fn at(&self, row: usize, column: usize) -> Self {
        Self {
            start: self.start.wrapping_add(row * self.stride + column),
            ..*self
        }
    }
}
