//! Factors as 16-bit integers, of which a processor multiplies twice as many at once as of `f32`.
//!
//! Each lane of a strip is scaled to a Euclidean length just below 2¹⁵. So every value fits 16 bits, and by
//! the Cauchy-Schwarz inequality every sum of products fits 32. A lane of 1,536 values is then off by
//! 0.035% of its length, where bf16 would be off by 0.17%. A value far below the others in its lane becomes 0.

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use super::matrix::Matrix;
use super::strips::{Packing, room, strip_len};
use super::vectors::{Avx2, Avx512, Vector, intrinsics};
use crate::kernel::simd::tiles::pieces;

/// The length of a lane in its units. It leaves room for what rounding adds.
const LENGTH: f32 = 32_700.0;
/// The strips that wait as floats, in the second-level cache.
const STAGED: usize = 4;
/// Outside this range, a sum of squares may have lost its terms or overflowed.
const SOUND: std::ops::Range<f32> = 1e-24..1e36;
/// What brings such a lane's values into the range, as a factor or a divisor: 2⁸⁰.
const LIFT: f32 = (1u128 << 80) as f32;

/// A vector of floats whose bits can also be taken as integers. The contract is that of [`Vector`].
pub(super) trait Integers: Packing {
    /// The strips of `b` in a tile, for which there are registers.
    const STRIPS: usize;

    /// As [`Vector::run`], with the instructions for integers too.
    unsafe fn run_on_integers(body: impl FnOnce());
    /// The nearest integers to the two, in the halves of each word.
    unsafe fn paired(self, second: Self) -> Self;
    /// 32-bit `sums` plus the products of the halves of each word.
    unsafe fn dot_of_halves(self, other: Self, sums: Self) -> Self;
    /// From 32-bit integers.
    unsafe fn to_floats(self) -> Self;
}

impl Integers for Avx2 {
    // A product needs a register of its own before it is added.
    const STRIPS: usize = 2;

    #[target_feature(enable = "avx2,fma")]
    unsafe fn run_on_integers(body: impl FnOnce()) {
        body()
    }

    intrinsics! {
        fn paired(self, second: Self) -> Self {
            let high = _mm256_slli_epi32::<16>(_mm256_cvtps_epi32(second.0));
            Self(_mm256_castsi256_ps(_mm256_blend_epi16::<0xaa>(_mm256_cvtps_epi32(self.0), high)))
        }

        fn dot_of_halves(self, other: Self, sums: Self) -> Self {
            Self(multiply_and_add(self.0, other.0, sums.0))
        }

        fn to_floats(self) -> Self {
            Self(_mm256_cvtepi32_ps(_mm256_castps_si256(self.0)))
        }
    }
}

/// At this very place: the optimizer may reorder sums of integers, and would run out of registers.
#[target_feature(enable = "avx2")]
#[inline]
fn multiply_and_add(a: __m256, b: __m256, mut sums: __m256) -> __m256 {
    // SAFETY: the function enables the instructions, which touch only their registers.
    unsafe {
        std::arch::asm!(
            "vpmaddwd {products}, {a}, {b}",
            "vpaddd {sums}, {sums}, {products}",
            sums = inout(ymm_reg) sums,
            a = in(ymm_reg) a,
            b = in(ymm_reg) b,
            products = out(ymm_reg) _,
            options(nomem, nostack, preserves_flags),
        );
    }
    sums
}

impl Integers for Avx512 {
    const STRIPS: usize = 3;

    #[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
    unsafe fn run_on_integers(body: impl FnOnce()) {
        body()
    }

    intrinsics! {
        fn paired(self, second: Self) -> Self {
            let high = _mm512_slli_epi32::<16>(_mm512_cvtps_epi32(second.0));
            Self(_mm512_castsi512_ps(_mm512_mask_blend_epi16(0xaaaa_aaaa, _mm512_cvtps_epi32(self.0), high)))
        }

        fn dot_of_halves(self, other: Self, sums: Self) -> Self {
            Self(multiply_into(self.0, other.0, sums.0))
        }

        fn to_floats(self) -> Self {
            Self(_mm512_cvtepi32_ps(_mm512_castps_si512(self.0)))
        }
    }
}

/// As one instruction, which the optimizer would part into two.
#[target_feature(enable = "avx512f,avx512vnni")]
#[inline]
fn multiply_into(a: __m512, b: __m512, mut sums: __m512) -> __m512 {
    // SAFETY: the function enables the instruction, which touches only its three registers.
    unsafe {
        std::arch::asm!(
            "vpdpwssd {sums}, {a}, {b}",
            sums = inout(zmm_reg) sums,
            a = in(zmm_reg) a,
            b = in(zmm_reg) b,
            options(nomem, nostack, preserves_flags),
        );
    }
    sums
}

/// Words of two 16-bit integers.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Shorts<F>(F);

impl<F: Integers> Vector for Shorts<F> {
    const LANES: usize = F::LANES;
    const DEPTH: usize = 2;

