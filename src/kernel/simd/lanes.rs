//! The lane types that the formulas are written over.

use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};

/// `f32` or `f64`, with only operations that vectorize.
pub(crate) trait Real:
    Copy
    + Send
    + Sync
    + PartialOrd
    + Add<Output = Self>
    + AddAssign
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
    + 'static
{
    const ZERO: Self;
    const HALF: Self;
    const ONE: Self;
    /// A series is cut where its terms fall below this.
    const NEGLIGIBLE: f64;
    /// `exp(-UNDERFLOW)` counts as zero. Its square is still a normal number, which keeps
    /// denormals, and their cost, out of the formulas.
    const UNDERFLOW: f64;
    /// A larger k is treated as this one, so that slopes stay representable.
    const SHARPEST: f64;
    /// Taylor terms that give sine and cosine on `[-π/2, π/2]` to the accuracy needed.
    const TAYLOR_TERMS: usize;

    fn of(value: f64) -> Self;
    fn wide(self) -> f64;
    fn abs(self) -> Self;
    /// Negated if the sign bit of `sign` is set.
    fn flipped_by(self, sign: Self) -> Self;
    fn is_nan(self) -> bool;
    /// The nearest integer, ties to even.
    fn nearest(self) -> Self;
    /// A whole number from 0 to 255 as a byte.
    fn low_byte(self) -> u8;
    /// `self * factor + term`, rounded once. Without such an instruction, as in WebAssembly, it is a
    /// slow library call.
    fn fma(self, factor: Self, term: Self) -> Self;
    /// `2^self`, for `self` within the exponents of normal numbers.
    fn pow2(self) -> Self;
    /// The same as `[top, bottom]`, in fewer steps, for formulas that divide anyway.
    fn pow2_quotient(self) -> [Self; 2];

    /// [`fma`](Self::fma) for inference, which can bear a second rounding. WebAssembly takes one,
    /// and so stays in vectors.
    #[inline(always)]
    fn quick_fma(self, factor: Self, term: Self) -> Self {
        match cfg!(target_family = "wasm") {
            true => self * factor + term,
            false => self.fma(factor, term),
        }
    }

    /// The larger of the two; `floor` if `self` is NaN.
    #[inline(always)]
    fn at_least(self, floor: Self) -> Self {
        if self > floor { self } else { floor }
    }

    /// The smaller of the two; `ceiling` if `self` is NaN.
    #[inline(always)]
    fn at_most(self, ceiling: Self) -> Self {
        if self < ceiling { self } else { ceiling }
    }

    /// Clamps, and keeps NaN.
    #[inline(always)]
    fn within(self, low: Self, high: Self) -> Self {
        high.at_most(low.at_least(self))
    }
}

macro_rules! shared {
    ($float:ty) => {
        const ZERO: Self = 0.0;
        const HALF: Self = 0.5;
        const ONE: Self = 1.0;

        #[inline(always)]
        fn of(value: f64) -> Self {
            value as $float
        }
        #[inline(always)]
        fn wide(self) -> f64 {
            self.into()
        }
        #[inline(always)]
        fn abs(self) -> Self {
            <$float>::abs(self)
        }
        #[inline(always)]
        fn flipped_by(self, sign: Self) -> Self {
            Self::from_bits(self.to_bits() ^ sign.to_bits() & (-Self::ZERO).to_bits())
        }
        #[inline(always)]
        fn is_nan(self) -> bool {
            <$float>::is_nan(self)
        }
        #[inline(always)]
        fn nearest(self) -> Self {
            self.round_ties_even()
        }
        #[inline(always)]
        fn low_byte(self) -> u8 {
            // The sum has no room for a fraction, so the number is in its lowest bits.
            (self + 1.0 / <$float>::EPSILON).to_bits() as u8
        }
        #[inline(always)]
        fn fma(self, factor: Self, term: Self) -> Self {
            self.mul_add(factor, term)
        }
    };
}

impl Real for f32 {
    shared!(f32);
    const NEGLIGIBLE: f64 = 6e-8;
    const UNDERFLOW: f64 = 40.0;
    const SHARPEST: f64 = 1e36;
    const TAYLOR_TERMS: usize = 6;

    #[inline(always)]
    fn pow2(self) -> Self {
        pow2_by(self, polynomial)
    }

    #[inline(always)]
    fn pow2_quotient(self) -> [Self; 2] {
        // 2^f is (c + b f + f²) / (c - b f + f²) on [-1/2, 1/2]: exact at 0, relative error 5e-7.
        const FIT: [f32; 2] = [25.038_988, 8.677_798];
        let (fraction, exponent) = split_power(self);
        let even = fraction.fma(fraction, FIT[0]);
        [
            f32::from_bits(fraction.fma(FIT[1], even).to_bits().wrapping_add(exponent)),
            fraction.fma(-FIT[1], even),
        ]
    }
}

