//! Sums over many vectors, in place.

use super::matmul::matrix::{Matrix, Write};
use super::matmul::product::Multiplier;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::dot;
use crate::kernel::simd::threads;

/// The rows of a sum in one task.
const BAND: usize = 256;

/// Adds `aᵀ b` to `sum`, for `count` rows of each. If the two are `the_same`, what lies above the diagonal may be left out.
pub(crate) fn add_products(
    multiplier: Multiplier,
    sum: &mut [f32],
    [a, b]: [&[f32]; 2],
    count: usize,
    the_same: bool,
) {
    let (height, width) = (a.len() / count, b.len() / count);
    // The widest bands come first, so that the threads end together.
    threads::map(
        sum.chunks_mut(BAND * width).enumerate().rev(),
        |(band, sum)| {
            let (top, rows) = (band * BAND, sum.len() / width);
            let columns = if the_same { top + rows } else { width };
            let own = Matrix::strided(&a[top..], [count, rows], height).t();
            multiplier.multiply(
                (sum, width),
                Write::Add,
                1.0,
                own,
                Matrix::strided(b, [count, columns], width),
            );
        },
    );
}

/// Copies what lies below the diagonal of a square to above it.
pub(crate) fn mirror(square: &mut [f32], size: usize) {
    const TILE: usize = 16;
    for top in (0..size).step_by(TILE) {
        for column in 0..size.min(top + TILE) {
            for row in top.max(column + 1)..size.min(top + TILE) {
                square[column * size + row] = square[row * size + column];
            }
        }
    }
}

/// The sums of a matrix's squares along each row, and along each column.
pub(crate) fn square_margins(values: &[f32], width: usize) -> [Vec<f32>; 2] {
    let parts = threads::map(values.chunks(BAND * width), |band| {
        let (mut rows, mut columns) = (Vec::new(), vec![0.0; width]);
        Isa::best().run(
            #[inline(always)]
            || {
                for row in band.chunks(width) {
                    rows.push(dot(row, row));
                    columns
                        .iter_mut()
                        .zip(row)
                        .for_each(|(sum, x)| *sum += x * x);
                }
            },
        );
        (rows, columns)
    });
    let columns = (0..width)
        .map(|column| parts.iter().map(|part| part.1[column]).sum())
        .collect();
    [parts.into_iter().flat_map(|part| part.0).collect(), columns]
}
