//! A rounding formula as passes over a tile.

use super::grid::{Clamp, Grids};
use crate::kernel::curve::definition::Smooth;
use crate::kernel::curve::formula::{Formula, Periodic, Series, Step, TakesFormula, TakesSeries};
use crate::kernel::simd::lanes::Real;
use crate::kernel::simd::run_boundaries::Runs;
use crate::kernel::simd::tiles::Sink;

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
        let series = *self;
        out.map(
            [x],
            #[inline(always)]
            move |[x]| [series.by_k(x)],
        )[0]
    }
}

/// Makes [`Passes`] of the formula that is chosen.
pub(super) struct AsPasses;

impl<T: Real> TakesSeries<T> for AsPasses {
    type Output = Box<dyn Passes<T>>;

    fn series<S: Series<T>>(self, series: Periodic<S>) -> Self::Output {
        Box::new(series)
    }
}

impl<T: Real> TakesFormula<T> for AsPasses {
    fn formula<F: Formula<T>>(self, formula: F) -> Self::Output {
        Box::new(formula)
    }
}

/// Makes [`Exact`] passes of the series that is chosen.
struct AsExact;

impl<T: Real> TakesSeries<T> for AsExact {
    type Output = Box<dyn Exact<T>>;

    fn series<S: Series<T>>(self, series: Periodic<S>) -> Self::Output {
        Box::new(series)
    }
}

/// What a backward pass evaluates.
pub(super) enum Derivatives<T> {
    /// One series gives the slopes and the derivatives by k.
    Series(Box<dyn Exact<T>>),
    /// Something cheaper gives the slopes. The series is built only if k wants its gradient.
    Shortcut(Box<dyn Passes<T>>, Option<Box<dyn Exact<T>>>),
}

impl<T: Real> Derivatives<T> {
    pub(super) fn of(smooth: Smooth, wants_k: bool) -> Self {
        let series = || smooth.series::<T, _>(AsExact);
        match smooth.fitted_slopes::<T, _>(AsPasses) {
            Some(fit) => Self::Shortcut(fit, wants_k.then(series)),
            None => Self::Series(series()),
        }
    }

    /// A slope of 1.
    pub(super) fn straight() -> Self {
        Self::Shortcut(Box::new(Step(T::ONE)), None)
    }

    /// The passes for the slopes, and those for k if it wants them and has any.
    pub(super) fn passes(&self, wants_k: bool) -> (&dyn Passes<T>, Option<&dyn Exact<T>>) {
        match self {
            Self::Series(series) => (&**series, wants_k.then_some(&**series)),
            Self::Shortcut(slopes, series) => (&**slopes, series.as_deref()),
        }
    }
}
