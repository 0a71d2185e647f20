//! The paper's sums over the M nearest integers, counted from the nearest one, in `f64`.

use super::definition::Curve;
use super::formula::Series;
use crate::kernel::simd::lanes::Real;

#[derive(Clone, Copy)]
pub(super) struct Window {
    pub(super) curve: Curve,
    pub(super) k: f64,
    pub(super) neighbours: usize,
}

impl Window {
    /// The value and its derivatives by `a` and by k.
    fn evaluate(&self, a: f64) -> [f64; 3] {
        let (k, count) = (self.k, self.neighbours as i32);
        let integers = (-(count - 1) / 2..=count / 2).map(f64::from);
        match self.curve {
            Curve::Sigmoid => {
                let step = |offset: f64| {
                    let z = (-k * offset.abs()).exp();
                    let density = z / ((1.0 + z) * (1.0 + z));
                    [
                        if offset < 0.0 { z } else { 1.0 } / (1.0 + z),
                        k * density,
                        offset * density,
                    ]
                };
                integers.fold([0.0; 3], |sums, j| {
                    let (rise, fall) = (step(a - (j - 0.5)), step(a - (j + 0.5)));
                    std::array::from_fn(|i| sums[i] + j * (rise[i] - fall[i]))
                })
            }
            Curve::Normalized => {
                // Relative to the nearest integer's weight, so the total cannot underflow.
                let weight = |j: f64| {
                    let excess = if j > 0.0 { j - 2.0 * a } else { -j };
                    (-k * excess).exp() / (1.0 + (-k * (a - j).abs()).exp()).powi(2)
                };
                let total: f64 = integers.clone().map(weight).sum();
                let f = integers.clone().map(|j| j * weight(j)).sum::<f64>() / total;
                integers.fold([f, 0.0, 0.0], |[f, by_a, by_k], j| {
                    let pull = (f - j) * weight(j) / total * (k * (a - j) / 2.0).tanh();
                    [f, by_a + k * pull, by_k + (a - j) * pull]
                })
            }
        }
    }
}

impl<T: Real> Series<T> for Window {
    fn value(&self, a: T) -> T {
        T::of(self.evaluate(a.wide())[0])
    }

    fn derivatives(&self, a: T) -> [T; 3] {
        self.evaluate(a.wide()).map(T::of)
    }
}
