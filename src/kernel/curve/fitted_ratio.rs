//! A shortcut for `f32` at moderate k: one rational function, fitted to the exact series.
//!
//! With `t = r² - 1/4`, it is `f(x) = x + r t P(t) / Q(t)`. That is odd, and exact at integers and
//! boundaries, by its form, and it needs no exponential. A fit is used only after it has been
//! checked against the series, which otherwise serves as it is.

use std::cell::Cell;
use std::f64::consts::PI;

use super::definition::{Curve, Smooth};
use super::formula::{Formula, Periodic, Series, TakesFormula, TakesSeries};
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::{Real, dot, polynomial};

/// The highest degree of Q. That of P is one less.
const DEGREE: usize = 6;
const NODES: usize = 40;
/// A fifth of the tolerances of the value, and of the slope over `max(1, k)`. The rest is left to
/// rounding, and to the space between the nodes.
const ALLOWED: [f64; 2] = [2e-7, 2e-6];

/// The coefficients of P, and those of Q after its constant 1.
type Coefficients = [[f32; DEGREE]; 2];

#[derive(Clone, Copy)]
struct Ratio<T, const N: usize> {
    p: [T; N],
    /// After the constant 1.
    q: [T; N],
}

/// `c[0] + c[1] x + ...` and its derivative.
#[inline(always)]
fn with_derivative<T: Real>(c: &[T], x: T) -> (T, T) {
    let (mut value, mut slope) = (c[c.len() - 1].fma(x, c[c.len() - 2]), c[c.len() - 1]);
    for &term in c[..c.len() - 2].iter().rev() {
        (value, slope) = (value.fma(x, term), slope.fma(x, value));
    }
    (value, slope)
}

impl<T: Real, const N: usize> Ratio<T, N> {
    fn new(coefficients: Coefficients) -> Self {
        let [p, q] = coefficients.map(|c| std::array::from_fn(|i| T::of(c[i].into())));
        Self { p, q }
    }

    /// `r` and `t`. An infinity counts as a boundary, where the value is `x` itself.
    #[inline(always)]
    fn place(x: T) -> (T, T) {
        let r = (x - x.nearest()).at_least(-T::HALF);
        (r, r.fma(r, T::of(-0.25)))
    }
}

impl<T: Real, const N: usize> Formula<T> for Ratio<T, N> {
    #[inline(always)]
    fn value(&self, x: T) -> T {
        let (r, t) = Self::place(x);
        let q = polynomial(&self.q, t).fma(t, T::ONE);
        (r * t).fma(polynomial(&self.p, t) / q, x)
    }

    #[inline(always)]
    fn with_slope(&self, x: T) -> [T; 2] {
        let r = x - x.nearest();
        let square = (r * r).at_least(T::ZERO);
        let t = square - T::of(0.25);
        let ((p, p_by_t), (rest, rest_by_t)) =
            (with_derivative(&self.p, t), with_derivative(&self.q, t));
        let inverse = T::ONE / rest.fma(t, T::ONE);
        let bend = t * p * inverse;
        let by_t = (-bend).fma(rest_by_t.fma(t, rest), p_by_t.fma(t, p)) * inverse;
        let slope = (square + square).fma(by_t, bend + T::ONE).at_least(T::ZERO);
        [r.fma(bend, x), if x.is_nan() { x } else { slope }]
    }
}

/// The `x` that makes `Σ x[j] columns[j]` nearest to the last column, by Gram-Schmidt. A column
/// that the earlier ones nearly span is left out.
fn least_squares(mut columns: Vec<[f64; NODES]>) -> Vec<f64> {
    let count = columns.len() - 1;
    let mut shares = [[0.0; 2 * DEGREE + 1]; 2 * DEGREE];
    for i in 0..count {
        let (pivot, energy) = (columns[i], dot(&columns[i], &columns[i]));
        for j in (i + 1..=count).filter(|_| energy > 1e-28) {
            shares[i][j] = dot(&pivot, &columns[j]) / energy;
            columns[j]
                .iter_mut()
                .zip(pivot)
                .for_each(|(x, pivot)| *x -= shares[i][j] * pivot);
        }
    }
    let mut x = vec![0.0; count];
    for i in (0..count).rev() {
        x[i] = shares[i][count] - (i + 1..count).map(|j| shares[i][j] * x[j]).sum::<f64>();
    }
    x
}

/// The exact curve at points that crowd towards the boundary.
struct Samples<'a> {
    k: f64,
    a: &'a [f64],
    values: &'a [f64],
    slopes: &'a [f64],
}

