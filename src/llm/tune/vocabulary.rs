//! Rounds the matrices outside the blocks so that the float model's predictions change the least.

use std::collections::BTreeSet;

use candle_core::{Result, Tensor};

use super::types::layout::Layout;
use crate::compress::feedback::{self, Sides, damped};
use crate::ops::linear::linear;
use crate::quant::config::Method;

/// Directions that the text did not show still count this share of the median channel. A small sample adds
/// to it. The mean would not do: a few channels can be thousands of times the rest.
const DAMPING: f64 = 0.05;

/// The mean of `v vᵀ` over some vectors, damped, from the sum of `count` of them.
pub(super) fn second_moments(sum: &Tensor, count: usize) -> Result<Tensor> {
    let share = DAMPING + 0.5 * sum.dim(0)? as f64 / count as f64;
    damped(&(sum / count as f64)?, 0.0, share as f32)
}

/// An error `δ` in the row of a token adds about `δᵀ M δ / 2` to the divergence, each time that token
/// occurs. All rows have the same `M`, so the rare ones are served as well as the common.
pub(super) enum Metric {
    /// It is factored for the layouts that round each value alone, and for those with a codebook.
    Whole(Vec<(usize, feedback::Metric)>),
    /// For rows that are too long for more, or that nothing is known of.
    Diagonal(Vec<f32>),
}

impl Metric {
    pub(super) fn new(matrix: Tensor, options: &[Option<Layout>]) -> Result<Self> {
        let runs = BTreeSet::from_iter(
            options
                .iter()
                .flatten()
                .map(|layout| layout.together())
                .chain([1]),
        );
        let factored = |together| {
            Ok((
                together,
                feedback::Metric::in_runs(matrix.clone(), together)?,
            ))
        };
        runs.into_iter()
            .map(factored)
            .collect::<Result<_>>()
            .map(Self::Whole)
    }

    pub(super) fn round(&self, layout: Layout, rows: &Tensor) -> Result<Vec<u8>> {
        let factored = match self {
            Self::Whole(all) => all
                .iter()
                .find(|(together, _)| *together == layout.together() && !layout.is_float()),
            Self::Diagonal(importance) => return layout.closest(rows, Some(importance)),
        };
        match factored {
            Some((_, metric)) => Ok(layout
                .tuned(
                    rows,
                    Sides::of_inputs(std::slice::from_ref(metric)),
                    (Method::Sigmoid, 0),
                )?
                .0),
            None => layout.nearest(rows),
        }
    }

    /// The divergence that a layout adds, from the `rows` of tokens as they occur.
    pub(super) fn cost(&self, layout: Layout, rows: &Tensor) -> Result<f64> {
        let errors =
            (layout.decode(&self.round(layout, rows)?, rows.dims(), rows.device())? - rows)?;
        let weighed = match self {
            Self::Whole(all) => linear(&errors, all[0].1.matrix(), None)?,
            Self::Diagonal(importance) => {
                errors.broadcast_mul(&Tensor::new(&importance[..], rows.device())?)?
            }
        };
        Ok(
            0.5 * f64::from((weighed * errors)?.sum_all()?.to_scalar::<f32>()?)
                / rows.dim(0)? as f64,
        )
    }
}
