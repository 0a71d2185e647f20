//! The inner loop for WebAssembly's simd128.
//!
//! Its only dot product is of pairs of 16-bit numbers. So the four bytes of a lane go as two pairs:
//! the even bytes and the odd ones.

use std::arch::wasm32::*;

use super::layout::{BLOCK, PANEL, Quad, Rounded, Slab, cast};

pub(super) fn add<const R: usize>(slab: Slab, x: [&[Rounded]; R], out: &mut [[f32; PANEL]; R]) {
    // Eight vectors of sums leave room for the operands in the 16 registers of an x86 host.
    match R {
        1 => add_by::<R, 8>(slab, x, out),
        _ => add_by::<R, 2>(slab, x, out),
    }
}

/// Sums `V` vectors of outputs at once.
fn add_by<const R: usize, const V: usize>(
    slab: Slab,
    x: [&[Rounded]; R],
    out: &mut [[f32; PANEL]; R],
) {
    for (block, line) in slab.lines.iter().enumerate() {
        let x: [&Rounded; R] = std::array::from_fn(|row| &x[row][block]);
        let codes = x.map(pairs_of_codes);
        let quads = &slab.quads[block * slab.depth..][..slab.depth];
        for first in (0..PANEL / 4).step_by(V) {
            let mut dots = [[i32x4_splat(0); V]; R];
            for (index, quad) in (0..BLOCK / 4).zip(quads) {
                for at in 0..V {
                    let steps: v128 = cast(&quad.0.as_chunks::<4>().0[first + at]);
                    let halves = [v128_and(steps, u16x8_splat(0xff)), u16x8_shr(steps, 8)];
                    for (dots, codes) in dots.iter_mut().zip(&codes) {
                        for (steps, codes) in halves.into_iter().zip(codes) {
                            let terms = i32x4_dot_i16x8(steps, u32x4_splat(codes[index]));
                            dots[at] = i32x4_add(dots[at], terms);
                        }
                    }
                }
            }
            for ((out, dots), x) in out.iter_mut().zip(dots).zip(x) {
                for (at, dots) in (first..).zip(dots) {
                    let load = |all: &[f32; PANEL]| cast::<_, v128>(&all.as_chunks::<4>().0[at]);
                    let block = f32x4_add(
                        f32x4_mul(f32x4_convert_i32x4(dots), load(&line.scale)),
                        f32x4_mul(load(&line.least), f32x4_splat(x.total)),
                    );
                    let sum = f32x4_add(f32x4_mul(block, f32x4_splat(x.unit)), load(out));
                    out.as_chunks_mut::<4>().0[at] = cast(&sum);
                }
            }
        }
    }
}

/// The even codes of each quad as two 16-bit numbers, and the odd ones.
#[inline(always)]
fn pairs_of_codes(x: &Rounded) -> [[u32; BLOCK / 4]; 2] {
    let codes: [v128; 2] = cast(&x.codes);
    cast(&[
        codes.map(|codes| i16x8_shr(i16x8_shl(codes, 8), 8)),
        codes.map(|codes| i16x8_shr(codes, 8)),
    ])
}

pub(super) fn look_up(table: &[u8; 16], quads: &mut [Quad]) {
    let table = cast(table);
    for quad in quads {
        let steps: [v128; PANEL / 4] = cast(quad);
        *quad = cast(&steps.map(|steps| u8x16_swizzle(table, steps)));
    }
}
