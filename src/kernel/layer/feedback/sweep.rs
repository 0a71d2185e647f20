//! Goes through the turns of a factored metric, and hands each its share of the errors before it.

use std::ops::Range;

use super::factors::Feedback;
use crate::kernel::layer::matmul::matrix::{Matrix, Write};
use crate::kernel::layer::matmul::product::Multiplier;
use crate::kernel::simd::isa::Isa;

/// Rows that are rounded side by side.
pub(super) const ABREAST: usize = 64;
/// Turns that take all earlier errors in by matrix products.
pub(super) const PANEL: usize = 32;

/// One turn's entry in each of those rows.
pub(super) type Line = [f32; ABREAST];

/// The `[turns, earlier turns]` shares among some turns, from their top left corner on.
pub(super) struct Shares<'a> {
    values: &'a [f32],
    stride: usize,
}

impl Shares<'_> {
    /// The line of a `turn` in a `panel`, plus its shares of the lines before it.
    #[inline(always)]
    pub(super) fn owed<const N: usize>(&self, panel: &[[f32; N]], turn: usize) -> [f32; N] {
        let (mut owed, shares) = (
            panel[turn],
            self.values.get(turn * self.stride..).unwrap_or(&[]),
        );
        for (share, line) in shares.iter().zip(&panel[..turn]) {
            owed.iter_mut()
                .zip(line)
                .for_each(|(owed, x)| *owed += share * x);
        }
        owed
    }
}

/// Where a range of more than one panel is cut in two.
pub(super) fn middle(len: usize) -> usize {
    (len / 2).next_multiple_of(PANEL)
}

impl Feedback {
    /// The shares that the turns `later` take of the turns `earlier`.
    pub(super) fn between(&self, later: Range<usize>, earlier: Range<usize>) -> Matrix<'_> {
        let size = self.order.len();
        Matrix::strided(
            &self.shares[later.start * size + earlier.start..],
            [later.len(), earlier.len()],
            size,
        )
    }

    /// Adds to each panel of `lines`, which are those of the turns from `start` on, its shares of the
    /// panels before it. Then `finish` gets its first turn, and puts its errors in its place.
    pub(super) fn sweep<const N: usize>(
        &self,
        (multiplier, start): (Multiplier, usize),
        lines: &mut [[f32; N]],
        finish: &mut impl FnMut(usize, &Shares, &mut [[f32; N]]),
    ) {
        let (stride, end) = (self.order.len(), start + lines.len());
        if lines.len() <= PANEL {
            let values = self.shares.get(start * stride + start..).unwrap_or(&[]);
            return finish(start, &Shares { values, stride }, lines);
        }
        let (first, second) = lines.split_at_mut(middle(lines.len()));
        let cut = start + first.len();
        self.sweep((multiplier, start), first, finish);
        if !self.shares.is_empty() {
            multiplier.multiply(
                (second.as_flattened_mut(), N),
                Write::Add,
                1.0,
                self.between(cut..end, start..cut),
                Matrix::new(first.as_flattened(), first.len(), N),
            );
        }
        self.sweep((multiplier, cut), second, finish);
    }

    /// For a metric of the rows: what to add to the rows of some `turns`, so that they make up for the
    /// `errors` of all before them. Both are rows of this `width`, in the order of their turns.
    pub(crate) fn shifts(
        &self,
        multiplier: Multiplier,
        turns: Range<usize>,
        errors: &[f32],
        width: usize,
    ) -> Vec<f32> {
        if turns.start == 0 {
            return vec![0.0; turns.len() * width];
        }
        let earlier = Matrix::new(errors, turns.start, width);
        let mut shifts = multiplier.product(self.between(turns.clone(), 0..turns.start), earlier);
        // Each of these rows will miss its value by its own shift, for which the later ones make up.
        Isa::best().run(
            #[inline(always)]
            || {
                for (place, turn) in turns.clone().enumerate() {
                    let (done, rest) = shifts.split_at_mut(place * width);
                    let shares = &self.shares[turn * self.order.len() + turns.start..];
                    for (share, shift) in shares.iter().zip(done.chunks(width)) {
                        rest.iter_mut()
                            .zip(shift)
                            .for_each(|(x, shift)| *x -= share * shift);
                    }
                }
            },
        );
        shifts
    }
}
