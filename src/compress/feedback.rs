//! Rounding with error feedback: each column makes up for the errors of those before it, and so does each
//! batch of rows.

use candle_core::{Device, Result, Tensor, bail};

use super::budget::divisor;
#[cfg(feature = "llm")]
use crate::ggml::vectors::VectorType;
use crate::kernel::layer::feedback::factors::Feedback;
use crate::kernel::layer::feedback::levels::Runs;
use crate::ops::data::to_vec;
use crate::ops::linear::{linear, product};
use crate::ops::products::multiplier;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scheme::{Scheme, Zero};
use crate::quant::weight::latent::Latent;

/// The rows that are rounded together, which do not make up for each other: in a small matrix, and in a large one.
const BATCHES: [usize; 2] = [64, 128];
const LARGE: usize = 2048;

/// Every channel counts at least this share more, of itself and of the mean one, or f32 could not factor the matrix.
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
        *entry += own.max(LEAST_DAMPING) * *entry + damping;
    }
    Tensor::from_vec(values, (size, size), moments.device())
}

/// A symmetric `M` by which an error `δ` in some columns of a row costs `δᵀ M δ`.
pub(crate) struct Metric {
    matrix: Tensor,
    pub(super) feedback: Feedback,
}

impl Metric {
    pub(crate) fn new(matrix: Tensor) -> Result<Self> {
        Self::in_runs(matrix, 1)
    }

