//! Rounding of whole slices.

use super::passes::{AsPasses, Derivatives};
use crate::kernel::curve::definition::Smooth;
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