#[inline(always)]
fn pow2_by(power: f32, polynomial: impl Fn(&[f32], f32) -> f32) -> f32 {
    // A Chebyshev fit of 2^f on [-1/2, 1/2]: exact at 0, relative error 2.1e-7.
    const FIT: [f32; 6] = [
        1.0,
        std::f32::consts::LN_2,
        0.240_223_5,
        0.055_503_81,
        0.009_666_368,
        0.001_338_130_2,
    ];
    let (fraction, exponent) = split_power(power);
    f32::from_bits(polynomial(&FIT, fraction).to_bits().wrapping_add(exponent))
}

/// [`Real::pow2`] by [`Real::quick_fma`].
#[inline(always)]
pub(in crate::kernel) fn quick_pow2(power: f32) -> f32 {
    pow2_by(power, quick_polynomial)
}

/// What `power` has beyond its nearest integer, and that integer in the place of an exponent.
#[inline(always)]
fn split_power(power: f32) -> (f32, u32) {
    // Adding 1.5 * 2^23 leaves the nearest integer in the low bits of the mantissa.
    const SHIFT: f32 = 12_582_912.0;
    let shifted = power + SHIFT;
    (power - (shifted - SHIFT), shifted.to_bits() << 23)
}

impl Real for f64 {
    shared!(f64);
    const NEGLIGIBLE: f64 = 1e-16;
    const UNDERFLOW: f64 = 300.0;
    const SHARPEST: f64 = 1e300;
    const TAYLOR_TERMS: usize = 11;

    #[inline(always)]
    fn pow2(self) -> Self {
        self.exp2()
    }

    #[inline(always)]
    fn pow2_quotient(self) -> [Self; 2] {
        [self.exp2(), 1.0]
    }
}

#[inline(always)]
fn horner<T: Real>(c: &[T], x: T, fma: impl Fn(T, T, T) -> T) -> T {
    let Some((&last, rest)) = c.split_last() else {
        return T::ZERO;
    };
    let mut sum = last;
    for &term in rest.iter().rev() {
        sum = fma(sum, x, term);
    }
    sum
}

/// `c[0] + c[1] x + c[2] x² + ...`
#[inline(always)]
pub(in crate::kernel) fn polynomial<T: Real>(c: &[T], x: T) -> T {
    horner(c, x, T::fma)
}

/// The same by [`Real::quick_fma`].
#[inline(always)]
pub(in crate::kernel) fn quick_polynomial(c: &[f32], x: f32) -> f32 {
    horner(c, x, f32::quick_fma)
}

/// Independent running sums in a reduction. Fixed, so that no result depends on the vector width.
pub(in crate::kernel) const LANES: usize = 8;

/// The most terms of a gradient that are summed apart from its total.
pub(in crate::kernel) const SPAN: usize = 512;

/// For each of `M` outputs, the sum of `term` over the rows of `N` equally long columns.
#[inline(always)]
#[expect(
    clippy::needless_range_loop,
    reason = "the index runs along every column at once"
)]
pub(in crate::kernel) fn reduce<T: Real, const N: usize, const M: usize>(
    columns: [&[T]; N],
    term: impl Fn([T; N]) -> [T; M],
) -> [T; M] {
    let len = columns[0].len();
    let blocks = columns.map(|column| column[..len].as_chunks::<LANES>().0);
    let mut lanes = [[T::ZERO; LANES]; M];
    for block in 0..len / LANES {
        let rows: [[T; LANES]; N] = std::array::from_fn(|n| blocks[n][block]);
        for lane in 0..LANES {
            let terms = term(std::array::from_fn(|n| rows[n][lane]));
            for (sums, term) in lanes.iter_mut().zip(terms) {
                sums[lane] += term;
            }
        }
    }
    let mut totals = [T::ZERO; M];
    for (total, sums) in totals.iter_mut().zip(&lanes) {
        // Opaque, or the optimizer lays the loop above out for this tree, two lanes at a time.
        let [a, b, c, d, e, f, g, h] = std::hint::black_box(*sums);
        *total = ((a + e) + (c + g)) + ((b + f) + (d + h));
    }
    for row in len - len % LANES..len {
        let terms = term(std::array::from_fn(|n| columns[n][row]));
        for (total, term) in totals.iter_mut().zip(terms) {
            *total += term;
        }
    }
    totals
}

#[inline(always)]
pub(in crate::kernel) fn sum<T: Real>(values: &[T]) -> T {
    reduce([values], |row| row)[0]
}

#[inline(always)]
pub(in crate::kernel) fn dot<T: Real>(a: &[T], b: &[T]) -> T {
    reduce([a, b], |[a, b]| [a * b])[0]
}
