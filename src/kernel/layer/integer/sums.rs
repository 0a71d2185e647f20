//! The inner loop: one slab of weights times the blocks of some rows, for each instruction set.

use super::layout::{PANEL, Rounded, Slab};
use crate::kernel::simd::isa::Isa;

/// Adds a slab's share to the `sums` of each row. The blocks of row `i` start at `x[i * stride]`.
pub(super) fn add(
    isa: Isa,
    slab: Slab,
    (x, stride): (&[Rounded], usize),
    sums: &mut [[f32; PANEL]],
) {
    let row = |index: usize| &x[index * stride..][..slab.lines.len()];
    #[cfg(target_arch = "x86_64")]
    if isa.has_avx2() {
        let (fours, rest) = sums.as_chunks_mut::<4>();
        for (index, sums) in fours.iter_mut().enumerate() {
            x86::add(isa, slab, std::array::from_fn(|i| row(4 * index + i)), sums);
        }
        for (index, sums) in (4 * fours.len()..).zip(rest) {
            x86::add(isa, slab, [row(index)], std::array::from_mut(sums));
        }
        return;
    }
    for (index, sums) in sums.iter_mut().enumerate() {
        isa.run(
            #[inline(always)]
            || portable(slab, row(index), sums),
        );
    }
}

#[inline(always)]
fn portable(slab: Slab, x: &[Rounded], sums: &mut [f32; PANEL]) {
    for ((quads, line), x) in slab.quads.chunks(slab.depth).zip(slab.lines).zip(x) {
        let mut dots = [0i32; PANEL];
        for (quad, codes) in quads.iter().zip(x.codes) {
            for (dot, steps) in dots.iter_mut().zip(quad.0) {
                // A step times a code fits 16 bits, which narrow vectors multiply fastest.
                let term =
                    |i: usize| i32::from((steps >> (8 * i) & 0xff) as i16 * i16::from(codes[i]));
                *dot += term(0) + term(1) + term(2) + term(3);
            }
        }
        for (lane, sum) in sums.iter_mut().enumerate() {
            let block = (dots[lane] as f32).mul_add(line.scale[lane], line.least[lane] * x.total);
            *sum = block.mul_add(x.unit, *sum);
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Isa, PANEL, Rounded, Slab};

    /// The same numbers as vectors, or back.
    #[inline(always)]
    fn cast<A: Copy, B: Copy>(numbers: &A) -> B {
        const { assert!(size_of::<A>() == size_of::<B>()) };
        // SAFETY: the sizes agree, and this module casts only arrays of numbers and of vectors,
        // for which all bits are valid.
        unsafe { std::mem::transmute_copy(numbers) }
    }

    /// `isa` must have AVX2.
    pub(super) fn add<const R: usize>(
        isa: Isa,
        slab: Slab,
        x: [&[Rounded]; R],
        sums: &mut [[f32; PANEL]; R],
    ) {
        assert!(isa.has_avx2());
        // SAFETY: an `Isa` has only extensions that were detected.
        unsafe {
            match (isa.has_vnni(), slab.bits) {
                (true, _) => vnni(slab, x, sums),
                (false, ..=4) => avx2::<R, false>(slab, x, sums),
                (false, _) => avx2::<R, true>(slab, x, sums),
            }
        }
    }

    #[target_feature(enable = "avx512f,avx512vnni")]
    fn vnni<const R: usize>(slab: Slab, x: [&[Rounded]; R], out: &mut [[f32; PANEL]; R]) {
        let mut sums: [[__m512; 2]; R] = cast(out);
        for (block, line) in slab.lines.iter().enumerate() {
            let x: [&Rounded; R] = std::array::from_fn(|row| &x[row][block]);
            let mut dots = [[_mm512_setzero_si512(); 2]; R];
            let quads = &slab.quads[block * slab.depth..][..slab.depth];
            for (index, quad) in (0..8).zip(quads) {
                let steps: [__m512i; 2] = cast(quad);
                for (dots, x) in dots.iter_mut().zip(x) {
                    let codes = _mm512_set1_epi32(cast(&x.codes[index]));
                    for (dot, steps) in dots.iter_mut().zip(steps) {
                        *dot = _mm512_dpbusd_epi32(*dot, steps, codes);
                    }
                }
            }
            let [scale, least]: [[__m512; 2]; 2] = cast(line);
            for ((sums, dots), x) in sums.iter_mut().zip(dots).zip(x) {
                for half in 0..2 {
                    let base = _mm512_mul_ps(least[half], _mm512_set1_ps(x.total));
                    let block = _mm512_fmadd_ps(_mm512_cvtepi32_ps(dots[half]), scale[half], base);
                    sums[half] = _mm512_fmadd_ps(block, _mm512_set1_ps(x.unit), sums[half]);
                }
            }
        }
        *out = cast(&sums);
    }

    /// A block's products of 4-bit steps add up within 16 bits: 16 × 15 × 127 in a lane. `WIDE`
    /// steps go as two such halves.
    #[target_feature(enable = "avx2,fma")]
    fn avx2<const R: usize, const WIDE: bool>(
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
                        let load =
                            |all: &[f32; PANEL]| cast::<_, __m256>(&all.as_chunks::<8>().0[at]);
                        let base = _mm256_mul_ps(load(&line.least), _mm256_set1_ps(x.total));
                        let block =
                            _mm256_fmadd_ps(_mm256_cvtepi32_ps(dots), load(&line.scale), base);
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
}
