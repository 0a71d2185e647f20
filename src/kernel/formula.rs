//! What stands in for rounding, as a function of one element and as passes over a tile.

use super::Real;
use super::grid::{Clamp, Grids};
use super::runs::Runs;
use super::sink::Sink;

/// A rounding of any `x`. NaN gives NaN, and an infinity itself.
pub(super) trait Formula<T>: Copy + Send + Sync + 'static {
    fn value(&self, x: T) -> T;
    /// The value and the slope, which share most of their work.
    fn with_slope(&self, x: T) -> [T; 2];
}

/// A curve on `[0, 1/2]`. Oddness and `f(x + 1) = f(x) + 1` give the rest.
pub(super) trait Series<T>: Copy + Send + Sync + 'static {
    /// Whether an `a` of NaN, which an infinite `x` leaves, acts as 0 without further care.
    const TAKES_NAN: bool = false;

    fn value(&self, a: T) -> T;
    /// The value and its derivatives by `a` and by k. What a caller drops is not computed.
    fn derivatives(&self, a: T) -> [T; 3];
}

/// Both curves lie between 0 and `a`. Saying so makes them exact at the integers.
#[inline(always)]
pub(super) fn pinned<T: Real>(value: T, a: T) -> T {
    value.at_least(T::ZERO).at_most(a)
}

/// A series, continued to all `x`.
#[derive(Clone, Copy)]
pub(super) struct Periodic<S>(pub(super) S);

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
pub(super) struct Step<T>(pub(super) T);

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

/// How the gradient of a scale is made up.
#[derive(Clone, Copy)]
pub(super) struct ScaleTerm<T> {
    /// Whether the forward pass rounded hard, whatever the formula.
    pub(super) hard: bool,
    /// 1 if the scale also moves the positions, else 0.
    pub(super) moving: T,
}

impl<T: Real> ScaleTerm<T> {
    /// The slope at `x` times `passed`, and the element's term of the scale's gradient.
    #[inline(always)]
    fn of(self, formula: impl Formula<T>, [x, passed, grad, zero]: [T; 4]) -> [T; 2] {
        let [value, slope] = formula.with_slope(x);
        let (value, by_x) = (if self.hard { x.nearest() } else { value }, slope * passed);
        [
            by_x,
            grad.fma(value - zero, self.moving * by_x * (zero - x)),
        ]
    }
}

/// What puts a stretch of elements on their grid.
pub(super) type Placing<'a, T> = (Runs, Grids<'a, T>, Clamp<T>);

/// A formula, run on tiles. Each method appends one column to `out`.
pub(super) trait Passes<T>: Send + Sync {
    fn values<'a>(&self, x: &[T], out: &mut Sink<'a, T>) -> &'a [T];
    /// From `[x, grad]`, the slope times `grad`.
    fn slopes<'a>(&self, inputs: [&[T]; 2], out: &mut Sink<'a, T>) -> &'a [T];
    /// From `[x, scale, zero]`, the value less `zero`, times `scale`.
    fn scaled(&self, inputs: [&[T]; 3], out: &mut Sink<T>);
    /// From `[x, passed, grad, zero]`, the slope times `passed`. Also appends each element's term
    /// of the scale's gradient to `scratch`, and returns both.
    fn scaled_slopes<'a: 'b, 'b>(
        &self,
        inputs: [&[T]; 4],
        term: ScaleTerm<T>,
        out: &mut Sink<'a, T>,
        scratch: &mut Sink<'b, T>,
    ) -> [&'b [T]; 2];
    /// [`scaled`](Self::scaled), placing `x` on the grid in the same loop.
    fn placed(&self, x: &[T], placing: Placing<T>, out: &mut Sink<T>);
    /// [`scaled_slopes`](Self::scaled_slopes) from `[x, grad]`, likewise.
    fn placed_slopes<'a: 'b, 'b>(
        &self,
        inputs: [&[T]; 2],
        placing: Placing<T>,
        term: ScaleTerm<T>,
        out: &mut Sink<'a, T>,
        scratch: &mut Sink<'b, T>,
    ) -> [&'b [T]; 2];
}

impl<T: Real, F: Formula<T>> Passes<T> for F {
    fn values<'a>(&self, x: &[T], out: &mut Sink<'a, T>) -> &'a [T] {
        let formula = *self;
        out.map(
            [x],
            #[inline(always)]
            move |[x]| [formula.value(x)],
        )[0]
    }

    fn slopes<'a>(&self, inputs: [&[T]; 2], out: &mut Sink<'a, T>) -> &'a [T] {
        let formula = *self;
        out.map(
            inputs,
            #[inline(always)]
            move |[x, grad]| [formula.with_slope(x)[1] * grad],
        )[0]
    }

    fn scaled(&self, inputs: [&[T]; 3], out: &mut Sink<T>) {
        let formula = *self;
        out.map(
            inputs,
            #[inline(always)]
            move |[x, scale, zero]| [(formula.value(x) - zero) * scale],
        );
    }

    fn scaled_slopes<'a: 'b, 'b>(
        &self,
        inputs: [&[T]; 4],
        term: ScaleTerm<T>,
        out: &mut Sink<'a, T>,
        scratch: &mut Sink<'b, T>,
    ) -> [&'b [T]; 2] {
        let formula = *self;
        out.fork(
            scratch,
            inputs,
            #[inline(always)]
            move |row| term.of(formula, row),
        )
    }

    fn placed(&self, x: &[T], (runs, grids, clamp): Placing<T>, out: &mut Sink<T>) {
        let formula = *self;
        out.map_runs(
            [x],
            runs,
            #[inline(always)]
            move |index| grids.entry(index),
            #[inline(always)]
            move |entry, [x]| [(formula.value(clamp.place(entry, x)) - entry.zero) * entry.scale],
        );
    }

    fn placed_slopes<'a: 'b, 'b>(
        &self,
        inputs: [&[T]; 2],
        (runs, grids, clamp): Placing<T>,
        term: ScaleTerm<T>,
        out: &mut Sink<'a, T>,
        scratch: &mut Sink<'b, T>,
    ) -> [&'b [T]; 2] {
        let formula = *self;
        out.fork_runs(
            scratch,
            inputs,
            runs,
            #[inline(always)]
            move |index| grids.entry(index),
            #[inline(always)]
            move |entry, [x, grad]| {
                let [u, passed] = clamp.pass(entry, [x, grad]);
                term.of(formula, [u, passed, grad, entry.zero])
            },
        )
    }
}

/// A series, which has a derivative by k besides.
pub(super) trait Exact<T>: Passes<T> {
    fn by_k<'a>(&self, x: &[T], out: &mut Sink<'a, T>) -> &'a [T];
}

impl<T: Real, S: Series<T>> Exact<T> for Periodic<S> {
    fn by_k<'a>(&self, x: &[T], out: &mut Sink<'a, T>) -> &'a [T] {
        let series = self.0;
        out.map(
            [x],
            #[inline(always)]
            move |[x]| {
                let (_, r, a) = split::<T, S>(x);
                let by_k = series.derivatives(a)[2].flipped_by(r);
                [if x.is_nan() { x } else { by_k }]
            },
        )[0]
    }
}
