//! Rounds the rows of an input to 8 bits, block by block.

use std::hint::black_box;

use super::layout::{BLOCK, Cut, Rounded};
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::threads;

/// The largest code. With -128 left out, a block's range mirrors itself.
const TOP: f32 = 127.0;
/// A block that is fainter than this is rounded as if it were this large, so that the inverse of
/// its unit stays finite.
const FAINTEST: f32 = 2.0 * TOP * f32::MIN_POSITIVE;

/// Patches of a convolution that are rounded side by side.
pub(super) const ABREAST: usize = 16;

/// The bits of a size order as the size does, with the infinity and NaN on top.
#[inline(always)]
fn larger(largest: u32, value: f32) -> u32 {
    largest.max(value.abs().to_bits())
}

/// The unit of a block whose largest size has these bits, and its inverse. The unit is NaN unless that
/// size is finite.
#[inline(always)]
fn unit(largest: u32) -> [f32; 2] {
    let largest = f32::from_bits(largest);
    let unit = if largest.is_finite() {
        largest * TOP.recip()
    } else {
        f32::NAN
    };
    [unit, TOP / largest]
}

#[inline(always)]
fn nearest(value: f32, inverse: f32) -> i32 {
    // Adding 1.5 * 2^23 leaves the nearest integer in the low bits of the mantissa.
    const SHIFT: f32 = 12_582_912.0;
    (value * inverse + SHIFT)
        .to_bits()
        .wrapping_sub(SHIFT.to_bits()) as i32
}

#[inline(always)]
fn round(values: &[f32; BLOCK]) -> Rounded {
    let mut largest = FAINTEST.to_bits();
    for &value in values {
        largest = larger(largest, value);
    }
    let ([unit, inverse], mut codes, mut total) = (unit(largest), [[0; 4]; BLOCK / 4], 0i32);
    for (code, &value) in codes.as_flattened_mut().iter_mut().zip(values) {
        let nearest = nearest(value, inverse);
        *code = nearest as i8;
        total = total.wrapping_add(nearest);
    }
    Rounded {
        codes,
        unit,
        total: total as f32,
    }
}

/// The blocks of the rows of `x`, one row after another.
pub(super) fn round_rows(isa: Isa, cut: Cut, x: &[f32]) -> Vec<Rounded> {
    let (blocks, share) = (cut.blocks(), threads::rows_per_task(2 * cut.columns));
    let spans: Vec<_> = cut.spans().collect();
    let mut rounded = vec![Rounded::default(); x.len() / cut.columns * blocks];
    let tasks = rounded
        .chunks_mut(share * blocks)
        .zip(x.chunks(share * cut.columns));
    threads::map(tasks, |(rounded, x)| {
        for (rounded, values) in rounded.chunks_mut(blocks).zip(x.chunks(cut.columns)) {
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
    });
    rounded
}

/// One block of several patches, which it writes to every `stride`-th place of `out`. Value `i` of patch `p` is
/// `x[offsets[i] + p]`, and `x` has room for [`ABREAST`] patches.
#[inline(always)]
pub(super) fn round_abreast(x: &[f32], offsets: &[usize], out: &mut [Rounded], stride: usize) {
    let lanes = |offset: usize| &x[offset..][..ABREAST];
    let mut largest = [FAINTEST.to_bits(); ABREAST];
    for &offset in offsets {
        let values = lanes(offset);
        for lane in 0..ABREAST {
            largest[lane] = larger(largest[lane], values[lane]);
        }
        // Keeps the optimizer from vectorizing across the values of a block instead.
        black_box(());
    }
    // Arrays that the optimizer cannot see into stay whole vectors.
    let largest = black_box(largest);
    let (mut units, mut inverses) = ([0.0; ABREAST], [0.0; ABREAST]);
    for lane in 0..ABREAST {
        [units[lane], inverses[lane]] = unit(largest[lane]);
    }
    let inverses = black_box(inverses);
    let (mut quads, mut totals) = ([[0u32; ABREAST]; BLOCK / 4], [0i32; ABREAST]);
    for (quad, offsets) in quads.iter_mut().zip(offsets.chunks(4)) {
        let mut bytes = [0; ABREAST];
        for (shift, &offset) in (0..).step_by(8).zip(offsets) {
            let values = lanes(offset);
            for lane in 0..ABREAST {
                let code = nearest(values[lane], inverses[lane]);
                bytes[lane] |= (code as u32 & 0xff) << shift;
                totals[lane] = totals[lane].wrapping_add(code);
            }
            black_box(());
        }
        *quad = bytes;
    }
    let totals = black_box(totals);
    for (lane, out) in (0..ABREAST).zip(out.iter_mut().step_by(stride)) {
        for (codes, quad) in out.codes.iter_mut().zip(&quads) {
            *codes = quad[lane].to_le_bytes().map(u8::cast_signed);
        }
        (out.unit, out.total) = (units[lane], totals[lane] as f32);
    }
}