    intrinsics! {
        fn run(body: impl FnOnce()) {
            F::run_on_integers(body)
        }

        fn splat(word: f32) -> Self {
            Self(F::splat(word))
        }

        fn load(from: *const f32, count: usize) -> Self {
            Self(F::load(from, count))
        }

        fn store(self, to: *mut f32, count: usize) {
            self.0.store(to, count)
        }

        fn fma(self, factor: Self, term: Self) -> Self {
            Self(self.0.fma(factor.0, term.0))
        }

        fn transpose(rows: &mut [Self; 16]) {
            F::transpose(&mut *std::ptr::from_mut(rows).cast())
        }

        fn dot(self, other: Self, sums: Self) -> Self {
            Self(self.0.dot_of_halves(other.0, sums.0))
        }
    }
}

/// For each lane of a strip, the sum of the squares of its values times its factor.
///
/// # Safety
/// The processor must have the instructions of `F`.
#[inline(always)]
unsafe fn squares<F: Vector>(strip: &[F], factors: &[f32; 16]) -> [f32; 16] {
    // SAFETY: the caller vouches for the instructions, and both arrays hold a vector.
    unsafe {
        let (zero, factors) = (F::splat(0.0), F::load(factors.as_ptr(), F::LANES));
        let (mut sums, (fours, rest)) = ([zero; 4], strip.as_chunks::<4>());
        for four in fours {
            for (sum, values) in sums.iter_mut().zip(four) {
                let values = values.fma(factors, zero);
                *sum = values.fma(values, *sum);
            }
        }
        let mut total = zero;
        for values in rest {
            let values = values.fma(factors, zero);
            total = values.fma(values, total);
        }
        for sum in sums {
            total = sum.fma(F::splat(1.0), total);
        }
        let mut lanes = [1.0; 16];
        total.store(lanes.as_mut_ptr(), F::LANES);
        lanes
    }
}

/// Rounds a strip of floats. A lane with NaN or an infinity gets a unit that is not finite.
///
/// # Safety
/// The processor must have the instructions of `F`.
#[inline(always)]
unsafe fn round<F: Integers>(strip: &[F], out: &mut [MaybeUninit<Shorts<F>>]) {
    // SAFETY: the caller vouches for the instructions, and each array holds a vector.
    unsafe {
        let mut lifts = [1.0; 16];
        let mut sums = squares(strip, &lifts);
        if sums.iter().any(|sum| !SOUND.contains(sum)) {
            lifts = sums.map(|sum| match SOUND.contains(&sum) {
                true => 1.0,
                false if sum < 1.0 => LIFT,
                false => LIFT.recip(),
            });
            sums = squares(strip, &lifts);
        }
        let (mut units, mut inverses) = ([0.0; 16], [0.0; 16]);
        for lane in 0..F::LANES {
            let unit = sums[lane].sqrt() / LENGTH / lifts[lane];
            units[lane] = unit;
            // A fainter lane loses bits, and one of zeros stays so.
            if unit < f32::MIN_POSITIVE && unit > 0.0 {
                units[lane] = f32::MIN_POSITIVE;
            }
            inverses[lane] = if unit > 0.0 { units[lane].recip() } else { 0.0 };
        }
        let (zero, inverses) = (F::splat(0.0), F::load(inverses.as_ptr(), F::LANES));
        let (pairs, rest) = strip.as_chunks::<2>();
        for (out, [first, second]) in out.iter_mut().zip(pairs) {
            out.write(Shorts(
                first.fma(inverses, zero).paired(second.fma(inverses, zero)),
            ));
        }
        if let [last] = rest {
            out[pairs.len()].write(Shorts(last.fma(inverses, zero).paired(zero)));
        }
        out[out.len() - 1].write(Shorts::load(units.as_ptr(), F::LANES));
    }
}

impl<F: Integers> Packing for Shorts<F> {
    const WIDE: usize = F::STRIPS;
    const HAS_UNITS: bool = true;

    unsafe fn pack(source: Matrix, strips: &mut [MaybeUninit<Self>]) {
        let ([lanes, terms], each) = (source.shape, STAGED * F::LANES);
        let (mut staged, len) = (
            room::<F>([lanes.min(each), terms]),
            strip_len::<Self>(terms),
        );
        for (lanes, strips) in pieces(0..lanes, each).zip(strips.chunks_mut(STAGED * len)) {
            let count = lanes.len().div_ceil(F::LANES);
            // SAFETY: the caller vouches for the instructions, and `F::pack` writes the first `terms`
            // vectors of each of `count` strips.
            unsafe {
                F::pack(source.rows(lanes), &mut staged);
                Self::run(
                    #[inline(always)]
                    || {
                        let floats = staged.chunks(strip_len::<F>(terms)).take(count);
                        for (floats, out) in floats.zip(strips.chunks_mut(len)) {
                            round(
                                std::slice::from_raw_parts(floats.as_ptr().cast::<F>(), terms),
                                out,
                            );
                        }
                    },
                );
            }
        }
    }

    intrinsics! {
        fn in_units(self, units: Self) -> Self {
            Self(self.0.to_floats().fma(units.0, F::splat(0.0)))
        }
    }
}
