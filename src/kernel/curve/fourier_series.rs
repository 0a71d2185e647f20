//! The curves at small k: `f(a) = a + Σ sine[j] sin(2πja) / (1 + Σ cosine[j] cos(2πja))`.

use std::f64::consts::{PI, TAU};

use super::definition::Curve;
use super::formula::{Series, pinned};
use crate::kernel::simd::lanes::{Real, polynomial};

/// The coefficients of one harmonic, and their derivatives by k.
#[derive(Clone, Copy, Default)]
pub(crate) struct Harmonic {
    pub(crate) sine: f64,
    pub(crate) cosine: f64,
    pub(crate) sine_by_k: f64,
    pub(crate) cosine_by_k: f64,
}

impl Harmonic {
    /// Harmonic `j >= 1`.
    pub(crate) fn new(curve: Curve, k: f64, j: usize) -> Self {
        let t = 2.0 * PI * PI * j as f64 / k;
        // Beyond this a term is below 1e-20, and would only bring denormals.
        if t > 55.0 {
            return Self::default();
        }
        let (sinh, coth) = (t.sinh(), 1.0 / t.tanh());
        // φ = t / sinh t, and its first two derivatives.
        let phi = t / sinh;
        let phi1 = (1.0 - t * coth) / sinh;
        let phi2 = (t * (2.0 * coth * coth - 1.0) - 2.0 * coth) / sinh;
        let t_by_k = -t / k;
        match curve {
            Curve::Sigmoid => {
                let factor = (-1f64).powi(j as i32) / (PI * j as f64);
                Self {
                    sine: factor * phi,
                    sine_by_k: factor * phi1 * t_by_k,
                    ..Self::default()
                }
            }
            Curve::Normalized => Self {
                sine: TAU / k * phi1,
                cosine: 2.0 * phi,
                sine_by_k: TAU / k * (phi2 * t_by_k - phi1 / k),
                cosine_by_k: 2.0 * phi1 * t_by_k,
            },
        }
    }
}

/// The Taylor coefficients of `sin(π y) / y` in `y²`.
const SINE: [f64; 11] = {
    let mut terms = [PI; 11];
    let mut i = 1;
    while i < terms.len() {
        terms[i] = -terms[i - 1] * PI * PI / (2 * i * (2 * i + 1)) as f64;
        i += 1;
    }
    terms
};

/// `sin(π y)` for `|y| <= 1/2`.
#[inline(always)]
fn sin_pi<T: Real>(y: T) -> T {
    let terms: [T; 11] = std::array::from_fn(|i| T::of(SINE[i]));
    y * polynomial(&terms[..T::TAYLOR_TERMS], y * y)
}

/// The first `J` harmonics. Each array holds the coefficients, those of the derivative by `a`,
/// and those of the derivative by k.
#[derive(Clone, Copy)]
pub(super) struct Fourier<T, const J: usize> {
    numerator: [[T; J]; 3],
    denominator: [[T; J]; 3],
}

impl<T: Real, const J: usize> Fourier<T, J> {
    pub(super) fn new(curve: Curve, k: f64) -> Self {
        let harmonics: [Harmonic; J] = std::array::from_fn(|i| Harmonic::new(curve, k, i + 1));
        let row = |pick: fn(Harmonic, f64) -> f64| {
            std::array::from_fn(|i| T::of(pick(harmonics[i], TAU * (i + 1) as f64)))
        };
        Self {
            numerator: [
                row(|h, _| h.sine),
                row(|h, w| w * h.sine),
                row(|h, _| h.sine_by_k),
            ],
            denominator: [
                row(|h, _| h.cosine),
                row(|h, w| -w * h.cosine),
                row(|h, _| h.cosine_by_k),
            ],
        }
    }
}

/// An angle `2πa`, for sums over its multiples by Clenshaw's recurrence.
struct Angle<T> {
    sin: T,
    cos: T,
}

impl<T: Real> Angle<T> {
    #[inline(always)]
    fn new(a: T) -> Self {
        Self {
            sin: sin_pi((a + a).at_most(T::ONE - (a + a))),
            cos: sin_pi(a.fma(T::of(-2.0), T::HALF)),
        }
    }

    #[inline(always)]
    fn recur<const J: usize>(&self, c: &[T; J]) -> (T, T) {
        let (mut first, mut second) = (c[J - 1], T::ZERO);
        for &c in c[..J - 1].iter().rev() {
            (first, second) = ((self.cos + self.cos).fma(first, c - second), first);
        }
        (first, second)
    }

    #[inline(always)]
    fn sines<const J: usize>(&self, c: &[T; J]) -> T {
        self.recur(c).0 * self.sin
    }

    #[inline(always)]
    fn cosines<const J: usize>(&self, c: &[T; J]) -> T {
        let (first, second) = self.recur(c);
        first.fma(self.cos, -second)
    }
}

impl<T: Real, const J: usize> Series<T> for Fourier<T, J> {
    #[inline(always)]
    fn value(&self, a: T) -> T {
        let angle = Angle::new(a);
        let ripple =
            angle.sines(&self.numerator[0]) / (T::ONE + angle.cosines(&self.denominator[0]));
        pinned(a + ripple, a)
    }

    #[inline(always)]
    fn derivatives(&self, a: T) -> [T; 3] {
        let (angle, top, bottom) = (Angle::new(a), &self.numerator, &self.denominator);
        let inverse = T::ONE / (T::ONE + angle.cosines(&bottom[0]));
        let ripple = angle.sines(&top[0]) * inverse;
        [
            a + ripple,
            (angle.cosines(&top[1]) - ripple * angle.sines(&bottom[1])).fma(inverse, T::ONE),
            (angle.sines(&top[2]) - ripple * angle.cosines(&bottom[2])) * inverse,
        ]
    }
}
