//! Rounds the embedding and the head so that the float model's predictions change the least.

use candle_core::{Result, Tensor, bail};

use super::types::layout::Layout;
use crate::kernel::layer::feedback::{Feedback, Runs};
use crate::ops::data::to_vec;
use crate::ops::linear::linear;
use crate::quant::grid::codes::Codes;

/// Directions that the text did not show still count this share of the median channel. A small sample adds
/// to it. The mean would not do: a few channels can be thousands of times the rest.
const DAMPING: f64 = 0.05;
/// They count at least this share of the mean channel, or f32 could not factor the matrix.
const LEAST_DAMPING: f32 = 1e-4;

/// The mean of `v vᵀ` over some vectors, damped, from the sum of `count` of them.
pub(super) fn second_moments(sum: &Tensor, count: usize) -> Result<Tensor> {
    let (size, mut moments) = (sum.dim(0)?, to_vec(&(sum / count as f64)?)?);
    let mut diagonal = Vec::from_iter(moments.iter().step_by(size + 1).copied());
    let mean = diagonal.iter().sum::<f32>() / size as f32;
    let median = *diagonal.select_nth_unstable_by(size / 2, f32::total_cmp).1;
    let share = (DAMPING + 0.5 * size as f64 / count as f64) as f32;
    let damping = (share * median).max(LEAST_DAMPING * mean).max(1e-20);
    for entry in moments.iter_mut().step_by(size + 1) {
        *entry += damping;
    }
    Tensor::from_vec(moments, (size, size), sum.device())
}

/// An error `δ` in the row of a token adds about `δᵀ M δ / 2` to the divergence, each time that token
/// occurs. All rows have the same `M`, so the rare ones are served as well as the common.
pub(super) struct Metric {
    matrix: Tensor,
    feedback: Feedback,
}

impl Metric {
    pub(super) fn new(matrix: Tensor) -> Result<Self> {
        let (values, size) = (to_vec(&matrix)?, matrix.dim(0)?);
        let Some(feedback) = Feedback::new(&values, size) else {
            bail!("the model's states or their gradients overflow; its weights are damaged")
        };
        Ok(Self { matrix, feedback })
    }

    pub(super) fn round(&self, layout: Layout, rows: &Tensor) -> Result<Vec<u8>> {
        if layout.is_float() {
            return layout.nearest(rows);
        }
        let (values, scheme) = (to_vec(rows)?, layout.scheme()?);
        let mut codes = Codes::nearest(
            scheme,
            &values,
            rows.dim(1)?,
            Some(self.feedback.column_costs()),
        )?;
        let grid = Runs {
            levels: &scheme.rounder(),
            scales: &codes.scales,
            offsets: codes.zeros.as_deref(),
        };
        codes.steps = self.feedback.round(&values, grid);
        layout.encode(&codes)
    }

    /// The divergence that a layout adds, from the `rows` of tokens as they occur.
    pub(super) fn cost(&self, layout: Layout, rows: &Tensor) -> Result<f64> {
        let errors =
            (layout.decode(&self.round(layout, rows)?, rows.dims(), rows.device())? - rows)?;
        let total = (linear(&errors, &self.matrix, None)? * errors)?.sum_all()?;
        Ok(0.5 * f64::from(total.to_scalar::<f32>()?) / rows.dim(0)? as f64)
    }
}
