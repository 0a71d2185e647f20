//! Least squares in a factored metric, shrunk as far as two halves of the data disagree.

use super::factors::Feedback;
use super::sweep::{PANEL, middle};
use crate::kernel::layer::matmul::matrix::{Matrix, Write};
use crate::kernel::layer::matmul::product::Multiplier;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// Rows that are solved side by side. Each such batch reads all the shares three times.
const ABREAST: usize = 256;

type Line = [f32; ABREAST];

impl Feedback {
    /// Replaces `lines`, which are those of the turns from `start` on, by `S⁻ᵀ` times them.
    fn solve_back(&self, multiplier: Multiplier, start: usize, lines: &mut [Line]) {
        let (size, end) = (self.order.len(), start + lines.len());
        if lines.len() <= PANEL {
            return Isa::best().run(
                #[inline(always)]
                || {
                    for turn in (1..lines.len()).rev() {
                        let (solved, shares) =
                            (lines[turn], &self.shares[(start + turn) * size + start..]);
                        for (share, line) in shares.iter().zip(&mut lines[..turn]) {
                            line.iter_mut()
                                .zip(solved)
                                .for_each(|(x, solved)| *x -= share * solved);
                        }
                    }
                },
            );
        }
        let (first, second) = lines.split_at_mut(middle(lines.len()));
        let cut = start + first.len();
        self.solve_back(multiplier, cut, second);
        multiplier.multiply(
            (first.as_flattened_mut(), ABREAST),
            Write::Add,
            -1.0,
            self.between(cut..end, start..cut).t(),
            Matrix::new(second.as_flattened(), second.len(), ABREAST),
        );
        self.solve_back(multiplier, start, first);
    }

    /// `S⁻ᵀ` times each of some `rows`.
    fn whitened(&self, multiplier: Multiplier, rows: &[f32]) -> Vec<Line> {
        let mut lines = vec![[0.0; ABREAST]; self.order.len()];
        // A few rows at a time, so that both sides stay in the cache.
        for (first, rows) in (0..).step_by(16).zip(rows.chunks(16 * self.order.len())) {
            for (line, &column) in lines.iter_mut().zip(&self.order) {
                for (x, row) in line[first..].iter_mut().zip(rows.chunks(self.order.len())) {
                    *x = row[column];
                }
            }
        }
        self.solve_back(multiplier, 0, &mut lines);
        lines
    }

    /// The rows of `(A + B) M⁻¹`, for two `halves` of some products with the inputs whose moments `M` is.
    ///
    /// What the halves agree on is signal, and the rest is the noise of few samples. So each turn
    /// keeps the signal's share of its part of the solution, as in a Wiener filter.
    pub(crate) fn regress(&self, multiplier: Multiplier, halves: [&[f32]; 2]) -> Vec<f32> {
        let size = self.order.len();
        let [first, second] = halves.map(|half| half.chunks(ABREAST * size));
        let parts = threads::map(first.zip(second), |(first, second)| {
            let (mut sums, other) = (
                self.whitened(multiplier, first),
                self.whitened(multiplier, second),
            );
            let add = |(sum, other): (&mut Line, &Line)| {
                let mut energies = [0.0; 2];
                for (sum, &other) in sum.iter_mut().zip(other) {
                    energies[0] += 4.0 * f64::from(*sum) * f64::from(other);
                    *sum += other;
                    energies[1] += f64::from(*sum).powi(2);
                }
                energies
            };
            let energies = Vec::from_iter(sums.iter_mut().zip(&other).map(add));
            (sums, energies)
        });
        let factor = |(turn, &column): (usize, &usize)| {
            let [signal, all] =
                [0, 1].map(|kind| parts.iter().map(|part| part.1[turn][kind]).sum::<f64>());
            (signal.max(0.0) / all.max(f64::MIN_POSITIVE)) as f32 / self.column_costs[column]
        };
        let factors = Vec::from_iter(self.order.iter().enumerate().map(factor));

        let mut solution = vec![0.0; halves[0].len()];
        threads::map(
            parts.into_iter().zip(solution.chunks_mut(ABREAST * size)),
            |((mut lines, _), rows)| {
                // The sweep adds its shares, so it solves for minus the result.
                for (line, factor) in lines.iter_mut().zip(&factors) {
                    line.iter_mut().for_each(|x| *x *= factor);
                }
                self.sweep((multiplier, 0), &mut lines, &mut |_, shares, panel| {
                    Isa::best().run(
                        #[inline(always)]
                        || {
                            for turn in 0..panel.len() {
                                panel[turn] = shares.owed(panel, turn);
                                panel[turn].iter_mut().for_each(|x| *x = -*x);
                            }
                        },
                    )
                });
                for (first, rows) in (0..).step_by(16).zip(rows.chunks_mut(16 * size)) {
                    for (line, &column) in lines.iter().zip(&self.order) {
                        for (x, row) in line[first..].iter().zip(rows.chunks_mut(size)) {
                            row[column] = -x;
                        }
                    }
                }
            },
        );
        solution
    }
}
