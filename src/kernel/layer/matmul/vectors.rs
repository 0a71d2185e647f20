//! What the packed product needs of AVX2, of AVX-512, and of AVX-512 with bf16.

use std::arch::x86_64::*;

/// A vector of 32-bit words. A word holds one `f32`, or two neighbours along a sum in 16 bits each.
///
/// Every method needs the instructions of its type, and pointers that are valid for what it says
/// that it reads or writes.
pub(super) trait Vector: Copy {
    const LANES: usize;
    /// The values in a word.
    const DEPTH: usize;

    /// Runs `body` with the instructions enabled. Mark it, and all it calls, `#[inline(always)]`.
    unsafe fn run(body: impl FnOnce());
    unsafe fn splat(word: f32) -> Self;
    /// Reads `count` words, or a whole vector if that is fewer. The rest are zeros.
    unsafe fn load(from: *const f32, count: usize) -> Self;
    /// Writes as many.
    unsafe fn store(self, to: *mut f32, count: usize);
    /// `self * factor + term`, for words that are `f32`.
    unsafe fn fma(self, factor: Self, term: Self) -> Self;
    /// Transposes the first `LANES` vectors.
    unsafe fn transpose(rows: &mut [Self; 16]);

    /// `sums` plus the products of the values in each word.
    #[inline(always)]
    unsafe fn dot(self, other: Self, sums: Self) -> Self {
        // SAFETY: the caller's contract is passed on.
        unsafe { self.fma(other, sums) }
    }

    /// Words made of up to `count` values that follow each other along a sum.
    #[inline(always)]
    unsafe fn along(from: *const f32, count: usize) -> Self {
        // SAFETY: the caller's contract is passed on.
        unsafe { Self::load(from, count) }
    }

    /// Words made of up to `count` values from each of `DEPTH` rows. A missing row is zeros.
    #[inline(always)]
    unsafe fn across(first: *const f32, _second: Option<*const f32>, count: usize) -> Self {
        // SAFETY: the caller's contract is passed on.
        unsafe { Self::load(first, count) }
    }
}

/// Defines methods that only hand their caller's contract on to intrinsics.
macro_rules! intrinsics {
    ($(fn $name:ident($($arguments:tt)*) $(-> $result:ty)? $body:block)*) => {$(
        #[inline(always)]
        unsafe fn $name($($arguments)*) $(-> $result)? {
            // SAFETY: the caller vouches for the instructions and the pointers.
            unsafe { $body }
        }
    )*};
}

/// Defines [`Vector::run`] for these features.
macro_rules! enabling {
    ($features:literal) => {
        #[target_feature(enable = $features)]
        unsafe fn run(body: impl FnOnce()) {
            body()
        }
    };
}

pub(super) use intrinsics;

#[derive(Clone, Copy)]
pub(super) struct Avx2(pub(super) __m256);

/// Set in the first `count` of eight lanes.
#[target_feature(enable = "avx2")]
#[inline]
fn first_lanes(count: usize) -> __m256i {
    let lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
    _mm256_cmpgt_epi32(_mm256_set1_epi32(count as i32), lanes)
}

/// `a * b + sums`, at this very place. A tile needs all 16 registers, and the optimizer would read
/// one factor early and keep a sum in memory for it, at half the speed.
#[target_feature(enable = "avx2,fma")]
#[inline]
fn fma_in_order(a: __m256, b: __m256, mut sums: __m256) -> __m256 {
    // SAFETY: the function enables the instruction, which touches only its three registers.
    unsafe {
        std::arch::asm!(
            "vfmadd231ps {sums}, {a}, {b}",
            sums = inout(ymm_reg) sums,
            a = in(ymm_reg) a,
            b = in(ymm_reg) b,
            options(nomem, nostack, preserves_flags),
        );
    }
    sums
}

impl Vector for Avx2 {
    const LANES: usize = 8;
    const DEPTH: usize = 1;

