//! The paper's sigmoid sum on any rising table of levels `L`, with `u` counted in indices:
//!
//! ```text
//! f(u) = L₀ + Σ (Lₙ₊₁ - Lₙ) σ(k (u - n - 1/2))
//! ```
//!
//! It is summed outwards from the nearest level, so that no term cancels another, and only as far
//! as the terms count.

use std::f64::consts::LOG2_E;

use crate::kernel::simd::lanes::Real;

/// The most levels of a table. An index fits a byte.
pub(crate) const MOST_LEVELS: usize = 256;
/// The elements that are evaluated together.
pub(in crate::kernel) const STRETCH: usize = 256;

/// The values, the slopes and the derivatives by k of a stretch.
pub(in crate::kernel) type Sums<T> = [[T; STRETCH]; 3];

/// The pairs of boundaries, one on each side of the nearest level, beyond which the terms of
/// `count` levels are below `negligible`.
pub(crate) fn pairs(count: usize, k: f64, negligible: f64) -> usize {
    ((-negligible.ln() / k).ceil() as usize).clamp(1, count - 1)
}

pub(crate) struct Uneven<T> {
    levels: [T; MOST_LEVELS],
    /// `Lₙ₊₁ - Lₙ` at `MOST_LEVELS + n`, between zeros.
    gaps: [T; 3 * MOST_LEVELS],
    /// The highest index.
    pub(in crate::kernel) top: T,
    k: f64,
    pairs: usize,
}

impl<T: Real> Uneven<T> {
    /// For 2 to [`MOST_LEVELS`] rising levels, and a positive k.
    pub(crate) fn new(table: &[f64], k: f64) -> Self {
        let (mut levels, mut gaps) = ([T::ZERO; MOST_LEVELS], [T::ZERO; 3 * MOST_LEVELS]);
        for (n, &level) in table.iter().enumerate() {
            levels[n] = T::of(level);
            gaps[MOST_LEVELS + n] = T::of(table.get(n + 1).map_or(0.0, |next| next - level));
        }
        Self {
            levels,
            gaps,
            top: T::of((table.len() - 1) as f64),
            k: k.min(T::SHARPEST),
            pairs: pairs(table.len(), k, T::NEGLIGIBLE),
        }
    }

    #[inline(always)]
    pub(in crate::kernel) fn level(&self, index: u8) -> T {
        self.levels[usize::from(index)]
    }

    /// The gaps at the boundaries that lie `pair + 1/2` below and above a level.
    #[inline(always)]
    pub(in crate::kernel) fn gaps(&self, index: u8, pair: u8) -> [T; 2] {
        let (at, pair) = (MOST_LEVELS + usize::from(index), usize::from(pair));
        [self.gaps[at - 1 - pair], self.gaps[at + pair]]
    }

    /// `σ(k t)` and `σ'(k t)`. The second keeps its precision where it is faint.
    #[inline(always)]
    fn logistic(rate: T, t: T) -> [T; 2] {
        let (power, floor) = (-rate * t.abs(), T::of(-T::UNDERFLOW * LOG2_E));
        let [top, bottom] = power.at_least(floor).pow2_quotient();
        let tail = (if power > floor { top } else { T::ZERO }) / (top + bottom);
        let value = if t > T::ZERO { T::ONE - tail } else { tail };
        [value, (-tail).fma(tail, tail)]
    }

    /// The sums at `u = index + remainder`, where each index is that of the nearest level and each
    /// remainder finite. The two derivatives are computed only if `DERIVE`.
    #[inline(always)]
    pub(in crate::kernel) fn sum<const DERIVE: bool>(
        &self,
        indices: &[u8],
        remainders: &[T],
        [values, slopes, by_k]: &mut Sums<T>,
    ) {
        let len = indices.len().min(STRETCH);
        let (indices, remainders) = (&indices[..len], &remainders[..len]);
        let (k, rate) = (T::of(self.k), T::of(self.k * LOG2_E));
        for (value, &index) in values.iter_mut().zip(indices) {
            *value = self.level(index);
        }
        if DERIVE {
            (*slopes, *by_k) = ([T::ZERO; STRETCH], [T::ZERO; STRETCH]);
        }
        let [mut below, mut above] = [[T::ZERO; STRETCH]; 2];
        for pair in 0..self.pairs as u8 {
            // The look-ups have a loop of their own, so that the arithmetic vectorizes.
            for i in 0..len {
                [below[i], above[i]] = self.gaps(indices[i], pair);
            }
            let distance = T::of(pair.into()) + T::HALF;
            for i in 0..len {
                let (down, up) = (-remainders[i] - distance, remainders[i] - distance);
                let [fall, fall_density] = Self::logistic(rate, down);
                let [rise, rise_density] = Self::logistic(rate, up);
                values[i] += above[i].fma(rise, -below[i] * fall);
                if DERIVE {
                    let (lower, upper) = (below[i] * fall_density, above[i] * rise_density);
                    slopes[i] += k * (lower + upper);
                    by_k[i] += upper.fma(up, -lower * down);
                }
            }
        }
    }
}
