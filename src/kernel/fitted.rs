//! A shortcut for `f32` at moderate k: one rational function, fitted to the exact series.
//!
//! With `t = 1/4 - r²`, it is `f(x) = x - r t P(t) / Q(t)`. That is odd, and exact at integers and
//! boundaries, by its form; it needs no exponential and one pass. A fit is used only after it has
//! been checked against the series, which otherwise serves as it is.

use std::cell::Cell;
use std::f64::consts::PI;

use super::curve::{Curve, Passes, Smooth};
use super::real::polynomial;
use super::sink::{Scratch, Sink};
use super::{Isa, Real};

/// No fit of this degree holds beyond this k.
const REACH: f64 = 24.0;
/// The coefficients of P, and those of Q after its leading 1.
const TERMS: usize = 4;
const NODES: usize = 40;
/// A fifth of the tolerances of the value, and of the slope over `max(1, k)`. The rest is left to
/// rounding, and to the space between the nodes.
const ALLOWED: [f64; 2] = [2e-7, 2e-6];

#[derive(Clone, Copy)]
struct Ratio<T> {
    p: [T; TERMS],
    q: [T; TERMS + 1],
}

/// A polynomial and its derivative.
#[inline(always)]
fn with_derivative<T: Real>(c: &[T], x: T) -> (T, T) {
    let (mut value, mut slope) = (c[c.len() - 1].fma(x, c[c.len() - 2]), c[c.len() - 1]);
    for &term in c[..c.len() - 2].iter().rev() {
        (value, slope) = (value.fma(x, term), slope.fma(x, value));
    }
    (value, slope)
}

impl<T: Real> Ratio<T> {
    /// `r` and `t`. An infinity counts as a boundary, where the value is `x` itself.
    #[inline(always)]
    fn place(x: T) -> (T, T) {
        let r = (x - x.nearest()).at_least(-T::HALF);
        (r, (-r).fma(r, T::of(0.25)))
    }

    #[inline(always)]
    fn value(&self, x: T) -> T {
        let (r, t) = Self::place(x);
        (-r * t).fma(polynomial(&self.p, t) / polynomial(&self.q, t), x)
    }

    #[inline(always)]
    fn slope(&self, x: T) -> T {
        let r = x - x.nearest();
        let square = (r * r).at_least(T::ZERO);
        let t = T::of(0.25) - square;
        let ((p, p_by_t), (q, q_by_t)) = (with_derivative(&self.p, t), with_derivative(&self.q, t));
        let inverse = T::ONE / q;
        let ratio = p * inverse;
        let by_t = (-ratio).fma(q_by_t, p_by_t).fma(t * inverse, ratio);
        (square + square)
            .fma(by_t, (-t).fma(ratio, T::ONE))
            .at_least(T::ZERO)
    }

    fn cast<U: Real>(&self) -> Ratio<U> {
        Ratio {
            p: self.p.map(|c| U::of(c.wide())),
            q: self.q.map(|c| U::of(c.wide())),
        }
    }
}

/// The `x` that makes `Σ x[j] columns[j]` nearest to the last column, by Gram-Schmidt. A column
/// that the earlier ones nearly span is left out, so an easy curve gets a lower degree.
fn least_squares(mut columns: [[f64; NODES]; 2 * TERMS + 1]) -> [f64; 2 * TERMS] {
    let dot = |a: &[f64; NODES], b: &[f64; NODES]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let mut shares = [[0.0; 2 * TERMS + 1]; 2 * TERMS];
    for i in 0..2 * TERMS {
        let (pivot, energy) = (columns[i], dot(&columns[i], &columns[i]));
        for j in (i + 1..=2 * TERMS).filter(|_| energy > 1e-22) {
            shares[i][j] = dot(&pivot, &columns[j]) / energy;
            columns[j]
                .iter_mut()
                .zip(pivot)
                .for_each(|(x, pivot)| *x -= shares[i][j] * pivot);
        }
    }
    let mut x = [0.0; 2 * TERMS];
    for i in (0..2 * TERMS).rev() {
        x[i] = shares[i][2 * TERMS] - (i + 1..2 * TERMS).map(|j| shares[i][j] * x[j]).sum::<f64>();
    }
    x
}

