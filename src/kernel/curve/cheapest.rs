//! Chooses between the fitted ratio and the exact series.

use super::definition::Smooth;
use super::fitted_ratio::Fit;
use super::formula::TakesFormula;
use crate::kernel::simd::lanes::Real;

/// Up to this rate the least slope is ten times the error that a fit may have.
const GENTLE: f64 = 23.0;

impl Smooth {
    /// Gives `user` the cheapest formula whose values keep the tolerance of `T`.
    pub(in crate::kernel) fn for_values<T: Real, U: TakesFormula<T>>(self, user: U) -> U::Output {
        match (!self.is_logistic::<T>())
            .then(|| Fit::find::<T>(self))
            .flatten()
        {
            Some(fit) => fit.give(user),
            None => self.series(user),
        }
    }

    /// A fit that serves for slopes, if there is one. Adam scales even the faintest gradient up to
    /// a whole step, so no slope may drown in the error of a fit, as those near an integer would on
    /// a steep curve.
    pub(in crate::kernel) fn fitted_slopes<T: Real, U: TakesFormula<T>>(
        self,
        user: U,
    ) -> Option<U::Output> {
        let gentle = self.k * self.curve.steepness() <= GENTLE;
        let fit = gentle.then(|| Fit::find::<T>(self))??;
        Some(fit.give(user))
    }
}
