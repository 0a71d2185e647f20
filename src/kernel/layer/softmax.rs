//! The terms of a softmax.

use super::gate::exp;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::{LANES, Real, sum};
use crate::kernel::simd::threads;

/// Replaces a row by its exponentials, relative to its largest value or to `floor` if that is
/// larger. Returns which it was, and their sum. NaN is kept.
#[inline(always)]
pub(super) fn exponentiate(row: &mut [f32], floor: f32) -> [f32; 2] {
    let (blocks, rest) = row.as_chunks::<LANES>();
    let mut tops = [floor; LANES];
    for block in blocks {
        for (top, x) in tops.iter_mut().zip(block) {
            *top = x.at_least(*top);
        }
    }
    let top = tops
        .iter()
        .chain(rest)
        .fold(floor, |top, x| x.at_least(top));
    for x in row.iter_mut() {
        *x = if x.is_nan() { *x } else { exp(*x - top) };
    }
    [top, sum(row)]
}

/// [`exponentiate`] for a row of `x` to each of `floors`, on all threads.
pub(crate) fn exponentiate_rows(x: &mut [f32], floors: &[f32]) -> Vec<[f32; 2]> {
    let width = x.len() / floors.len();
    let share = threads::rows_per_task(width);
    let tasks = x.chunks_mut(share * width).zip(floors.chunks(share));
    let results = threads::map(tasks, |(rows, floors)| {
        let one = |(row, &floor)| {
            Isa::best().run(
                #[inline(always)]
                || exponentiate(row, floor),
            )
        };
        rows.chunks_mut(width)
            .zip(floors)
            .map(one)
            .collect::<Vec<_>>()
    });
    results.concat()
}