fn fit(smooth: Smooth) -> Option<Ratio<f32>> {
    let a: [f64; NODES] =
        std::array::from_fn(|i| 0.5 * (0.5 * PI * i as f64 / (NODES - 1) as f64).sin());
    let (exact, mut scratch) = (smooth.series::<f64>(), Scratch::new());
    let sink = &mut scratch.sink(Isa::best());
    let prepared = exact.prepare(&a, sink);
    let (values, slopes) = (
        exact.values(&a, prepared, sink),
        exact.slopes(&a, prepared, &[1.0; NODES], sink),
    );
    // `a t P = (a - f) Q` is linear in the coefficients. Dividing it by the last Q evens out the error.
    let mut ratio = Ratio {
        p: [0.0; TERMS],
        q: std::array::from_fn(|i| f64::from(i == 0)),
    };
    for _ in 0..2 {
        let entry = |column: usize, node: usize| {
            let (t, gap) = (0.25 - a[node] * a[node], a[node] - values[node]);
            let term = match column.checked_sub(TERMS) {
                None => a[node] * t.powi(column as i32 + 1),
                Some(TERMS) => gap,
                Some(power) => -gap * t.powi(power as i32 + 1),
            };
            term / polynomial(&ratio.q, t)
        };
        let x = least_squares(std::array::from_fn(|column| {
            std::array::from_fn(|node| entry(column, node))
        }));
        ratio.p.copy_from_slice(&x[..TERMS]);
        ratio.q[1..].copy_from_slice(&x[TERMS..]);
    }
    let held: Ratio<f64> = ratio.cast::<f32>().cast();
    let holds = |node: usize| {
        // Q must stay clear of zero, and its terms must not cancel, or rounding would grow.
        let t = 0.25 - a[node] * a[node];
        polynomial(&held.q, t) > 0.2 * polynomial(&held.q.map(f64::abs), t)
            && (held.value(a[node]) - values[node]).abs() <= ALLOWED[0]
            && (held.slope(a[node]) - slopes[node]).abs() <= ALLOWED[1] * smooth.k.max(1.0)
    };
    (0..NODES).all(holds).then(|| held.cast())
}

pub(super) struct Fitted<T> {
    ratio: Ratio<T>,
    /// For the derivative by k.
    exact: Box<dyn Passes<T>>,
}

impl<T: Real> Fitted<T> {
    pub(super) fn new(smooth: Smooth) -> Option<Self> {
        type Memo = (Curve, f64, Option<Ratio<f32>>);
        thread_local! {
            /// A fit takes microseconds, and all the layers of a step ask for the same one.
            static LAST: Cell<Option<Memo>> = const { Cell::new(None) };
        }
        if size_of::<T>() != size_of::<f32>() || smooth.neighbours.is_some() || smooth.k > REACH {
            return None;
        }
        let known = LAST
            .get()
            .filter(|&(curve, k, _)| (curve, k) == (smooth.curve, smooth.k));
        let memo = known.unwrap_or_else(|| (smooth.curve, smooth.k, fit(smooth)));
        LAST.set(Some(memo));
        memo.2.map(|ratio| Self {
            ratio: ratio.cast(),
            exact: smooth.series(),
        })
    }
}

impl<T: Real> Passes<T> for Fitted<T> {
    fn prepare<'a>(&self, _: &[T], _: &mut Sink<'a, T>) -> &'a [T] {
        &[]
    }

    fn values<'a>(&self, x: &[T], _: &[T], out: &mut Sink<'a, T>) -> &'a [T] {
        let ratio = self.ratio;
        out.map(
            [x],
            #[inline(always)]
            move |[x]| [ratio.value(x)],
        )[0]
    }

    fn slopes<'a>(&self, x: &[T], _: &[T], grad: &[T], out: &mut Sink<'a, T>) -> &'a [T] {
        let ratio = self.ratio;
        out.map(
            [x, grad],
            #[inline(always)]
            move |[x, grad]| [if x.is_nan() { x } else { ratio.slope(x) * grad }],
        )[0]
    }

    fn by_k<'a>(&self, x: &[T], _: &[T], scratch: &mut Sink<'a, T>) -> &'a [T] {
        self.exact.by_k(x, self.exact.prepare(x, scratch), scratch)
    }
}
