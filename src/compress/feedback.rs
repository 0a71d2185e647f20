//! Rounding with error feedback: each column makes up for the errors of those before it.

use candle_core::{Result, Tensor, bail};

use crate::kernel::layer::feedback::{Feedback, Runs};
use crate::ops::data::to_vec;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::{Scheme, Zero};

/// Every channel counts at least this share of the mean one, or f32 could not factor the matrix.
const LEAST_DAMPING: f32 = 1e-4;

/// Second moments in which each channel counts more on its own, for the directions that the samples
/// did not show: by a share of its `own` moment, and by a share of the `median` channel's. The mean
/// would not do, as a few channels can be thousands of times the rest.
pub(crate) fn damped(moments: &Tensor, own: f32, median: f32) -> Result<Tensor> {
    let (size, mut values) = (moments.dim(0)?, to_vec(moments)?);
    let mut diagonal = Vec::from_iter(values.iter().step_by(size + 1).copied());
    let mean = diagonal.iter().sum::<f32>() / size as f32;
    let typical = *diagonal.select_nth_unstable_by(size / 2, f32::total_cmp).1;
    let damping = (median * typical).max(LEAST_DAMPING * mean).max(1e-20);
    for entry in values.iter_mut().step_by(size + 1) {
        *entry += own * *entry + damping;
    }
    Tensor::from_vec(values, (size, size), moments.device())
}

/// A symmetric `M` by which an error `δ` in some columns of a row costs `δᵀ M δ`.
pub(crate) struct Metric {
    matrix: Tensor,
    feedback: Feedback,
}

impl Metric {
    pub(crate) fn new(matrix: Tensor) -> Result<Self> {
        let (values, size) = (to_vec(&matrix)?, matrix.dim(0)?);
        let Some(feedback) = Feedback::new(&values, size) else {
            bail!("the model's states or their gradients overflow; its weights are damaged")
        };
        Ok(Self { matrix, feedback })
    }

    pub(crate) fn matrix(&self) -> &Tensor {
        &self.matrix
    }

    pub(super) fn size(&self) -> usize {
        self.column_costs().len()
    }

    /// What the squared error of each column's own rounding costs, once the others have made up for it.
    pub(super) fn column_costs(&self) -> &[f32] {
        self.feedback.column_costs()
    }
}

/// A matrix that is rounded with error feedback.
pub(crate) struct Rounded {
    pub(crate) codes: Codes,
    /// What each code is the nearest level to: the value, and what it makes up for.
    pub(crate) targets: Vec<f32>,
}

/// Rounds the rows of `values` under `metrics` for stretches of their columns, side by side. The scales
/// are searched for the error that this leaves.
pub(crate) fn round(scheme: Scheme, values: &[f32], metrics: &[Metric]) -> Result<Rounded> {
    let costs = Vec::from_iter(metrics.iter().flat_map(Metric::column_costs).copied());
    let (columns, levels) = (
        costs.len(),
        scheme.for_weight(&[1, costs.len()])?.0.rounder(),
    );
    let mut codes = Codes::nearest(scheme, values, columns, Some(&costs))?;
    let (group_size, mut targets) = (codes.run(), values.to_vec());
    let offsets = codes.zeros.as_ref().map(|zeros| match codes.scheme.zero {
        Zero::Offset => zeros.clone(),
        _ => Vec::from_iter(
            zeros
                .iter()
                .zip(&codes.scales)
                .map(|(zero, scale)| -zero * scale),
        ),
    });
    // A slab at a time, since each value gets a copy of its group's scale.
    let slab = columns * (1usize << 20).div_ceil(columns).next_multiple_of(128);
    for first in (0..values.len()).step_by(slab) {
        let mut start = first;
        for metric in metrics {
            let rows = (start..values.len().min(first + slab)).step_by(columns);
            let places = || rows.clone().flat_map(|row| row..row + metric.size());
            let of_groups = |all: &[f32]| Vec::from_iter(places().map(|at| all[at / group_size]));
            let (scales, offsets) = (of_groups(&codes.scales), offsets.as_deref().map(of_groups));
            let grid = Runs {
                levels: &levels,
                scales: &scales,
                offsets: offsets.as_deref(),
            };
            let part = Vec::from_iter(places().map(|at| values[at]));
            for (at, (step, target)) in places().zip(metric.feedback.round(&part, grid)) {
                (codes.steps[at], targets[at]) = (step, target);
            }
            start += metric.size();
        }
    }
    Ok(Rounded { codes, targets })
}
