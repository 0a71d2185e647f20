//! Rounding of whole slices.

use super::passes::{AsPasses, Derivatives};
use crate::kernel::curve::definition::Smooth;
use crate::kernel::curve::uneven::{STRETCH, Sums, Uneven};
use crate::kernel::simd::elementwise;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::{Real, SPAN, dot};
use crate::kernel::simd::tiles::{Scratch, build, pieces};

/// To the nearest integer, ties to even.
pub(crate) fn hard<T: Real>(isa: Isa, x: &[T]) -> Vec<T> {
    elementwise::map(
        isa,
        [x],
        #[inline(always)]
        |[x]| x.nearest(),
    )
}

pub(crate) fn forward<T: Real>(isa: Isa, smooth: Smooth, x: &[T]) -> Vec<T> {
    let plan = smooth.for_values::<T, _>(AsPasses);
    let (y, _) = build(isa, x.len(), |range, out| {
        plan.values(&x[range], out);
    });
    y
}

/// The gradient of `x`, and that of k if `wants_k` (else 0).
pub(crate) fn backward<T: Real>(
    isa: Isa,
    smooth: Smooth,
    [x, grad]: [&[T]; 2],
    wants_k: bool,
) -> (Vec<T>, f64) {
    let derivatives = Derivatives::of(smooth, wants_k);
    let (plan, exact) = derivatives.passes(wants_k);
    let (by_x, by_k) = build(isa, x.len(), |range, out| {
        plan.slopes([&x[range.clone()], &grad[range.clone()]], out);
        let Some(exact) = exact else { return 0.0 };
        let mut scratch = Scratch::new();
        pieces(range, SPAN)
            .map(|span| {
                let by_k = exact.by_k(&x[span.clone()], &mut scratch.sink(isa));
                dot(by_k, &grad[span]).wide()
            })
            .sum()
    });
    (by_x, by_k.iter().sum())
}

/// Farther than this from a table, an index is as good as infinite.
const FAR: f64 = 1e30;

/// The sums of at most a stretch of indices. NaN counts as the lowest.
fn table_sums<T: Real, const DERIVE: bool>(
    isa: Isa,
    curve: &Uneven<T>,
    u: &[T],
    sums: &mut Sums<T>,
) {
    isa.run(
        #[inline(always)]
        move || {
            let (mut indices, mut remainders) = ([0; STRETCH], [T::ZERO; STRETCH]);
            for ((index, remainder), u) in indices.iter_mut().zip(&mut remainders).zip(u) {
                let u = u.at_least(T::of(-FAR)).at_most(T::of(FAR));
                let nearest = u.at_least(T::ZERO).at_most(curve.top).nearest();
                (*index, *remainder) = (nearest.low_byte(), u - nearest);
            }
            curve.sum::<DERIVE>(&indices[..u.len()], &remainders, sums);
        },
    );
}

pub(crate) fn on_table<T: Real>(isa: Isa, curve: &Uneven<T>, u: &[T]) -> Vec<T> {
    let (y, _) = build(isa, u.len(), |range, out| {
        let mut sums = [[T::ZERO; STRETCH]; 3];
        for u in u[range].chunks(STRETCH) {
            table_sums::<T, false>(isa, curve, u, &mut sums);
            out.map(
                [u, &sums[0][..u.len()]],
                #[inline(always)]
                |[u, value]| [if u.is_nan() { u } else { value }],
            );
        }
    });
    y
}

pub(crate) fn on_table_backward<T: Real>(
    isa: Isa,
    curve: &Uneven<T>,
    [u, grad]: [&[T]; 2],
) -> Vec<T> {
    let (by_u, _) = build(isa, u.len(), |range, out| {
        let mut sums = [[T::ZERO; STRETCH]; 3];
        for range in pieces(range, STRETCH) {
            let (u, grad) = (&u[range.clone()], &grad[range]);
            table_sums::<T, true>(isa, curve, u, &mut sums);
            out.map(
                [u, &sums[1][..u.len()], grad],
                #[inline(always)]
                |[u, slope, grad]| [if u.is_nan() { u } else { slope * grad }],
            );
        }
    });
    by_u
}
