//! The inner loop for any processor. It defines the bits that the others must give.

use super::layout::{PANEL, Quad, Rounded, Slab};
use crate::kernel::simd::lanes::Real;

#[inline(always)]
pub(super) fn add(slab: Slab, x: &[Rounded], sums: &mut [f32; PANEL]) {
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
            let block = (dots[lane] as f32).quick_fma(line.scale[lane], line.least[lane] * x.total);
            *sum = block.quick_fma(x.unit, *sum);
        }
    }
}

pub(super) fn look_up(table: &[u8; 16], quads: &mut [Quad]) {
    for word in quads.iter_mut().flat_map(|quad| &mut quad.0) {
        *word = u32::from_le_bytes(word.to_le_bytes().map(|step| table[usize::from(step & 15)]));
    }
}
