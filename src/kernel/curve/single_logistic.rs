//! Either curve once k is so large that only the nearest boundary matters.

use std::f64::consts::LOG2_E;

use super::formula::Series;
use crate::kernel::simd::lanes::Real;

/// `σ(-rate (1/2 - a))`, where the rate is k times the curve's steepness.
#[derive(Clone, Copy)]
pub(super) struct Logistic<T> {
    steepness: T,
    rate: T,
    /// The exponent of 2, as a line in `a`.
    line: [T; 2],
    /// The lowest exponent: that of the integer, unless it would underflow.
    floor: T,
    /// The top of the quotient there. Taking it off makes the value 0 at the integer.
    least: T,
}

impl<T: Real> Logistic<T> {
    pub(super) fn new(k: f64, steepness: f64) -> Self {
        let slope = T::of(steepness * k * LOG2_E);
        let start = -T::HALF * slope;
        let floor = start.at_least(T::of(-T::UNDERFLOW * LOG2_E));
        Self {
            steepness: T::of(steepness),
            rate: T::of(steepness * k),
            line: [slope, start],
            floor,
            least: floor.pow2_quotient()[0],
        }
    }

    #[inline(always)]
    fn power(&self, a: T) -> T {
        a.fma(self.line[0], self.line[1]).at_least(self.floor)
    }
}

impl<T: Real> Series<T> for Logistic<T> {
    const TAKES_NAN: bool = true;

    #[inline(always)]
    fn value(&self, a: T) -> T {
        let [top, bottom] = self.power(a).pow2_quotient();
        (top - self.least) / (top + bottom)
    }

    #[inline(always)]
    fn derivatives(&self, a: T) -> [T; 3] {
        let power = self.power(a);
        let [top, bottom] = power.pow2_quotient();
        let is_normal = power > T::of(-T::UNDERFLOW * LOG2_E);
        let value = (if is_normal { top } else { T::ZERO }) / (top + bottom);
        let density = (-value).fma(value, value);
        [
            value,
            self.rate * density,
            (a.at_least(T::ZERO) - T::HALF) * self.steepness * density,
        ]
    }
}
