//! Rounds the embedding and the head so that the float model's predictions change the least.

use std::collections::BTreeSet;

use candle_core::{Result, Tensor};

use super::types::layout::Layout;
use crate::compress::feedback::{self, Sides, damped};
use crate::ops::data::to_vec;
use crate::ops::linear::linear;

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
///
/// It is factored for the layouts that round each value alone, and for those with a codebook.
pub(super) struct Metric(Vec<(usize, feedback::Metric)>);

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
            .map(Self)
    }

    pub(super) fn round(&self, layout: Layout, rows: &Tensor) -> Result<Vec<u8>> {
        match self
            .0
            .iter()
            .find(|(together, _)| *together == layout.together() && !layout.is_float())
        {
            Some((_, metric)) => Ok(layout
                .with_feedback(
                    &to_vec(rows)?,
                    Sides::of_inputs(std::slice::from_ref(metric)),
                )?
                .0),
            None => layout.nearest(rows),
        }
    }

    /// The divergence that a layout adds, from the `rows` of tokens as they occur.
    pub(super) fn cost(&self, layout: Layout, rows: &Tensor) -> Result<f64> {
        let errors =
            (layout.decode(&self.round(layout, rows)?, rows.dims(), rows.device())? - rows)?;
        let total = (linear(&errors, self.0[0].1.matrix(), None)? * errors)?.sum_all()?;
        Ok(0.5 * f64::from(total.to_scalar::<f32>()?) / rows.dim(0)? as f64)
    }
}
