//! Rounds the rows of an input to 8 bits, block by block.

use super::layout::{BLOCK, Cut, Rounded};
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// The largest code. With -128 left out, a block's range mirrors itself.
const TOP: f32 = 127.0;
/// A block that is fainter than this is rounded as if it were this large, so that the inverse of
/// its unit stays finite.
const FAINTEST: f32 = 2.0 * TOP * f32::MIN_POSITIVE;

#[inline(always)]
fn round(values: &[f32; BLOCK]) -> Rounded {
    // Adding 1.5 * 2^23 leaves the nearest integer in the low bits of the mantissa.
    const SHIFT: f32 = 12_582_912.0;
    // The bits of a size order as the size does, with the infinity and NaN on top.
    let mut largest = FAINTEST.to_bits();
    for value in values {
        largest = largest.max(value.abs().to_bits());
    }
    let largest = f32::from_bits(largest);
    if !largest.is_finite() {
        return Rounded {
            unit: f32::NAN,
            ..Rounded::default()
        };
    }
    let (inverse, mut codes, mut total) = (TOP / largest, [[0; 4]; BLOCK / 4], 0i32);
    for (code, value) in codes.as_flattened_mut().iter_mut().zip(values) {
        let nearest = (value * inverse + SHIFT)
            .to_bits()
            .wrapping_sub(SHIFT.to_bits()) as i32;
        *code = nearest as i8;
        total = total.wrapping_add(nearest);
    }
    Rounded {
        codes,
        unit: largest * TOP.recip(),
        total: total as f32,
    }
}

/// The blocks of `rows` rows, one row after another. `row` gives the values of one, and may use
/// the buffer that it is lent for them.
pub(super) fn round_rows<'x>(
    isa: Isa,
    cut: Cut,
    rows: usize,
    row: impl Fn(usize, &mut Vec<f32>) -> Option<&'x [f32]> + Sync,
) -> Vec<Rounded> {
    let (blocks, share) = (cut.blocks(), threads::rows_per_task(2 * cut.columns));
    let spans: Vec<_> = cut.spans().collect();
    let mut rounded = vec![Rounded::default(); rows * blocks];
    threads::map(
        rounded.chunks_mut(share * blocks).enumerate(),
        |(task, rounded)| {
            let mut buffer = Vec::new();
            for (index, rounded) in (task * share..).zip(rounded.chunks_mut(blocks)) {
                let values = row(index, &mut buffer).unwrap_or(&buffer);
                isa.run(
                    #[inline(always)]
                    || {
                        for (rounded, span) in rounded.iter_mut().zip(&spans) {
                            let (values, mut padded) = (&values[span.clone()], [0.0; BLOCK]);
                            *rounded = match values.try_into() {
                                Ok(whole) => round(whole),
                                Err(_) => {
                                    padded[..values.len()].copy_from_slice(values);
                                    round(&padded)
                                }
                            };
                        }
                    },
                );
            }
        },
    );
    rounded
}
