//! The inner loop of the search for a grid with the least error.

use super::real::reduce;
use super::{Isa, Real};

/// Rounds `values` on each candidate `[scale, zero point]`, refits the scale to those codes by
/// least squares, and returns the candidate with the least error, weighted by `importance`.
pub(crate) fn least_error(
    values: &[f32],
    importance: &[f32],
    [low, high]: [f32; 2],
    candidates: &[[f32; 2]],
) -> [f32; 2] {
    Isa::best().run(
        #[inline(always)]
        || {
            let (mut best, mut least) = (candidates[0], f32::INFINITY);
            for &[scale, zero] in candidates {
                let inverse = scale.recip();
                // Sums of residuals rather than of values: at 8 bits the latter would cancel.
                let [error, along, energy] = reduce(
                    [values, importance],
                    #[inline(always)]
                    |[x, weight]| {
                        let u = x * inverse;
                        let code = (u + zero).within(low, high).nearest() - zero;
                        let miss = weight * (u - code);
                        [miss * (u - code), miss * code, weight * code * code]
                    },
                );
                let stretch = if energy > 0.0 { along / energy } else { 0.0 };
                let relative = scale / candidates[0][0];
                let error = (error - stretch * along) * relative * relative;
                if error < least {
                    (best, least) = ([scale * (1.0 + stretch), zero], error);
                }
            }
            best
        },
    )
}
