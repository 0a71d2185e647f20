//! The curves at moderate k, as rational functions of one exponential.
//!
//! With `d = 1/2 - a` the distance to the boundary, the exponential is `e = exp(-k d)`: it cannot
//! overflow, and `d` is exact where the curve is steep. The two nearest integers are summed
//! exactly. All the others form geometric series in `q = exp(-k)`, which fold into polynomials
//! of `N` terms.

use std::f64::consts::LOG2_E;

use super::formula::{Series, pinned};
use crate::kernel::simd::lanes::{Real, polynomial};

/// A polynomial whose coefficients depend on k.
#[derive(Clone, Copy)]
struct Tail<T, const N: usize> {
    value: [T; N],
    /// `z` times the derivative by `z`.
    by_log: [T; N],
    by_k: [T; N],
}

impl<T: Real, const N: usize> Tail<T, N> {
    /// Term `m = 1..=N` is `(-1)^(m-1) weight(m) q^m / (1 - q^m)^power z^(m-1)`.
    fn new(k: f64, power: i32, weight: fn(f64) -> f64) -> Self {
        let terms: [[f64; 3]; N] = std::array::from_fn(|i| {
            let m = i as f64 + 1.0;
            let q = (-k * m).exp();
            let c = (-1f64).powi(i as i32) * weight(m) * q / (1.0 - q).powi(power);
            [
                c,
                c * (m - 1.0),
                -m * c * (1.0 + f64::from(power) * q / (1.0 - q)),
            ]
        });
        let column = |c: usize| terms.map(|term| T::of(term[c]));
        Self {
            value: column(0),
            by_log: column(1),
            by_k: column(2),
        }
    }

    #[inline(always)]
    fn at(&self, z: T) -> [T; 3] {
        [
            polynomial(&self.value, z),
            polynomial(&self.by_log, z),
            polynomial(&self.by_k, z),
        ]
    }
}

#[inline(always)]
fn decay<T: Real>(a: T, log2_k: T) -> T {
    ((a - T::HALF) * log2_k).pow2()
}

/// `f = g(e) - g(q / e)` with `g(z) = z / (1 + z) + z tail(z)`.
#[derive(Clone, Copy)]
pub(super) struct Sigmoid<T, const N: usize> {
    k: T,
    log2_k: T,
    q: T,
    tail: Tail<T, N>,
}

impl<T: Real, const N: usize> Sigmoid<T, N> {
    pub(super) fn new(k: f64) -> Self {
        Self {
            k: T::of(k),
            log2_k: T::of(k * LOG2_E),
            q: T::of((-k).exp()),
            tail: Tail::new(k, 1, |_| 1.0),
        }
    }

    /// `z g'(z)`, and the derivative of `g` by k at fixed `z`.
    #[inline(always)]
    fn side(&self, z: T) -> [T; 2] {
        let density = z / ((T::ONE + z) * (T::ONE + z));
        let [tail, by_log, by_k] = self.tail.at(z);
        [z.fma(tail + by_log, density), z * by_k]
    }
}

impl<T: Real, const N: usize> Series<T> for Sigmoid<T, N> {
    #[inline(always)]
    fn value(&self, a: T) -> T {
        let e = decay(a, self.log2_k);
        let far = self.q / e;
        let main = (e - far) / ((T::ONE + self.q) + (e + far));
        let tail = &self.tail.value;
        let value = (-far).fma(polynomial(tail, far), e.fma(polynomial(tail, e), main));
        pinned(value, a)
    }

    #[inline(always)]
    fn derivatives(&self, a: T) -> [T; 3] {
        let e = decay(a, self.log2_k);
        let ([near, near_k], [far, far_k]) = (self.side(e), self.side(self.q / e));
        let by_k = (a - T::HALF) * near + (a + T::HALF) * far + (near_k - far_k);
        [self.value(a), self.k * (near + far), by_k]
    }
}

/// The weights of the integers, divided by `p = exp(-k a)`, sum to `h(p)` for those at or below 0
/// and to `e² h(q / p)` for those above, with `h(z) = 1 / (1 + z)² + mass(z)`. `moment` is `mass`
/// with each integer counted by its distance from the nearest one on its side.
#[derive(Clone, Copy)]
pub(super) struct Normalized<T, const N: usize> {
    k: T,
    log2_k: T,
    root_q: T,
    mass: Tail<T, N>,
    moment: Tail<T, N>,
}

impl<T: Real, const N: usize> Normalized<T, N> {
    pub(super) fn new(k: f64) -> Self {
        Self {
            k: T::of(k),
            log2_k: T::of(k * LOG2_E),
            root_q: T::of((-k / 2.0).exp()),
            mass: Tail::new(k, 1, |m| m),
            moment: Tail::new(k, 2, |m| m),
        }
    }

    /// `h` and `moment`, each with `z` times its derivative by `z`, and its derivative by k.
    #[inline(always)]
    fn side(&self, z: T) -> [[T; 3]; 2] {
        let inverse = T::ONE / (T::ONE + z);
        let weight = inverse * inverse;
        let [mass, by_log, by_k] = self.mass.at(z);
        let h = [
            weight + mass,
            (T::of(-2.0) * z * inverse).fma(weight, by_log),
            by_k,
        ];
        [h, self.moment.at(z)]
    }
}

impl<T: Real, const N: usize> Series<T> for Normalized<T, N> {
    #[inline(always)]
    fn value(&self, a: T) -> T {
        let e = decay(a, self.log2_k);
        let (p, p_above) = (self.root_q / e, self.root_q * e);
        // Both sums are multiplied by (1 + p)² (1 + q / p)², which leaves one division.
        let (root_below, root_above) = (T::ONE + p_above, e + self.root_q);
        let (below, above) = (root_below * root_below, root_above * root_above);
        let (common_below, common_above) = (below * ((T::ONE + p) * (T::ONE + p)), below * above);
        let (mass, moment) = (&self.mass.value, &self.moment.value);
        let above = polynomial(mass, p_above).fma(common_above, above);
        let total = polynomial(mass, p).fma(common_below, below) + above;
        let first_moment = polynomial(moment, p_above).fma(common_above, above);
        pinned(
            (-polynomial(moment, p)).fma(common_below, first_moment) / total,
            a,
        )
    }

    #[inline(always)]
    fn derivatives(&self, a: T) -> [T; 3] {
        let e = decay(a, self.log2_k);
        let ([h0, m0], [h1, m1]) = (self.side(self.root_q / e), self.side(self.root_q * e));
        let ratio = e * e;
        let inverse = T::ONE / ratio.fma(h1[0], h0[0]);
        let f = ratio.fma(h1[0] + m1[0], -m0[0]) * inverse;
        // The quotient rule: how f answers a change in what lies below, and in what lies above.
        let below = |i: usize| -f.fma(h0[i], m0[i]) * inverse;
        let above = |i: usize| (T::ONE - f).fma(h1[i], m1[i]) * (ratio * inverse);
        let by_ratio = above(0) + above(0);
        let by_k = (a - T::HALF) * by_ratio + (a - T::ONE) * above(1) - a * below(1);
        [
            f,
            self.k * (by_ratio + above(1) - below(1)),
            by_k + (above(2) + below(2)),
        ]
    }
}
