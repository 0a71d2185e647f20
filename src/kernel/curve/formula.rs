//! What stands in for rounding, as a function of one element.

use crate::kernel::simd::lanes::Real;

/// A rounding of any `x`. NaN gives NaN, and an infinity itself.
pub(in crate::kernel) trait Formula<T>: Copy + Send + Sync + 'static {
    fn value(&self, x: T) -> T;
    /// The value and the slope, which share most of their work.
    fn with_slope(&self, x: T) -> [T; 2];
}

/// A curve on `[0, 1/2]`. Oddness and `f(x + 1) = f(x) + 1` give the rest.
pub(in crate::kernel) trait Series<T>: Copy + Send + Sync + 'static {
    /// Whether an `a` of NaN, which an infinite `x` leaves, acts as 0 without further care.
    const TAKES_NAN: bool = false;

    fn value(&self, a: T) -> T;
    /// The value and its derivatives by `a` and by k. What a caller drops is not computed.
    fn derivatives(&self, a: T) -> [T; 3];
}

/// Both curves lie between 0 and `a`. Saying so makes them exact at the integers.
#[inline(always)]
pub(in crate::kernel) fn pinned<T: Real>(value: T, a: T) -> T {
    value.at_least(T::ZERO).at_most(a)
}

/// A series, continued to all `x`.
#[derive(Clone, Copy)]
pub(in crate::kernel) struct Periodic<S>(pub(in crate::kernel) S);

/// The nearest integer, the remainder and its size. An infinity counts as an integer.
#[inline(always)]
fn split<T: Real, S: Series<T>>(x: T) -> (T, T, T) {
    let n = x.nearest();
    let (r, a) = (x - n, (x - n).abs());
    (n, r, if S::TAKES_NAN { a } else { a.at_least(T::ZERO) })
}

impl<T: Real, S: Series<T>> Formula<T> for Periodic<S> {
    #[inline(always)]
    fn value(&self, x: T) -> T {
        let (n, r, a) = split::<T, S>(x);
        n + self.0.value(a).flipped_by(r)
    }

    #[inline(always)]
    fn with_slope(&self, x: T) -> [T; 2] {
        let (n, r, a) = split::<T, S>(x);
        let [value, slope, _] = self.0.derivatives(a);
        [n + value.flipped_by(r), if x.is_nan() { x } else { slope }]
    }
}

/// Hard rounding, with a constant in place of its slope.
#[derive(Clone, Copy)]
pub(in crate::kernel) struct Step<T>(pub(in crate::kernel) T);

/// Adding zero turns -0 into the 0 that an integer code stands for.
#[inline(always)]
fn code<T: Real>(x: T) -> T {
    x.nearest() + T::ZERO
}

impl<T: Real> Formula<T> for Step<T> {
    #[inline(always)]
    fn value(&self, x: T) -> T {
        code(x)
    }

    #[inline(always)]
    fn with_slope(&self, x: T) -> [T; 2] {
        [code(x), self.0]
    }
}

impl<S> Periodic<S> {
    /// The derivative by k.
    #[inline(always)]
    pub(in crate::kernel) fn by_k<T: Real>(&self, x: T) -> T
    where
        S: Series<T>,
    {
        let (_, r, a) = split::<T, S>(x);
        let by_k = self.0.derivatives(a)[2].flipped_by(r);
        if x.is_nan() { x } else { by_k }
    }
}

/// What is done with a series once it is chosen. Each has a type of its own, so that its loops are
/// compiled for it.
pub(in crate::kernel) trait TakesSeries<T> {
    type Output;
    fn series<S: Series<T>>(self, series: Periodic<S>) -> Self::Output;
}

/// The same for a formula that need not have a derivative by k.
pub(in crate::kernel) trait TakesFormula<T>: TakesSeries<T> {
    fn formula<F: Formula<T>>(self, formula: F) -> Self::Output;
}
