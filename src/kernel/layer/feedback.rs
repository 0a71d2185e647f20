//! Rounds the rows of a matrix so that their errors `δ` are small in a metric `δᵀ M δ`.
//!
//! Columns are rounded in turn, and each makes up for the errors of those before it, as in GPTQ
//! (Frantar et al., 2022). With `M = L D Lᵀ`, the metric is `Σ Dₖ (δₖ + Σ_{m>k} Lₘₖ δₘ)²`, so going from
//! the last column to the first leaves only each one's own rounding in its term.

use super::matmul::matrix::{Matrix, Write};
use super::matmul::product::{Multiplier, Products};
use crate::kernel::quantize::search::Levels;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::dot;
use crate::kernel::simd::threads;

/// Rows that are rounded side by side.
const ABREAST: usize = 64;
/// Columns that take all earlier errors in with one matrix product.
const PANEL: usize = 32;

/// A metric, taken apart.
pub(crate) struct Feedback {
    /// The columns, in the order of their turns.
    order: Vec<usize>,
    /// For each turn, the shares that it takes of the errors of earlier ones.
    shares: Vec<f32>,
    column_costs: Vec<f32>,
}

/// The grid of each run of a matrix: a value is `level * scale + offset`.
#[derive(Clone, Copy)]
pub(crate) struct Runs<'a> {
    pub(crate) levels: &'a Levels,
    pub(crate) scales: &'a [f32],
    pub(crate) offsets: Option<&'a [f32]>,
}

impl Feedback {
    /// None unless the `size` by `size` metric is positive definite.
    ///
    /// The cheapest column is rounded last, as nothing can make up for it, and so on back.
    pub(crate) fn new(metric: &[f32], size: usize) -> Option<Self> {
        // Each column that waits, what is left of its diagonal, and its row of the Cholesky factor.
        let start = |column| {
            (
                column,
                f64::from(metric[column * size + column]),
                Vec::new(),
            )
        };
        let mut waiting: Vec<(usize, f64, Vec<f64>)> = (0..size).map(start).collect();
        let (mut order, mut shares, mut roots) =
            (vec![0; size], vec![0.0; size * size], Vec::new());
        let mut column_costs = vec![0.0; size];
        for turn in (0..size).rev() {
            let cheapest = (0..=turn).min_by(|&a, &b| waiting[a].1.total_cmp(&waiting[b].1))?;
            let (pivot, left, factors) = waiting.swap_remove(cheapest);
            let root = Some(left.sqrt()).filter(|root| root.is_normal())?;
            (order[turn], column_costs[pivot]) = (pivot, left as f32);
            for (later, (factor, root)) in (0..size).rev().zip(factors.iter().zip(&roots)) {
                shares[later * size + turn] = (factor / root) as f32;
            }
            roots.push(root);
            threads::map(
                waiting.chunks_mut(threads::rows_per_task(factors.len())),
                |rows| {
                    for (column, left, row) in rows {
                        let factor =
                            (f64::from(metric[pivot * size + *column]) - dot(row, &factors)) / root;
                        *left -= factor * factor;
                        row.push(factor);
                    }
                },
            );
        }
        Some(Self {
            order,
            shares,
            column_costs,
        })
    }

    /// What the squared error of each column's own rounding costs, once later turns have made up for it: `D`.
    pub(crate) fn column_costs(&self) -> &[f32] {
        &self.column_costs
    }

    /// For each of the `values`, whose rows are as long as the metric: its step, and what that is the nearest to.
    pub(crate) fn round(&self, values: &[f32], grid: Runs) -> Vec<(u8, f32)> {
        let (size, run) = (self.order.len(), values.len() / grid.scales.len());
        let mut steps = vec![(0, 0.0); values.len()];
        let tasks = values
            .chunks(ABREAST * size)
            .zip(steps.chunks_mut(ABREAST * size));
        threads::map(tasks.enumerate(), |(task, (values, steps))| {
            let first = task * ABREAST * size / run;
            let grid = Runs {
                scales: &grid.scales[first..],
                offsets: grid.offsets.map(|offsets| &offsets[first..]),
                ..grid
            };
            self.round_abreast(values, grid, run, steps);
        });
        steps
    }

