//! Takes a metric apart: a Cholesky factorization that chooses the order of the columns.

use std::borrow::Cow;

use crate::kernel::layer::matmul::matrix::{Matrix, Write};
use crate::kernel::layer::matmul::product::{Multiplier, Products};
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// Columns that are eliminated before the rest of the metric is brought up to date.
const ROUND: usize = 256;

/// A metric, taken apart.
pub(crate) struct Feedback {
    /// The columns, in the order of their turns.
    pub(super) order: Vec<usize>,
    /// `S`: for each turn, the shares that it takes of the errors of earlier ones. Empty if all are 0.
    pub(super) shares: Vec<f32>,
    pub(super) column_costs: Vec<f32>,
}

impl Feedback {
    /// None unless the `size` by `size` metric is positive definite.
    ///
    /// Runs of `together` columns, which must divide `size`, take their turns one after another. The
    /// cheapest run is rounded last, as nothing can make up for it, and so on back.
    pub(crate) fn new(metric: &[f32], size: usize, together: usize) -> Option<Self> {
        let (mut order, mut column_costs) = (vec![0; size], vec![0.0; size]);
        let mut shares = vec![0.0; size * size];
        let (mut waiting, mut rest) = (Vec::from_iter(0..size), Cow::Borrowed(metric));
        while !waiting.is_empty() {
            let count = waiting.len();
            let (pivots, factors) = eliminate(&rest, count, together)?;
            for ((turn, &pivot), row) in (0..count).rev().zip(&pivots).zip(factors.chunks(count)) {
                let root = row[pivot];
                (order[turn], column_costs[waiting[pivot]]) = (waiting[pivot], root * root);
                for (&column, factor) in waiting.iter().zip(row) {
                    shares[turn * size + column] = factor / root;
                }
            }
            let kept = Vec::from_iter((0..count).filter(|place| !pivots.contains(place)));
            rest = remainder(&rest, &factors, count, &kept).into();
            waiting = kept.into_iter().map(|place| waiting[place]).collect();
        }
        threads::map(
            shares.chunks_mut(threads::rows_per_task(size) * size),
            |rows| {
                for row in rows.chunks_mut(size) {
                    let by_turns = Vec::from_iter(order.iter().map(|&column| row[column]));
                    row.copy_from_slice(&by_turns);
                }
            },
        );
        Some(Self {
            order,
            shares,
            column_costs,
        })
    }

    /// A metric that has only a diagonal, in which no column can make up for another.
    #[cfg(feature = "llm")]
    pub(crate) fn diagonal(column_costs: Vec<f32>) -> Self {
        Self {
            order: (0..column_costs.len()).collect(),
            shares: Vec::new(),
            column_costs,
        }
    }

    /// The columns, in the order of their turns.
    pub(crate) fn order(&self) -> &[usize] {
        &self.order
    }

    /// What the squared error of each column's own rounding costs, once later turns have made up for it: `D`.
    pub(crate) fn column_costs(&self) -> &[f32] {
        &self.column_costs
    }
}

/// The next pivots of a `size` by `size` metric, and a row of its Cholesky factor for each.
fn eliminate(metric: &[f32], size: usize, together: usize) -> Option<(Vec<usize>, Vec<f32>)> {
    // What is left of each column's diagonal. That of a pivot is infinite.
    let mut left = Vec::from_iter(metric.iter().step_by(size + 1).copied());
    let (mut pivots, mut factors) = (
        Vec::new(),
        Vec::<f32>::with_capacity(ROUND.min(size) * size),
    );
    while pivots.len() < ROUND.min(size) {
        let sums = left.chunks(together).map(|run| run.iter().sum::<f32>());
        let (cheapest, _) = sums.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?;
        for pivot in (cheapest * together..(cheapest + 1) * together).rev() {
            let mut row = metric[pivot * size..][..size].to_vec();
            Isa::best().run(
                #[inline(always)]
                || {
                    for earlier in factors.chunks(size) {
                        let share = earlier[pivot];
                        row.iter_mut()
                            .zip(earlier)
                            .for_each(|(x, factor)| *x -= share * factor);
                    }
                },
            );
            let root = Some(row[pivot].sqrt())
                .filter(|root| root.is_normal() && left[pivot].is_finite())?;
            for (x, left) in row.iter_mut().zip(&mut left) {
                *x = if left.is_finite() { *x / root } else { 0.0 };
                *left -= *x * *x;
            }
            left[pivot] = f32::INFINITY;
            pivots.push(pivot);
            factors.extend(row);
        }
    }
    Some((pivots, factors))
}

/// The `kept` rows and columns of a `size` by `size` metric, less what the `factors` account for.
fn remainder(metric: &[f32], factors: &[f32], size: usize, kept: &[usize]) -> Vec<f32> {
    let (count, mut rest) = (kept.len(), vec![0.0; kept.len() * kept.len()]);
    if kept.is_empty() {
        return rest;
    }
    let rows = factors.chunks(size);
    let (pivots, factors) = (
        rows.len(),
        Vec::from_iter(rows.flat_map(|row| kept.iter().map(|&place| row[place]))),
    );
    threads::map(
        rest.chunks_mut(ROUND * count)
            .zip(kept.chunks(ROUND))
            .enumerate(),
        |(band, (out, rows))| {
            for (out, &row) in out.chunks_mut(count).zip(rows) {
                let row = &metric[row * size..][..size];
                out.iter_mut()
                    .zip(kept)
                    .for_each(|(out, &place)| *out = row[place]);
            }
            let own = Matrix::strided(&factors[band * ROUND..], [pivots, rows.len()], count).t();
            Multiplier::new(Products::F32).multiply(
                (out, count),
                Write::Add,
                -1.0,
                own,
                Matrix::new(&factors, pivots, count),
            );
        },
    );
    rest
}
