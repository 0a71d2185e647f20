//! Chooses, once a call, the formula that evaluates a smooth rounding.
//!
//! docs/mathematics.md derives the formulas.

use super::Real;
use super::direct::{Normalized, Sigmoid};
use super::fitted;
use super::formula::{Exact, Passes, Periodic};
use super::fourier::Fourier;
use super::logistic::Logistic;
use super::window::Window;

/// Below this k the Fourier series converges faster than the direct one.
pub(crate) const CROSSOVER: f64 = 4.4;
/// Up to this rate the least slope is ten times the error that a fit may have.
const GENTLE: f64 = 23.0;

/// One of the two smooth roundings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Curve {
    /// Each integer weighted by a difference of two sigmoids. The steepest slope tends to `k / 4`.
    Sigmoid,
    /// The mean of the integers, weighted by sigmoid derivatives. The steepest slope tends to `k / 2`.
    Normalized,
}

impl Curve {
    /// The rate of the logistic that the curve tends to, over k.
    fn steepness(self) -> f64 {
        match self {
            Self::Sigmoid => 1.0,
            Self::Normalized => 2.0,
        }
    }
}

/// A curve at one sharpness.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Smooth {
    pub(crate) curve: Curve,
    pub(crate) k: f64,
    /// Sum over this many nearest integers instead of all.
    pub(crate) neighbours: Option<usize>,
}

impl Smooth {
    /// The cheapest formula whose values keep the tolerance of `T`.
    pub(super) fn for_values<T: Real>(self) -> Box<dyn Passes<T>> {
        let fitted = (!self.is_logistic::<T>()).then(|| fitted::plan(self));
        fitted.flatten().unwrap_or_else(|| self.series())
    }

    /// The same for slopes. Adam scales even the faintest gradient up to a whole step, so no slope
    /// may drown in the error of a fit, as those near an integer would on a steep curve.
    pub(super) fn for_slopes<T: Real>(self) -> Box<dyn Passes<T>> {
        match self.k * self.curve.steepness() <= GENTLE {
            true => self.for_values(),
            false => self.series(),
        }
    }

    /// Whether the boundaries beyond the nearest are lost in the precision of `T`.
    fn is_logistic<T: Real>(self) -> bool {
        4.0 * (-self.k / 2.0).exp() < T::NEGLIGIBLE
    }

    /// The shortest series that is exact to the precision of `T`.
    pub(super) fn series<T: Real>(self) -> Box<dyn Exact<T>> {
        let (curve, k) = (self.curve, self.k.min(T::SHARPEST));
        if let Some(neighbours) = self.neighbours {
            return Box::new(Periodic(Window {
                curve,
                k,
                neighbours,
            }));
        }
        let is_single = T::NEGLIGIBLE > 1e-10;
        if k < CROSSOVER {
            return match is_single {
                true => Box::new(Periodic(Fourier::<T, 4>::new(curve, k))),
                false => Box::new(Periodic(Fourier::<T, 9>::new(curve, k))),
            };
        }
        let enough = |terms: f64| 4.0 * (terms + 1.0) * (-k * (terms + 1.0)).exp() < T::NEGLIGIBLE;
        if self.is_logistic::<T>() {
            Box::new(Periodic(Logistic::new(k, curve.steepness())))
        } else if enough(1.0) {
            direct::<T, 1>(curve, k)
        } else if is_single || enough(4.0) {
            direct::<T, 4>(curve, k)
        } else {
            direct::<T, 9>(curve, k)
        }
    }
}

fn direct<T: Real, const N: usize>(curve: Curve, k: f64) -> Box<dyn Exact<T>> {
    match curve {
        Curve::Sigmoid => Box::new(Periodic(Sigmoid::<T, N>::new(k))),
        Curve::Normalized => Box::new(Periodic(Normalized::<T, N>::new(k))),
    }
}
