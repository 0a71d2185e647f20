//! The packed form of an operand. A strip is `LANES` rows of `a`, or columns of `b`, as one vector for each
//! word along the sum.

use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
use std::mem::MaybeUninit;

use super::matrix::Matrix;
use super::vectors::{Avx2, Avx512, Bf16, Vector};

/// The rows to read ahead, where a strip takes a little of each.
const AHEAD: usize = 16;

/// How a vector's words are made of a matrix.
pub(super) trait Packing: Vector {
    /// The strips of `b` in a tile: 2 or 3.
    const WIDE: usize = 3;
    /// Whether a strip ends in a vector of what each lane's integers count in.
    const HAS_UNITS: bool = false;

    /// Copies a `[lanes, terms]` matrix into strips. It writes every word that has a term.
    ///
    /// # Safety
    /// The processor must have the instructions of this type.
    unsafe fn pack(source: Matrix, strips: &mut [MaybeUninit<Self>]) {
        // SAFETY: the caller's contract is passed on.
        unsafe { copy(source, strips) }
    }

    /// Sums of integers as floats, each times its lane's unit.
    ///
    /// # Safety
    /// As for [`pack`](Self::pack).
    #[inline(always)]
    unsafe fn in_units(self, _units: Self) -> Self {
        self
    }
}

impl Packing for Avx2 {}
impl Packing for Avx512 {}
impl Packing for Bf16 {}

/// The vectors that a strip takes for a sum of this length.
pub(super) fn strip_len<V: Packing>(terms: usize) -> usize {
    terms.div_ceil(V::DEPTH).next_multiple_of(V::LANES) + usize::from(V::HAS_UNITS)
}

/// Room for the strips of a `[lanes, terms]` matrix.
pub(super) fn room<V: Packing>([lanes, terms]: [usize; 2]) -> Box<[MaybeUninit<V>]> {
    Box::new_uninit_slice(lanes.div_ceil(V::LANES) * strip_len::<V>(terms))
}

/// [`Packing::pack`] for words that are floats.
///
/// # Safety
/// The processor must have the instructions of `V`.
unsafe fn copy<V: Packing>(source: Matrix, strips: &mut [MaybeUninit<V>]) {
    let ([lanes, terms], [apart, onward]) = (source.shape, source.strides);
    let (from, len) = (source.data.as_ptr(), strip_len::<V>(terms));
    let strips = &mut strips[..lanes.div_ceil(V::LANES) * len];
    // SAFETY: each read starts at an element of `source`, and takes no more than is left of it
    // along the axis whose stride is 1. A prefetch may point anywhere.
    unsafe {
        V::run(
            #[inline(always)]
            move || {
                if onward != 1 {
                    for word in 0..terms.div_ceil(V::DEPTH) {
                        let term = word * V::DEPTH;
                        for strip in 0..lanes.div_ceil(V::LANES) {
                            let first = from.add(term * onward + strip * V::LANES);
                            for row in AHEAD..AHEAD + V::DEPTH {
                                _mm_prefetch::<_MM_HINT_T0>(
                                    first.wrapping_add(row * onward).cast(),
                                );
                            }
                            let second = (term + 1 < terms).then_some(first.wrapping_add(onward));
                            strips[strip * len + word].write(V::across(
                                first,
                                second,
                                lanes - strip * V::LANES,
                            ));
                        }
                    }
                    return;
                }
                for (index, strip) in strips.chunks_mut(len).enumerate() {
                    for (block, out) in strip.chunks_exact_mut(V::LANES).enumerate() {
                        let (top, term) = (index * V::LANES, block * V::LANES * V::DEPTH);
                        let mut rows = [V::splat(0.0); 16];
                        for (lane, row) in rows[..V::LANES].iter_mut().enumerate() {
                            // Lanes beyond the last repeat it. Their sums are not stored.
                            let lane = (top + lane).min(lanes - 1);
                            let first = from.add(lane * apart + term);
                            for line in 0..V::DEPTH {
                                // Rows are too short for the processor to learn their stride.
                                let next = first.wrapping_add(V::LANES * (apart + line));
                                _mm_prefetch::<_MM_HINT_T1>(next.cast());
                            }
                            *row = V::along(first, terms - term);
                        }
                        V::transpose(&mut rows);
                        for (out, row) in out.iter_mut().zip(rows) {
                            out.write(row);
                        }
                    }
                }
            },
        )
    }
}
