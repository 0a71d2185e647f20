//! Sums over many vectors, in place.

use super::matmul::matrix::{Matrix, Write};
use super::matmul::product::Multiplier;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::dot;
use crate::kernel::simd::threads;

/// The fewest rows of a sum in one task.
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
    // Each band packs `b` again, but a taller one has more above the diagonal.
    let wanted = height / if the_same { 8 * BAND } else { 4 * BAND };
    let each = BAND * wanted.clamp(1, 4);
    // The widest bands come first, so that the threads end together.
    threads::map(
        sum.chunks_mut(each * width).enumerate().rev(),
        |(band, sum)| {
            let (top, rows) = (band * each, sum.len() / width);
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

/// The sums over each `run` of `aᵀ b` times `weight`, element by element, for `count` rows of `a` and `b`.
#[cfg(feature = "llm")]
pub(crate) fn run_dots(
    multiplier: Multiplier,
    [a, b, weight]: [&[f32]; 3],
    count: usize,
    run: usize,
) -> Vec<f32> {
    let (height, width) = (a.len() / count, b.len() / count);
    // Each band packs all of `b` again.
    let parts = threads::map(
        weight.chunks(2 * BAND * width).enumerate(),
        |(band, weight)| {
            let own =
                Matrix::strided(&a[2 * band * BAND..], [count, weight.len() / width], height).t();
            let (mut dots, each) = (
                vec![0.0; weight.len() / run],
                (6 * BAND).next_multiple_of(run),
            );
            let mut products = vec![0.0; weight.len() / width * each.min(width)];
            for left in (0..width).step_by(each) {
                let columns = each.min(width - left);
                let other = Matrix::strided(&b[left..], [count, columns], width);
                multiplier.multiply((&mut products, columns), Write::Replace, 1.0, own, other);
                Isa::best().run(
                    #[inline(always)]
                    || {
                        for (at, products) in (left..weight.len())
                            .step_by(width)
                            .zip(products.chunks(columns))
                        {
                            for ((sum, products), weight) in dots[at / run..]
                                .iter_mut()
                                .zip(products.chunks(run))
                                .zip(weight[at..].chunks(run))
                            {
                                *sum = dot(products, weight);
                            }
                        }
                    },
                );
            }
            dots
        },
    );
    parts.concat()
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