    enabling!("avx2,fma");
    intrinsics! {
        fn splat(word: f32) -> Self {
            Self(_mm256_set1_ps(word))
        }

        fn load(from: *const f32, count: usize) -> Self {
            Self(match count {
                8.. => _mm256_loadu_ps(from),
                _ => _mm256_maskload_ps(from, first_lanes(count)),
            })
        }

        fn store(self, to: *mut f32, count: usize) {
            match count {
                8.. => _mm256_storeu_ps(to, self.0),
                _ => _mm256_maskstore_ps(to, first_lanes(count), self.0),
            }
        }

        fn fma(self, factor: Self, term: Self) -> Self {
            Self(_mm256_fmadd_ps(self.0, factor.0, term.0))
        }

        fn dot(self, other: Self, sums: Self) -> Self {
            Self(fma_in_order(self.0, other.0, sums.0))
        }

        fn transpose(rows: &mut [Self; 16]) {
            for _ in 0..2 {
                let old = *rows;
                for i in [0, 1, 4, 5] {
                    let (a, b, to) = (old[i].0, old[i + 2].0, i + i % 2);
                    rows[to] = Self(_mm256_unpacklo_ps(a, b));
                    rows[to + 1] = Self(_mm256_unpackhi_ps(a, b));
                }
            }
            for i in 0..4 {
                let (a, b) = (rows[i].0, rows[i + 4].0);
                rows[i] = Self(_mm256_permute2f128_ps::<0x20>(a, b));
                rows[i + 4] = Self(_mm256_permute2f128_ps::<0x31>(a, b));
            }
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Avx512(pub(super) __m512);

impl Vector for Avx512 {
    const LANES: usize = 16;
    const DEPTH: usize = 1;

    enabling!("avx512f");
    intrinsics! {
        fn splat(word: f32) -> Self {
            Self(_mm512_set1_ps(word))
        }

        fn load(from: *const f32, count: usize) -> Self {
            Self(match count {
                16.. => _mm512_loadu_ps(from),
                _ => _mm512_maskz_loadu_ps((1 << count) - 1, from),
            })
        }

        fn store(self, to: *mut f32, count: usize) {
            match count {
                16.. => _mm512_storeu_ps(to, self.0),
                _ => _mm512_mask_storeu_ps(to, (1 << count) - 1, self.0),
            }
        }

        fn fma(self, factor: Self, term: Self) -> Self {
            Self(_mm512_fmadd_ps(self.0, factor.0, term.0))
        }

        fn transpose(rows: &mut [Self; 16]) {
            // Each round interleaves the two halves, which turns an element's index by one bit.
            let low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            let high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
            for _ in 0..4 {
                let old = *rows;
                for i in 0..8 {
                    rows[2 * i] = Self(_mm512_permutex2var_ps(old[i].0, low, old[i + 8].0));
                    rows[2 * i + 1] = Self(_mm512_permutex2var_ps(old[i].0, high, old[i + 8].0));
                }
            }
        }
    }
}

/// Rounds to bf16, ties to even, and sums in `f32`. Denormals count as zero.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Bf16(Avx512);

impl Bf16 {
    /// The values of both in bf16, those of `low` first.
    #[target_feature(enable = "avx512f,avx512bf16")]
    #[inline]
    fn narrow(low: Self, high: Self) -> __m512i {
        // SAFETY: both types are any 512 bits.
        unsafe { std::mem::transmute(_mm512_cvtne2ps_pbh(high.0.0, low.0.0)) }
    }
}

impl Vector for Bf16 {
    const LANES: usize = 16;
    const DEPTH: usize = 2;

    enabling!("avx512f,avx512bw,avx512bf16");
    intrinsics! {
        fn splat(word: f32) -> Self {
            Self(Avx512::splat(word))
        }

        fn load(from: *const f32, count: usize) -> Self {
            Self(Avx512::load(from, count))
        }

        fn store(self, to: *mut f32, count: usize) {
            self.0.store(to, count)
        }

        fn fma(self, factor: Self, term: Self) -> Self {
            Self(self.0.fma(factor.0, term.0))
        }

        fn transpose(rows: &mut [Self; 16]) {
            Avx512::transpose(&mut *std::ptr::from_mut(rows).cast())
        }

        fn dot(self, other: Self, sums: Self) -> Self {
            let [a, b] = std::mem::transmute::<[Self; 2], [__m512bh; 2]>([self, other]);
            Self(Avx512(_mm512_dpbf16_ps(sums.0.0, a, b)))
        }

        fn along(from: *const f32, count: usize) -> Self {
            let high = Self::load(from.wrapping_add(16), count.saturating_sub(16));
            Self(Avx512(_mm512_castsi512_ps(Self::narrow(Self::load(from, count), high))))
        }

        fn across(first: *const f32, second: Option<*const f32>, count: usize) -> Self {
            let second = match second {
                Some(second) => Self::load(second, count),
                None => Self::splat(0.0),
            };
            // Half-words 0, 16, 1, 17, and so on.
            let lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
            let twice = _mm512_mullo_epi32(lanes, _mm512_set1_epi32(0x1_0001));
            let order = _mm512_add_epi32(twice, _mm512_set1_epi32(16 << 16));
            let halves = Self::narrow(Self::load(first, count), second);
            Self(Avx512(_mm512_castsi512_ps(_mm512_permutexvar_epi16(order, halves))))
        }
    }
}
