//! Error feedback on a grid whose values are rounded one by one.

use super::factors::Feedback;
use super::sweep::ABREAST;
use crate::kernel::layer::matmul::product::{Multiplier, Products};
use crate::kernel::quantize::search::Levels;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// The grid of each run of a matrix: a value is `level * scale + offset`.
#[derive(Clone, Copy)]
pub(crate) struct Runs<'a> {
    pub(crate) levels: &'a Levels,
    pub(crate) scales: &'a [f32],
    pub(crate) offsets: Option<&'a [f32]>,
}

impl Feedback {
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
        let size = self.order.len();
        let rows = values.len() / size;
        self.sweep(
            (Multiplier::new(Products::F32), 0),
            &mut vec![[0.0; ABREAST]; size],
            &mut |start, shares, panel| {
                Isa::best().run(
                    #[inline(always)]
                    || {
                        for turn in 0..panel.len() {
                            let (column, owed) =
                                (self.order[start + turn], shares.owed(panel, turn));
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
                )
            },
        );
    }
}