    fn round_abreast(&self, values: &[f32], grid: Runs, run: usize, steps: &mut [(u8, f32)]) {
        let (size, multiplier) = (self.order.len(), Multiplier::new(Products::F32));
        let rows = values.len() / size;
        // For each turn: first what it is to make up for, and then its errors.
        let mut errors = vec![[0f32; ABREAST]; size];
        for start in (0..size).step_by(PANEL) {
            let (done, rest) = errors.split_at_mut(start);
            let panel = &mut rest[..PANEL.min(size - start)];
            if start > 0 {
                let shares =
                    Matrix::strided(&self.shares[start * size..], [panel.len(), start], size);
                let done = Matrix::new(done.as_flattened(), start, ABREAST);
                multiplier.multiply(
                    (panel.as_flattened_mut(), ABREAST),
                    Write::Replace,
                    1.0,
                    shares,
                    done,
                );
            }
            Isa::best().run(
                #[inline(always)]
                || {
                    for turn in 0..panel.len() {
                        let (column, mut owed) = (self.order[start + turn], panel[turn]);
                        for (share, errors) in self.shares[(start + turn) * size + start..]
                            .iter()
                            .zip(&panel[..turn])
                        {
                            owed.iter_mut()
                                .zip(errors)
                                .for_each(|(owed, error)| *owed += share * error);
                        }
                        let (mut entry, entries) = (column / run, size / run);
                        for row in 0..rows {
                            let (scale, offset) = (
                                grid.scales[entry],
                                grid.offsets.map_or(0.0, |all| all[entry]),
                            );
                            let value = values[row * size + column] - offset;
                            let level = grid.levels.nearest((value + owed[row]) / scale);
                            steps[row * size + column] =
                                (grid.levels.step(level), value + owed[row] + offset);
                            panel[turn][row] = value - level * scale;
                            entry += entries;
                        }
                    }
                },
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Given the later columns, no other level lowers the least error that the earlier could reach.
    /// The oracle finds that by eliminating from the metric, as GPTQ's paper does.
    #[test]
    fn it_takes_the_steps_of_explicit_elimination() {
        let (size, rows, mut rng) = (96, 70, rand_chacha::ChaCha8Rng::seed_from_u64(0));
        let mut random = |count| Vec::from_iter((0..count).map(|_| rng.random_range(-1f32..1.0)));
        let (inputs, values) = (random(200 * size), random(rows * size));
        let entry = |at: usize| {
            inputs
                .chunks(size)
                .map(|x| (x[at / size] + x[0]) * (x[at % size] + x[0]))
                .sum::<f32>()
        };
        let metric = Vec::from_iter((0..size * size).map(entry));
        let feedback = Feedback::new(&metric, size).unwrap();
        let (scales, offsets) = (vec![0.13; rows * 3], vec![-1.0; rows * 3]);
        let grid = Runs {
            levels: &Levels::Even([0.0, 15.0]),
            scales: &scales,
            offsets: Some(&offsets),
        };
        let steps = feedback.round(&values, grid);

        // Gauss-Jordan sweeps invert the metric in place, and undo that one column at a time.
        let mut inverse = Vec::from_iter(metric.iter().map(|&x| f64::from(x)));
        let sweep = |m: &mut Vec<f64>, p: usize| {
            let old = m.clone();
            for (at, x) in m.iter_mut().enumerate() {
                let (i, j, pivot) = (at / size, at % size, old[p * size + p]);
                *x = match (i == p, j == p) {
                    (true, true) => -1.0 / pivot,
                    (false, false) => *x - old[i * size + p] * old[p * size + j] / pivot,
                    _ => *x / pivot,
                };
            }
        };
        (0..size).for_each(|p| sweep(&mut inverse, p));
        let mut targets = Vec::from_iter(values.iter().map(|&x| f64::from(x)));
        for &p in &feedback.order {
            let cost = f64::from(feedback.column_costs()[p]);
            assert!((cost * inverse[p * size + p] + 1.0).abs() < 1e-4);
            for (target, steps) in targets.chunks_mut(size).zip(steps.chunks(size)) {
                let place = (target[p] + 1.0) / 0.13;
                assert!((place.clamp(0.0, 15.0) - f64::from(steps[p].0)).abs() < 0.501);
                assert!((target[p] - f64::from(steps[p].1)).abs() < 1e-3);
                let error = (place - f64::from(steps[p].0)) * 0.13 / inverse[p * size + p];
                (0..size).for_each(|j| target[j] -= error * inverse[p * size + j]);
            }
            sweep(&mut inverse, p);
        }
        assert!(Feedback::new(&[1.0, 2.0, 2.0, 1.0], 2).is_none());
    }
}
