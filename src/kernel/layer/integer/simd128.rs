//! The inner loop for WebAssembly's simd128.
//!
//! Its only dot product is of pairs of 16-bit numbers. So the four bytes of a lane go as two pairs:
//! the even bytes and the odd ones.

use std::arch::wasm32::*;

use super::layout::{BLOCK, PANEL, Quad, Rounded, Slab, cast};

pub(super) fn add<const R: usize>(slab: Slab, x: [&[Rounded]; R], out: &mut [[f32; PANEL]; R]) {
    // Eight vectors of sums take half of the registers of an x86 host.
    match R {
        1 => add_by::<R, 8>(slab, x, out),
        _ => add_by::<R, 2>(slab, x, out),
    }
}

/// Sums `V` vectors of outputs at once.
///
/// Run `benches/wasm` after a change. It takes three times as long if the loops iterate over arrays
/// by value, which the optimizer may leave in memory, or if it unrolls the loop over the quads.
#[inline(never)]
fn add_by<const R: usize, const V: usize>(
    slab: Slab,
    x: [&[Rounded]; R],
    out: &mut [[f32; PANEL]; R],
) {
    let mut codes = [[[0; BLOCK / 4]; 2]; R];
    for (block, line) in slab.lines.iter().enumerate() {
        for row in 0..R {
            codes[row] = pairs_of_codes(&x[row][block]);
        }
        let quads = &slab.quads[block * slab.depth..][..slab.depth];
        for part in 0..PANEL / 4 / V {
            let mut dots = [[i32x4_splat(0); R]; V];
            for (index, quad) in (0..BLOCK / 4).zip(quads) {
                for (at, dots) in dots.iter_mut().enumerate() {
                    let steps: v128 = cast(&quad.0.as_chunks::<4>().0[part * V + at]);
                    let (even, odd) = (v128_and(steps, u16x8_splat(0xff)), u16x8_shr(steps, 8));
                    for row in 0..R {
                        let terms = i32x4_add(
                            i32x4_dot_i16x8(even, u32x4_splat(codes[row][0][index])),
                            i32x4_dot_i16x8(odd, u32x4_splat(codes[row][1][index])),
                        );
                        dots[row] = i32x4_add(dots[row], terms);
                    }
                }
            }
            for (at, dots) in dots.iter().enumerate() {
                let at = part * V + at;
                let load = |all: &[f32; PANEL]| cast::<_, v128>(&all.as_chunks::<4>().0[at]);
                for row in 0..R {
                    let x = &x[row][block];
                    let share = f32x4_add(
                        f32x4_mul(f32x4_convert_i32x4(dots[row]), load(&line.scale)),
                        f32x4_mul(load(&line.least), f32x4_splat(x.total)),
                    );
                    let sum = f32x4_add(f32x4_mul(share, f32x4_splat(x.unit)), load(&out[row]));
                    out[row].as_chunks_mut::<4>().0[at] = cast(&sum);
                }
            }
        }
    }
}

/// The even codes of each quad as two 16-bit numbers, and the odd ones.
#[inline(always)]
fn pairs_of_codes(x: &Rounded) -> [[u32; BLOCK / 4]; 2] {
    let [first, second]: [v128; 2] = cast(&x.codes);
    let odd = |codes| i16x8_shr(codes, 8);
    let even = |codes| odd(i16x8_shl(codes, 8));
    cast(&[even(first), even(second), odd(first), odd(second)])
}

pub(super) fn look_up(table: &[u8; 16], quads: &mut [Quad]) {
    let table = cast(table);
    for quad in quads {
        for steps in quad.0.as_chunks_mut::<4>().0 {
            *steps = cast(&u8x16_swizzle(table, cast(steps)));
        }
    }
}
