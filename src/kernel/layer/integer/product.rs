//! `x wᵀ + b` on all threads.

use std::ops::Range;

use super::inputs::round_rows;
use super::layout::{PANEL, Rounded, SLAB};
use super::packed::{Packed, Unpacked};
use super::sums;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// The most rows that share the unpacking of a slab.
const ROWS: usize = 128;
/// The fewest multiplications that are worth a task.
const WORK: usize = 1 << 19;

/// `x` is `[rows, columns]`, and the result `[rows, outputs]`.
pub(crate) fn linear(isa: Isa, weight: &Packed, x: &[f32], bias: Option<&[f32]>) -> Vec<f32> {
    let x = round_rows(isa, weight.cut, x);
    multiply(isa, weight, 0..weight.panels(), &x, bias)
}

/// For each row of `x`, the outputs in `panels`. `bias` covers all outputs.
pub(super) fn multiply(
    isa: Isa,
    weight: &Packed,
    panels: Range<usize>,
    x: &[Rounded],
    bias: Option<&[f32]>,
) -> Vec<f32> {
    let (blocks, first) = (weight.cut.blocks(), panels.start * PANEL);
    let (rows, width) = (
        x.len() / blocks,
        weight.outputs.min(panels.end * PANEL) - first,
    );
    let mut y = vec![0.0; rows * width];
    if rows == 0 {
        return y;
    }
    let height = rows
        .div_ceil(rows.div_ceil(ROWS))
        .next_multiple_of(4)
        .min(rows);
    let band = WORK.div_ceil(height * PANEL * weight.cut.columns) * PANEL;
    let patches = threads::patches(&mut y, width, [height, band]);
    threads::map(patches.into_iter(), |([top, left], mut y)| {
        let (mut room, mut sums) = (Unpacked::new(), vec![[0.0; PANEL]; y.len()]);
        for at in (0..y[0].len()).step_by(PANEL) {
            let (output, count) = (first + left + at, PANEL.min(y[0].len() - at));
            let mut start = [0.0; PANEL];
            if let Some(bias) = bias {
                start[..count].copy_from_slice(&bias[output..][..count]);
            }
            sums.fill(start);
            for block in (0..blocks).step_by(SLAB) {
                let slab = weight.slab(isa, [output / PANEL, block], &mut room);
                sums::add(isa, slab, (&x[top * blocks + block..], blocks), &mut sums);
            }
            for (y, sums) in y.iter_mut().zip(&sums) {
                y[at..][..count].copy_from_slice(&sums[..count]);
            }
        }
    });
    y
}
