//! Chooses, once a call, the series that evaluates a smooth rounding, and runs it on a tile.
//!
//! docs/mathematics.md derives the formulas.

use super::Real;
use super::direct::{Logistic, Normalized, Sigmoid};
use super::fitted::Fitted;
use super::fourier::Fourier;
use super::sink::Sink;
use super::window::Window;

/// Below this k the Fourier series converges faster than the direct one.
pub(crate) const CROSSOVER: f64 = 4.4;

/// One of the two smooth roundings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Curve {
    /// Each integer weighted by a difference of two sigmoids. The steepest slope tends to `k / 4`.
    Sigmoid,
    /// The mean of the integers, weighted by sigmoid derivatives. The steepest slope tends to `k / 2`.
    Normalized,
}

/// A curve at one sharpness.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Smooth {
    pub(crate) curve: Curve,
    pub(crate) k: f64,
    /// Sum over this many nearest integers instead of all.
    pub(crate) neighbours: Option<usize>,
}

/// A formula for the curve on `[0, 1/2]`. Oddness and `f(x + 1) = f(x) + 1` give the rest.
pub(super) trait Series<T>: Copy + Send + Sync + 'static {
    /// The costly function of `a` that the other two share. It runs as a pass of its own.
    fn prepare(&self, a: T) -> T;
    fn value(&self, a: T, prepared: T) -> T;
    /// The derivatives by `a` and by k.
    fn derivatives(&self, a: T, prepared: T) -> [T; 2];
}

/// A series, run on tiles of whole inputs.
pub(super) trait Passes<T>: Send + Sync {
    fn prepare<'a>(&self, x: &[T], scratch: &mut Sink<'a, T>) -> &'a [T];
    fn values<'a>(&self, x: &[T], prepared: &[T], out: &mut Sink<'a, T>) -> &'a [T];
    /// The slope times `grad`.
    fn slopes<'a>(&self, x: &[T], prepared: &[T], grad: &[T], out: &mut Sink<'a, T>) -> &'a [T];
    /// The derivative by k, which may use more of `scratch` than it returns.
    fn by_k<'a>(&self, x: &[T], prepared: &[T], scratch: &mut Sink<'a, T>) -> &'a [T];
}

/// The nearest integer, the remainder and its size. An infinity counts as an integer.
#[inline(always)]
fn split<T: Real>(x: T) -> (T, T, T) {
    let n = x.nearest();
    let r = x - n;
    (n, r, r.abs().at_least(T::ZERO))
}

impl<T: Real, S: Series<T>> Passes<T> for S {
    fn prepare<'a>(&self, x: &[T], scratch: &mut Sink<'a, T>) -> &'a [T] {
        let series = *self;
        scratch.map(
            [x],
            #[inline(always)]
            move |[x]| [Series::prepare(&series, split(x).2)],
        )[0]
    }

    fn values<'a>(&self, x: &[T], prepared: &[T], out: &mut Sink<'a, T>) -> &'a [T] {
        let series = *self;
        out.map(
            [x, prepared],
            #[inline(always)]
            move |[x, prepared]| {
                let (n, r, a) = split(x);
                [n + series.value(a, prepared) * T::ONE.copysign(r)]
            },
        )[0]
    }

    fn slopes<'a>(&self, x: &[T], prepared: &[T], grad: &[T], out: &mut Sink<'a, T>) -> &'a [T] {
        let series = *self;
        out.map(
            [x, prepared, grad],
            #[inline(always)]
            move |[x, prepared, grad]| {
                let slope = series.derivatives(split(x).2, prepared)[0];
                [if x.is_nan() { x } else { slope * grad }]
            },
        )[0]
    }

    fn by_k<'a>(&self, x: &[T], prepared: &[T], out: &mut Sink<'a, T>) -> &'a [T] {
        let series = *self;
        out.map(
            [x, prepared],
            #[inline(always)]
            move |[x, prepared]| {
                let (_, r, a) = split(x);
                let by_k = series.derivatives(a, prepared)[1] * T::ONE.copysign(r);
                [if x.is_nan() { x } else { by_k }]
            },
        )[0]
    }
}

impl Smooth {
    /// The cheapest formula that keeps the tolerances of `T`.
    pub(super) fn plan<T: Real>(self) -> Box<dyn Passes<T>> {
        match Fitted::new(self) {
            Some(fitted) => Box::new(fitted),
            None => self.series(),
        }
    }

    /// The shortest series that is exact to the precision of `T`.
    pub(super) fn series<T: Real>(self) -> Box<dyn Passes<T>> {
        let (curve, k) = (self.curve, self.k.min(T::SHARPEST));
        if let Some(neighbours) = self.neighbours {
            return Box::new(Window {
                curve,
                k,
                neighbours,
            });
        }
        if k < CROSSOVER {
            return match T::NEGLIGIBLE > 1e-10 {
                true => Box::new(Fourier::<T, 4>::new(curve, k)),
                false => Box::new(Fourier::<T, 9>::new(curve, k)),
            };
        }
        let steepness = if curve == Curve::Sigmoid { 1.0 } else { 2.0 };
        if steepness * k / 2.0 > T::UNDERFLOW {
            return Box::new(Logistic::new(k, steepness));
        }
        let enough = |terms: f64| 4.0 * (terms + 1.0) * (-k * (terms + 1.0)).exp() < T::NEGLIGIBLE;
        if enough(0.0) {
            direct::<T, 0>(curve, k)
        } else if enough(1.0) {
            direct::<T, 1>(curve, k)
        } else if enough(4.0) {
            direct::<T, 4>(curve, k)
        } else {
            direct::<T, 9>(curve, k)
        }
    }
}

fn direct<T: Real, const N: usize>(curve: Curve, k: f64) -> Box<dyn Passes<T>> {
    match curve {
        Curve::Sigmoid => Box::new(Sigmoid::<T, N>::new(k)),
        Curve::Normalized => Box::new(Normalized::<T, N>::new(k)),
    }
}
