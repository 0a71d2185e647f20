//! Rounding of whole slices.

use super::curve::Smooth;
use super::real::dot;
use super::sink::{Scratch, build, tiles};
use super::{Isa, Real};

/// To the nearest integer, ties to even.
pub(crate) fn hard<T: Real>(isa: Isa, x: &[T]) -> Vec<T> {
    super::pointwise::map(
        isa,
        [x],
        #[inline(always)]
        |[x]| x.nearest(),
    )
}

pub(crate) fn forward<T: Real>(isa: Isa, smooth: Smooth, x: &[T]) -> Vec<T> {
    let plan = smooth.plan::<T>();
    let (y, _) = build(isa, x.len(), |range, out| {
        let mut scratch = Scratch::new();
        for tile in tiles(range) {
            let x = &x[tile];
            plan.values(x, plan.prepare(x, &mut scratch.sink(isa)), out);
        }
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
    let plan = smooth.plan::<T>();
    let (by_x, by_k) = build(isa, x.len(), |range, out| {
        let (mut scratch, mut by_k) = (Scratch::new(), 0.0);
        for tile in tiles(range) {
            let (x, grad, scratch) = (&x[tile.clone()], &grad[tile], &mut scratch.sink(isa));
            let prepared = plan.prepare(x, scratch);
            plan.slopes(x, prepared, grad, out);
            if wants_k {
                by_k += dot(plan.by_k(x, prepared, scratch), grad).wide();
            }
        }
        by_k
    });
    (by_x, by_k.iter().sum())
}
