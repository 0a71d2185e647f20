//! Rounds the embedding and the head so that the float model's predictions change the least.

use candle_core::{Result, Tensor};

use super::types::layout::Layout;
use crate::compress::feedback::{self, damped, round};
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
pub(super) struct Metric([feedback::Metric; 1]);

impl Metric {
    pub(super) fn new(matrix: Tensor) -> Result<Self> {
        Ok(Self([feedback::Metric::new(matrix)?]))
    }

    pub(super) fn round(&self, layout: Layout, rows: &Tensor) -> Result<Vec<u8>> {
        if layout.is_float() {
            return layout.nearest(rows);
        }
        layout.encode(&round(layout.scheme()?, &to_vec(rows)?, &self.0)?.codes)
    }

    /// The divergence that a layout adds, from the `rows` of tokens as they occur.
    pub(super) fn cost(&self, layout: Layout, rows: &Tensor) -> Result<f64> {
        let errors =
            (layout.decode(&self.round(layout, rows)?, rows.dims(), rows.device())? - rows)?;
        let total = (linear(&errors, self.0[0].matrix(), None)? * errors)?.sum_all()?;
        Ok(0.5 * f64::from(total.to_scalar::<f32>()?) / rows.dim(0)? as f64)
    }
}
