//! Chooses, once a call, the shortest series that is exact at a sharpness.

use super::definition::{Curve, Smooth};
use super::exponential_series::{Normalized, Sigmoid};
use super::formula::{Periodic, TakesSeries};
use super::fourier_series::Fourier;
use super::nearest_integers::Window;
use super::single_logistic::Logistic;
use crate::kernel::simd::lanes::Real;

/// Below this k the Fourier series converges faster than the direct one.
pub(crate) const CROSSOVER: f64 = 4.4;

impl Smooth {
    /// Whether the boundaries beyond the nearest are lost in the precision of `T`.
    pub(crate) fn is_logistic<T: Real>(self) -> bool {
        4.0 * (-self.k / 2.0).exp() < T::NEGLIGIBLE
    }

    /// Gives `user` the shortest series that is exact to the precision of `T`.
    pub(in crate::kernel) fn series<T: Real, U: TakesSeries<T>>(self, user: U) -> U::Output {
        let (curve, k) = (self.curve, self.k.min(T::SHARPEST));
        if let Some(neighbours) = self.neighbours {
            return user.series(Periodic(Window {
                curve,
                k,
                neighbours,
            }));
        }
        let is_single = T::NEGLIGIBLE > 1e-10;
        if k < CROSSOVER {
            return match is_single {
                true => user.series(Periodic(Fourier::<T, 4>::new(curve, k))),
                false => user.series(Periodic(Fourier::<T, 9>::new(curve, k))),
            };
        }
        let enough = |terms: f64| 4.0 * (terms + 1.0) * (-k * (terms + 1.0)).exp() < T::NEGLIGIBLE;
        if self.is_logistic::<T>() {
            user.series(Periodic(Logistic::new(k, curve.steepness())))
        } else if enough(1.0) {
            exponential::<T, U, 1>(curve, k, user)
        } else if is_single || enough(4.0) {
            exponential::<T, U, 4>(curve, k, user)
        } else {
            exponential::<T, U, 9>(curve, k, user)
        }
    }
}

fn exponential<T: Real, U: TakesSeries<T>, const N: usize>(
    curve: Curve,
    k: f64,
    user: U,
) -> U::Output {
    match curve {
        Curve::Sigmoid => user.series(Periodic(Sigmoid::<T, N>::new(k))),
        Curve::Normalized => user.series(Periodic(Normalized::<T, N>::new(k))),
    }
}