    /// One whose columns take their turns in runs of so many, as a codebook needs.
    pub(crate) fn in_runs(matrix: Tensor, together: usize) -> Result<Self> {
        let (values, size) = (to_vec(&matrix)?, matrix.dim(0)?);
        let Some(feedback) = Feedback::new(&values, size, together) else {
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

impl Rounded {
    /// Moves each target a `share` of the way to its level, which keeps it off the boundaries.
    #[cfg(feature = "llm")]
    pub(crate) fn with_margin(mut self, share: f32) -> Result<Self> {
        let levels = to_vec(&self.codes.dequantize(&Device::Cpu)?)?;
        for (target, level) in self.targets.iter_mut().zip(levels) {
            *target += share * (level - *target);
        }
        Ok(self)
    }

    /// Has a weight's training start from it.
    pub(crate) fn place(&self, latent: &Latent) -> Result<()> {
        let (Codes { scales, zeros, .. }, var) = (&self.codes, &latent.master.var);
        let targets = Tensor::from_slice(&self.targets, var.shape(), var.device())?;
        latent.start_from(&targets, scales, zeros.as_deref())
    }
}

/// What an error `E` in a matrix costs: `tr(G E H Eᵀ)`. Each side is given for stretches that follow each other.
#[derive(Clone, Copy)]
pub(crate) struct Sides<'a> {
    /// `H`, of the columns.
    pub(crate) inputs: &'a [Metric],
    /// `G`, of the rows. Without it, each row is on its own.
    pub(crate) outputs: &'a [Metric],
}

impl<'a> Sides<'a> {
    pub(crate) fn of_inputs(inputs: &'a [Metric]) -> Self {
        Self {
            inputs,
            outputs: &[],
        }
    }

    fn columns(self) -> usize {
        self.inputs.iter().map(Metric::size).sum()
    }

    /// `G E H`: half the gradient of the cost at the error `E`.
    pub(super) fn slope(self, error: &Tensor) -> Result<Tensor> {
        let along = |dim: usize, metrics: &[Metric], matrix: &Tensor| {
            let mut end = 0;
            let parts = metrics.iter().map(|metric| {
                end += metric.size();
                let part = matrix.narrow(dim, end - metric.size(), metric.size())?;
                // The factors are symmetric.
                match dim {
                    0 => product(metric.matrix(), &part),
                    _ => linear(&part.contiguous()?, metric.matrix(), None),
                }
            });
            Tensor::cat(&parts.collect::<Result<Vec<_>>>()?, dim)
        };
        let weighed = along(1, self.inputs, error)?;
        match self.outputs {
            [] => Ok(weighed),
            outputs => along(0, outputs, &weighed),
        }
    }

    /// Has `round` round the rows of a matrix, a batch at a time, and give the values that they then have.
    /// Each batch is first shifted to make up for those before it. Returns the rows in that order.
    fn in_batches(
        self,
        values: &[f32],
        mut round: impl FnMut(&[f32]) -> Result<Vec<f32>>,
    ) -> Result<Vec<usize>> {
        let (width, mut order) = (self.columns(), Vec::new());
        if self.outputs.is_empty() {
            return round(values).map(|_| (0..values.len() / width).collect());
        }
        for metric in self.outputs {
            let (first, mut errors) = (order.len(), Vec::with_capacity(metric.size() * width));
            for rows in metric
                .feedback
                .order()
                .chunks(BATCHES[usize::from(metric.size() >= LARGE)])
            {
                let own = || {
                    rows.iter()
                        .flat_map(|row| &values[(first + row) * width..][..width])
                };
                let done = order.len() - first;
                let mut shifted =
                    metric
                        .feedback
                        .shifts(multiplier(), done..done + rows.len(), &errors, width);
                shifted
                    .iter_mut()
                    .zip(own())
                    .for_each(|(shift, value)| *shift += value);
                errors.extend(
                    own()
                        .zip(round(&shifted)?)
                        .map(|(value, rounded)| value - rounded),
                );
                order.extend(rows.iter().map(|row| first + row));
            }
        }
        Ok(order)
    }
}

/// A `list` with equally many entries for each row, which are in this `order`, in that of the matrix.
fn by_rows<T: Copy>(list: Vec<T>, order: &[usize]) -> Vec<T> {
    if order.is_sorted() {
        return list;
    }
    let (each, mut sorted) = (list.len() / order.len(), list.clone());
    for (row, entries) in order.iter().zip(list.chunks(each)) {
        sorted[row * each..][..each].copy_from_slice(entries);
    }
    sorted
}

/// Rounds a matrix to a grid. The scales are searched for the error that feedback leaves.
pub(crate) fn round(scheme: Scheme, values: &[f32], sides: Sides) -> Result<Rounded> {
    let shape = vec![values.len() / sides.columns(), sides.columns()];
    // Rows that share a scale cannot be parted.
    if sides.outputs.is_empty() || scheme.for_weight(&shape)?.1 > shape[1] {
        return round_rows(scheme, values, sides.inputs);
    }
    let mut parts = Vec::new();
    let order = sides.in_batches(values, |rows| {
        let part = round_rows(scheme, rows, sides.inputs)?;
        let rounded = to_vec(&part.codes.dequantize(&Device::Cpu)?);
        parts.push(part);
        rounded
    })?;
    let join = |list: fn(&Rounded) -> &[f32]| {
        by_rows(Vec::from_iter(parts.iter().map(list)).concat(), &order)
    };
    let codes = Codes {
        scheme: parts[0].codes.scheme,
        shape,
        steps: by_rows(
            Vec::from_iter(parts.iter().map(|part| &part.codes.steps[..])).concat(),
            &order,
        ),
        scales: join(|part| &part.codes.scales),
        zeros: parts[0]
            .codes
            .zeros
            .is_some()
            .then(|| join(|part| part.codes.zeros.as_deref().unwrap_or(&[]))),
        fine: None,
    };
    Ok(Rounded {
        codes,
        targets: join(|part| &part.targets),
    })
}

/// The bytes of a matrix that is rounded to a codebook. Its columns are one stretch.
#[cfg(feature = "llm")]
pub(crate) fn round_to_codebook(
    vectors: &VectorType,
    values: &[f32],
    sides: Sides,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let order = sides.in_batches(values, |rows| {
        let (own, rounded) = vectors.round(rows, &sides.inputs[0].feedback)?;
        bytes.extend(own);
        Ok(rounded)
    })?;
    Ok(by_rows(bytes, &order))
}

/// Rounds each row on its own, under `metrics` for stretches of the columns.
fn round_rows(scheme: Scheme, values: &[f32], metrics: &[Metric]) -> Result<Rounded> {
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
    // A slab at a time, since its values are copied.
    let slab = columns * (1usize << 20).div_ceil(columns).next_multiple_of(128);
    for first in (0..values.len()).step_by(slab) {
        let mut start = first;
        for metric in metrics {
            let (width, rows) = (
                metric.size(),
                (start..values.len().min(first + slab)).step_by(columns),
            );
            // The longest runs that lie within both a group and the stretch.
            let run = [start - first, width, group_size]
                .into_iter()
                .fold(columns as u64, |all, one| divisor(all, one as u64))
                as usize;
            let runs = || rows.clone().flat_map(|row| (row..row + width).step_by(run));
            let of_groups = |all: &[f32]| Vec::from_iter(runs().map(|at| all[at / group_size]));
            let (scales, offsets) = (of_groups(&codes.scales), offsets.as_deref().map(of_groups));
            let grid = Runs {
                levels: &levels,
                scales: &scales,
                offsets: offsets.as_deref(),
            };
            let part = Vec::from_iter(rows.clone().map(|row| &values[row..row + width])).concat();
            for (row, found) in rows.zip(metric.feedback.round(&part, grid).chunks(width)) {
                for (at, &(step, target)) in (row..).zip(found) {
                    (codes.steps[at], targets[at]) = (step, target);
                }
            }
            start += metric.size();
        }
    }
    Ok(Rounded { codes, targets })
}
