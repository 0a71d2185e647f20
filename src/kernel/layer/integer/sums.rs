//! Hands the inner loops to the file of an instruction set.

use super::layout::{PANEL, Quad, Rounded, Slab};
#[cfg(target_arch = "aarch64")]
use super::neon;
use super::portable;
#[cfg(target_feature = "simd128")]
use super::simd128;
#[cfg(target_arch = "x86_64")]
use super::{avx2, vnni};
use crate::kernel::simd::isa::Isa;

/// Adds a slab's share to the `sums` of each row. The blocks of row `i` start at `x[i * stride]`.
pub(super) fn add(
    isa: Isa,
    slab: Slab,
    (x, stride): (&[Rounded], usize),
    sums: &mut [[f32; PANEL]],
) {
    let row = |index: usize| &x[index * stride..][..slab.lines.len()];
    let (fours, rest) = sums.as_chunks_mut::<4>();
    for (index, sums) in fours.iter_mut().enumerate() {
        add_rows(isa, slab, std::array::from_fn(|i| row(4 * index + i)), sums);
    }
    for (index, sums) in (4 * fours.len()..).zip(rest) {
        add_rows(isa, slab, [row(index)], std::array::from_mut(sums));
    }
}

/// The same for `R` rows, which share each load of the weights.
fn add_rows<const R: usize>(
    isa: Isa,
    slab: Slab,
    x: [&[Rounded]; R],
    sums: &mut [[f32; PANEL]; R],
) {
    #[cfg(target_arch = "x86_64")]
    if isa.has_avx2() {
        // SAFETY: an `Isa` has only extensions that were detected.
        return unsafe {
            match (isa.has_vnni(), slab.bits) {
                (true, _) => vnni::add(slab, x, sums),
                (false, ..=4) => avx2::add::<R, false>(slab, x, sums),
                (false, _) => avx2::add::<R, true>(slab, x, sums),
            }
        };
    }
    #[cfg(target_arch = "aarch64")]
    if isa.has_neon() {
        // SAFETY: an `Isa` has only extensions that were detected.
        return unsafe {
            match isa.has_dotprod() {
                true => neon::add_by_dot_products(slab, x, sums),
                false => neon::add(slab, x, sums),
            }
        };
    }
    #[cfg(target_feature = "simd128")]
    if isa.has_simd128() {
        return simd128::add(slab, x, sums);
    }
    for (x, sums) in x.into_iter().zip(sums) {
        isa.run(
            #[inline(always)]
            || portable::add(slab, x, sums),
        );
    }
}

/// Replaces each step, which must be below 16, with its entry in `table`.
pub(super) fn look_up(isa: Isa, table: &[u8; 16], quads: &mut [Quad]) {
    #[cfg(target_arch = "x86_64")]
    if isa.has_avx2() {
        // SAFETY: an `Isa` has only extensions that were detected.
        return unsafe { avx2::look_up(table, quads) };
    }
    #[cfg(target_arch = "aarch64")]
    if isa.has_neon() {
        // SAFETY: an `Isa` has only extensions that were detected.
        return unsafe { neon::look_up(table, quads) };
    }
    #[cfg(target_feature = "simd128")]
    if isa.has_simd128() {
        return simd128::look_up(table, quads);
    }
    isa.run(|| portable::look_up(table, quads));
}
