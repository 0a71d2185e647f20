//! The inner loop for AVX2.

use std::arch::x86_64::*;

use super::layout::{PANEL, Quad, Rounded, Slab, cast};

/// A block's products of 4-bit steps add up within 16 bits: 16 × 15 × 127 in a lane. `WIDE`
/// steps go as two such halves.
#[target_feature(enable = "avx2,fma")]
pub(super) fn add<const R: usize, const WIDE: bool>(
    slab: Slab,
    x: [&[Rounded]; R],
    out: &mut [[f32; PANEL]; R],
) {
    let nibble = _mm256_set1_epi8(15);
    for (block, line) in slab.lines.iter().enumerate() {
        let x: [&Rounded; R] = std::array::from_fn(|row| &x[row][block]);
        let quads = &slab.quads[block * slab.depth..][..slab.depth];
        for part in 0..if WIDE { 4 } else { 2 } {
            let mut pairs = [[_mm256_setzero_si256(); 2]; R];
            for (index, quad) in (0..8).zip(quads) {
                let load = |at: usize| cast::<_, __m256i>(&quad.0.as_chunks::<8>().0[at]);
                let steps = match WIDE {
                    true => [
                        _mm256_and_si256(load(part), nibble),
                        _mm256_and_si256(_mm256_srli_epi16::<4>(load(part)), nibble),
                    ],
                    false => [load(2 * part), load(2 * part + 1)],
                };
                for (pairs, x) in pairs.iter_mut().zip(x) {
                    let codes = _mm256_set1_epi32(cast(&x.codes[index]));
                    for (pair, steps) in pairs.iter_mut().zip(steps) {
                        *pair = _mm256_add_epi16(*pair, _mm256_maddubs_epi16(steps, codes));
                    }
                }
            }
            for ((out, [first, second]), x) in out.iter_mut().zip(pairs).zip(x) {
                let widen = |pairs, factor| _mm256_madd_epi16(pairs, _mm256_set1_epi16(factor));
                let mut finish = |at: usize, dots| {
                    let load = |all: &[f32; PANEL]| cast::<_, __m256>(&all.as_chunks::<8>().0[at]);
                    let base = _mm256_mul_ps(load(&line.least), _mm256_set1_ps(x.total));
                    let block = _mm256_fmadd_ps(_mm256_cvtepi32_ps(dots), load(&line.scale), base);
                    let sum = _mm256_fmadd_ps(block, _mm256_set1_ps(x.unit), load(out));
                    out.as_chunks_mut::<8>().0[at] = cast(&sum);
                };
                if WIDE {
                    finish(part, _mm256_add_epi32(widen(first, 1), widen(second, 16)));
                } else {
                    finish(2 * part, widen(first, 1));
                    finish(2 * part + 1, widen(second, 1));
                }
            }
        }
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn look_up(table: &[u8; 16], quads: &mut [Quad]) {
    let table = _mm256_broadcastsi128_si256(cast(table));
    for quad in quads {
        let mut steps: [__m256i; 4] = cast(quad);
        for steps in &mut steps {
            *steps = _mm256_shuffle_epi8(table, *steps);
        }
        *quad = cast(&steps);
    }
}
