//! The inner loop for AVX-512 with its dot products of bytes.

use std::arch::x86_64::*;

use super::layout::{PANEL, Rounded, Slab, cast};

#[target_feature(enable = "avx512f,avx512vnni")]
pub(super) fn add<const R: usize>(slab: Slab, x: [&[Rounded]; R], out: &mut [[f32; PANEL]; R]) {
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