impl Samples<'_> {
    fn t(&self, node: usize) -> f64 {
        self.a[node] * self.a[node] - 0.25
    }

    fn fit(&self, degree: usize) -> Coefficients {
        // `a t P = (f - a) Q` is linear in the coefficients. Dividing it by the last Q evens out the error.
        let mut x = vec![0.0; 2 * degree];
        for _ in 0..2 {
            let mut columns = vec![[0.0; NODES]; 2 * degree + 1];
            for (node, a) in self.a.iter().enumerate() {
                let (t, gap) = (self.t(node), self.values[node] - a);
                let mut power = polynomial(&x[degree..], t).mul_add(t, 1.0).recip();
                columns[2 * degree][node] = gap * power;
                for i in 0..degree {
                    power *= t;
                    columns[i][node] = a * power;
                    columns[degree + i][node] = -gap * power;
                }
            }
            x = least_squares(columns);
        }
        [&x[..degree], &x[degree..]]
            .map(|c| std::array::from_fn(|i| c.get(i).map_or(0.0, |&c| c as f32)))
    }

    fn agree_with(&self, coefficients: Coefficients) -> bool {
        let ratio = Ratio::<f64, DEGREE>::new(coefficients);
        (0..NODES).all(|node| {
            // Q must stay clear of zero, and its terms must not cancel, or rounding would grow.
            let q = |c: [f64; DEGREE], t: f64| polynomial(&c, t) * t + 1.0;
            let [value, slope] = ratio.with_slope(self.a[node]);
            q(ratio.q, self.t(node)) > 0.2 * q(ratio.q.map(f64::abs), -self.t(node))
                && (value - self.values[node]).abs() <= ALLOWED[0]
                && (slope - self.slopes[node]).abs() <= ALLOWED[1] * self.k.max(1.0)
        })
    }
}

/// Takes the values and the slopes of a series at the nodes.
struct AtNodes<'a>(&'a [f64; NODES]);

impl TakesSeries<f64> for AtNodes<'_> {
    type Output = [[f64; NODES]; 2];

    fn series<S: Series<f64>>(self, series: Periodic<S>) -> Self::Output {
        let [mut values, mut slopes] = [[0.0; NODES]; 2];
        Isa::best().run(
            #[inline(always)]
            || {
                for ((value, slope), &a) in values.iter_mut().zip(&mut slopes).zip(self.0) {
                    (*value, *slope) = (series.value(a), series.with_slope(a)[1]);
                }
            },
        );
        [values, slopes]
    }
}

/// The lowest degree that holds, and its coefficients.
#[derive(Clone, Copy)]
pub(super) struct Fit(usize, Coefficients);

impl Fit {
    fn new(smooth: Smooth) -> Option<Self> {
        let a: [f64; NODES] =
            std::array::from_fn(|i| 0.5 * (0.5 * PI * i as f64 / (NODES - 1) as f64).sin());
        let [values, slopes] = &smooth.series(AtNodes(&a));
        let samples = Samples {
            k: smooth.k,
            a: &a,
            values,
            slopes,
        };
        (3..=DEGREE)
            .map(|degree| Self(degree, samples.fit(degree)))
            .find(|fit| samples.agree_with(fit.1))
    }

    /// A fit, if one holds in `T`.
    pub(super) fn find<T: Real>(smooth: Smooth) -> Option<Self> {
        thread_local! {
            /// A fit takes microseconds, and all the layers of a step ask for the same one.
            static LAST: Cell<Option<(Curve, f64, Option<Fit>)>> = const { Cell::new(None) };
        }
        if size_of::<T>() != size_of::<f32>() || smooth.neighbours.is_some() {
            return None;
        }
        let known = LAST
            .get()
            .filter(|&(curve, k, _)| (curve, k) == (smooth.curve, smooth.k));
        let memo = known.unwrap_or_else(|| (smooth.curve, smooth.k, Self::new(smooth)));
        LAST.set(Some(memo));
        memo.2
    }

    pub(super) fn give<T: Real, U: TakesFormula<T>>(self, user: U) -> U::Output {
        match self {
            Self(3, c) => user.formula(Ratio::<T, 3>::new(c)),
            Self(4, c) => user.formula(Ratio::<T, 4>::new(c)),
            Self(5, c) => user.formula(Ratio::<T, 5>::new(c)),
            Self(_, c) => user.formula(Ratio::<T, DEGREE>::new(c)),
        }
    }
}
