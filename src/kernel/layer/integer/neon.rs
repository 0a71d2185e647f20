//! The inner loop for NEON, with and without its dot products of bytes.

use std::arch::aarch64::*;
use std::arch::asm;

use super::layout::{PANEL, Quad, Rounded, Slab, cast};

/// Outputs that are summed at once. With four rows, their sums take half of the registers.
const PART: usize = 16;

#[target_feature(enable = "neon")]
pub(super) fn add<const R: usize>(slab: Slab, x: [&[Rounded]; R], out: &mut [[f32; PANEL]; R]) {
    // Two products add up within 16 bits: 2 × 128 × 127.
    let dot = |sums, a, b| {
        let low = vmull_s8(vget_low_s8(a), vget_low_s8(b));
        vpadalq_s16(sums, vpaddq_s16(low, vmull_high_s8(a, b)))
    };
    add_with(dot, slab, x, out);
}

#[target_feature(enable = "neon,dotprod")]
pub(super) fn add_by_dot_products<const R: usize>(
    slab: Slab,
    x: [&[Rounded]; R],
    out: &mut [[f32; PANEL]; R],
) {
    add_with(|sums, a, b| sdot(sums, a, b), slab, x, out);
}

/// The intrinsic for this instruction is not in stable Rust.
#[target_feature(enable = "neon,dotprod")]
#[inline]
fn sdot(mut sums: int32x4_t, a: int8x16_t, b: int8x16_t) -> int32x4_t {
    // SAFETY: the instruction is enabled here, and touches only these registers.
    unsafe {
        asm!(
            "sdot {sums:v}.4s, {a:v}.16b, {b:v}.16b",
            sums = inout(vreg) sums,
            a = in(vreg) a,
            b = in(vreg) b,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    sums
}

/// `dot` adds the products of four signed bytes to each lane. So a step goes in as `step - 128`,
/// and a block's sum starts at 128 times the sum of its codes.
#[inline(always)]
fn add_with<const R: usize>(
    dot: impl Fn(int32x4_t, int8x16_t, int8x16_t) -> int32x4_t,
    slab: Slab,
    x: [&[Rounded]; R],
    out: &mut [[f32; PANEL]; R],
) {
    // SAFETY: the intrinsics need only NEON, which both callers have.
    unsafe {
        for (block, line) in slab.lines.iter().enumerate() {
            let x: [&Rounded; R] = std::array::from_fn(|row| &x[row][block]);
            let quads = &slab.quads[block * slab.depth..][..slab.depth];
            for part in 0..PANEL / PART {
                let mut dots = x.map(|x| [vdupq_n_s32(128 * x.total as i32); PART / 4]);
                for (index, quad) in (0..8).zip(quads) {
                    let steps: [int8x16_t; PART / 4] = cast(&quad.0.as_chunks::<PART>().0[part]);
                    let steps = steps.map(|steps| veorq_s8(steps, vdupq_n_s8(i8::MIN)));
                    for (dots, x) in dots.iter_mut().zip(x) {
                        let codes = vreinterpretq_s8_s32(vdupq_n_s32(cast(&x.codes[index])));
                        for (sums, steps) in dots.iter_mut().zip(steps) {
                            *sums = dot(*sums, steps, codes);
                        }
                    }
                }
                let load = |all: &[f32; PANEL]| -> [float32x4_t; PART / 4] {
                    cast(&all.as_chunks::<PART>().0[part])
                };
                let (scale, least) = (load(&line.scale), load(&line.least));
                for ((out, dots), x) in out.iter_mut().zip(dots).zip(x) {
                    let mut sums = load(out);
                    for (at, sum) in sums.iter_mut().enumerate() {
                        let base = vmulq_n_f32(least[at], x.total);
                        let block = vfmaq_f32(base, vcvtq_f32_s32(dots[at]), scale[at]);
                        *sum = vfmaq_n_f32(*sum, block, x.unit);
                    }
                    out.as_chunks_mut::<PART>().0[part] = cast(&sums);
                }
            }
        }
    }
}

#[target_feature(enable = "neon")]
pub(super) fn look_up(table: &[u8; 16], quads: &mut [Quad]) {
    let table = cast(table);
    for quad in quads {
        let steps: [uint8x16_t; PANEL / 4] = cast(quad);
        *quad = cast(&steps.map(|steps| vqtbl1q_u8(table, steps)));
    }
}
