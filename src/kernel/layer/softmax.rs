//! The softmax, and its terms.

use std::f32::consts::LOG2_E;

#[cfg(feature = "llm")]
use super::gate::exp;
use super::rowwise::by_rows;
use crate::kernel::simd::lanes::{LANES, Real, quick_pow2, sum};
#[cfg(feature = "llm")]
use crate::kernel::simd::{isa::Isa, threads};

/// The largest of a row's values and `floor`. NaN is passed over.
#[inline(always)]
fn largest(row: &[f32], floor: f32) -> f32 {
    let (blocks, rest) = row.as_chunks::<LANES>();
    let mut tops = [floor; LANES];
    for block in blocks {
        for (top, x) in tops.iter_mut().zip(block) {
            *top = x.at_least(*top);
        }
    }
    tops.iter()
        .chain(rest)
        .fold(floor, |top, x| x.at_least(top))
}

/// The softmax of each row of `width` values. A masked value gets exactly 0. A row that holds NaN or
/// plus infinity, or only minus infinity, becomes NaN.
pub(crate) fn softmax(x: &[f32], width: usize) -> Vec<f32> {
    /// Below this power of 2, a term is no normal number.
    const LEAST: f32 = -125.0;
    let (y, _) = by_rows(
        x.len(),
        width,
        #[inline(always)]
        |start, out| {
            for (out, x) in out.chunks_mut(width).zip(x[start..].chunks(width)) {
                let top = largest(x, f32::NEG_INFINITY);
                for (out, x) in out.iter_mut().zip(x) {
                    let power = (x - top) * LOG2_E;
                    let otherwise = if power.is_nan() { power } else { 0.0 };
                    *out = if power >= LEAST {
                        quick_pow2(power)
                    } else {
                        otherwise
                    };
                }
                let inverse = sum(out).recip();
                out.iter_mut().for_each(|out| *out *= inverse);
            }
        },
    );
    y
}

/// Replaces a row by its exponentials, relative to its largest value or to `floor` if that is
/// larger. Returns which it was, and their sum. NaN is kept.
#[cfg(feature = "llm")]
#[inline(always)]
pub(super) fn exponentiate(row: &mut [f32], floor: f32) -> [f32; 2] {
    let top = largest(row, floor);
    for x in row.iter_mut() {
        *x = if x.is_nan() { *x } else { exp(*x - top) };
    }
    [top, sum(row)]
}

/// [`exponentiate`] for a row of `x` to each of `floors`, on all threads.
#[cfg(feature = "llm")]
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
