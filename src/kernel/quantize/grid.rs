//! Where an element lies on its grid, and what of its gradient the clamp lets through.

use crate::kernel::simd::lanes::Real;

/// One scale, and perhaps a zero point, for each run of elements.
#[derive(Clone, Copy)]
pub(crate) struct Grid<'a, T> {
    pub(crate) scale: &'a [T],
    pub(crate) zero_point: Option<&'a [T]>,
}

/// The grid of the output, and the one inside the rounding. They differ only under an anchor.
#[derive(Clone, Copy)]
pub(super) struct Grids<'a, T> {
    pub(super) outer: Grid<'a, T>,
    pub(super) inner: Grid<'a, T>,
}

impl<T: Real> Grids<'_, T> {
    #[inline(always)]
    pub(super) fn entry(self, index: usize) -> Entry<T> {
        Entry {
            scale: self.outer.scale[index],
            zero: self.outer.zero_point.map_or(T::ZERO, |zeros| zeros[index]),
            inner_scale: self.inner.scale[index],
            inner_zero: self.inner.zero_point.map_or(T::ZERO, |zeros| zeros[index]),
        }
    }
}

/// What one element needs of the grids.
#[derive(Clone, Copy)]
pub(super) struct Entry<T> {
    pub(super) scale: T,
    pub(super) zero: T,
    pub(super) inner_scale: T,
    pub(super) inner_zero: T,
}

/// The lowest and the highest level.
#[derive(Clone, Copy)]
pub(super) struct Clamp<T> {
    pub(super) levels: [T; 2],
    /// Whether it stops the gradient between the levels too.
    pub(super) blocked: bool,
}

impl<T: Real> Clamp<T> {
    /// The clamped position of `x`.
    #[inline(always)]
    pub(super) fn place(self, entry: Entry<T>, x: T) -> T {
        self.pass(entry, [x, T::ZERO])[0]
    }

    /// The same, and the factor that turns the slope there into the gradient of `x`.
    #[inline(always)]
    pub(super) fn pass(self, entry: Entry<T>, [x, grad]: [T; 2]) -> [T; 2] {
        let [low, high] = self.levels;
        let u = x / entry.inner_scale + entry.inner_zero;
        let stopped = (u < low) | (u > high) | self.blocked;
        let inward = grad * (entry.scale / entry.inner_scale);
        [u.within(low, high), if stopped { T::ZERO } else { inward }]
    }
}
