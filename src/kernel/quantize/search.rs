//! The inner loop of the search for a grid with the least error.

use super::table::Ladder;
use crate::kernel::simd::isa::Isa;
use crate::kernel::simd::lanes::Real;

/// Candidates that are tried side by side, one in each vector lane.
const ABREAST: usize = 16;
/// Values whose terms are summed apart from the total, so that a long run loses no precision.
const SPAN: usize = 1024;

/// What a position on a grid is rounded to.
#[derive(Clone, Copy)]
pub(crate) enum Levels {
    /// The integers from the first to the second.
    Even([f32; 2]),
    Table(Ladder<f32>),
}

impl Levels {
    #[inline(always)]
    pub(crate) fn nearest(&self, u: f32) -> f32 {
        match self {
            Self::Even([low, high]) => u.at_least(*low).at_most(*high).nearest(),
            Self::Table(ladder) => ladder.nearest(u),
        }
    }

    /// The place of the nearest level, from the lowest.
    #[inline(always)]
    pub(crate) fn step(&self, u: f32) -> u8 {
        match self {
            Self::Even([low, _]) => (self.nearest(u) - low).low_byte(),
            Self::Table(ladder) => ladder.index(u),
        }
    }
}

/// Rounds `values` on each candidate `[scale, zero point]`, refits the scale to those codes by
/// least squares, and returns the candidate with the least error, weighted by `importance`.
pub(crate) fn least_error(
    values: &[f32],
    importance: &[f32],
    levels: &Levels,
    candidates: &[[f32; 2]],
) -> [f32; 2] {
    let stretch = |along, energy| if energy > 0.0 { along / energy } else { 0.0 };
    search([values, importance], levels, candidates, stretch)
}

/// The same with no refit, for scales that must stay as they are.
pub(crate) fn best_of(
    values: &[f32],
    importance: &[f32],
    levels: &Levels,
    candidates: &[[f32; 2]],
) -> [f32; 2] {
    search([values, importance], levels, candidates, |_, _| 0.0)
}

/// `stretch` gives the share by which a scale grows, from the last two of its [`sums`].
fn search(
    [values, importance]: [&[f32]; 2],
    levels: &Levels,
    candidates: &[[f32; 2]],
    stretch: impl Fn(f32, f32) -> f32,
) -> [f32; 2] {
    let (mut best, mut least) = (candidates[0], f32::INFINITY);
    for batch in candidates.chunks(ABREAST) {
        let (mut inverses, mut zeros) = ([0.0; ABREAST], [0.0; ABREAST]);
        for (lane, &[scale, zero]) in batch.iter().enumerate() {
            (inverses[lane], zeros[lane]) = (scale.recip(), zero);
        }
        let mut totals = [[0.0; ABREAST]; 3];
        for (values, importance) in values.chunks(SPAN).zip(importance.chunks(SPAN)) {
            let part = Isa::best().run(
                #[inline(always)]
                move || match *levels {
                    Levels::Even(ends) => {
                        sums(values, importance, Levels::Even(ends), [inverses, zeros])
                    }
                    table => sums(values, importance, table, [inverses, zeros]),
                },
            );
            for (total, part) in totals
                .as_flattened_mut()
                .iter_mut()
                .zip(part.as_flattened())
            {
                *total += part;
            }
        }
        for (lane, &[scale, zero]) in batch.iter().enumerate() {
            let [error, along, energy] = totals.map(|sums| sums[lane]);
            let (stretch, relative) = (stretch(along, energy), scale / candidates[0][0]);
            let error = (error - stretch * along) * relative * relative;
            if error < least {
                (best, least) = ([scale * (1.0 + stretch), zero], error);
            }
        }
    }
    best
}

/// For each candidate, the weighted sums of residual², residual × code and code². Sums of the
/// values rather than of residuals would cancel at 8 bits.
#[inline(always)]
fn sums(
    values: &[f32],
    importance: &[f32],
    levels: Levels,
    [inverses, zeros]: [[f32; ABREAST]; 2],
) -> [[f32; ABREAST]; 3] {
    let [mut error, mut along, mut energy] = [[0.0; ABREAST]; 3];
    for (x, weight) in values.iter().zip(importance) {
        for lane in 0..ABREAST {
            let u = x * inverses[lane];
            let code = levels.nearest(u + zeros[lane]) - zeros[lane];
            let miss = weight * (u - code);
            error[lane] = miss.fma(u - code, error[lane]);
            along[lane] = miss.fma(code, along[lane]);
            energy[lane] = (weight * code).fma(code, energy[lane]);
        }
    }
    [error, along, energy]
}
