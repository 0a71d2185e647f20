//! What an error in the output of a block, or of one of its matrices, counts by its direction.
//!
//! The predictions depend far more on some directions of the states than on others. An error `e` adds
//! about `eᵀ M e / 2` to the divergence, where `M` holds the second moments of the gradients that
//! the sensitivity pass takes.

use std::collections::HashMap;
use std::ops::Range;

use candle_core::{Result, Tensor};
use half::bf16;

use super::workspace::{Piece, Workspace};
use crate::compress::curvature::stretches;
use crate::compress::feedback::Metric;
use crate::compress::sums::{OUTPUT_SHRINKAGE, Sums};
use crate::kernel::layer::moments::mirror;
use crate::llm::model::tensors::{Role, TensorSpec};
use crate::llm::read::stored_model::Model;
use crate::ops::data::to_vec;
use crate::ops::moments::outer_squares;

/// Keeps the metric of a block, from this rank's `[windows, context, hidden]` gradients by its output.
pub(super) fn keep_metric(workspace: &Workspace, block: usize, grad: &Tensor) -> Result<()> {
    let grad = grad.flatten_to(1)?;
    // A token counts by its size, not its square, or a few would decide for all.
    let roots = grad.sqr()?.sum_keepdim(1)?.maximum(1e-30)?.powf(0.25)?;
    let mut sum = [outer_squares(&grad.broadcast_div(&roots)?)?];
    workspace
        .team
        .sum(&format!("the metric of block {block}"), &mut sum)?;
    let bytes = Vec::from_iter(to_vec(&sum[0])?.into_iter().flat_map(f32::to_le_bytes));
    workspace.keep(Piece::Metric(block), &[bytes])
}

/// The metric of a block, in which the mean channel counts about 1. None if the sensitivity pass kept
/// none, or if the predictions did not depend on the block.
pub(super) fn read_metric(
    workspace: &Workspace,
    block: usize,
    model: &Model,
) -> Result<Option<Tensor>> {
    if !workspace.has(Piece::Metric(block))? {
        return Ok(None);
    }
    let size = model.architecture.hidden;
    let mut values = workspace.read(Piece::Metric(block), |bytes| {
        let values = bytes.as_chunks().0.iter().map(|&x| f32::from_le_bytes(x));
        (bytes.len() == 4 * size * size).then(|| Vec::from_iter(values))
    })?;
    let mean = values.iter().step_by(size + 1).sum::<f32>() / size as f32;
    if !mean.is_normal() {
        return Ok(None);
    }
    values.iter_mut().for_each(|value| *value /= mean);
    for value in values.iter_mut().step_by(size + 1) {
        *value *= 1.0 + OUTPUT_SHRINKAGE;
    }
    Tensor::from_vec(values, (size, size), &model.device).map(Some)
}

/// Whether a matrix gets a metric of its own rows. That of the last matrix is the block's, and the many rows
/// of the gate and the up matrix gain nothing from one.
pub(super) fn joins_rows(spec: &TensorSpec) -> bool {
    spec.is_block_matrix()
        && spec.experts.is_none()
        && !matches!(spec.role, Role::Gate | Role::Up | Role::Down)
}

/// Keeps the metrics of a block's matrices that [have one](joins_rows): for each, the number of its stretches, and
/// their lower triangles in bf16.
pub(super) fn keep_rows<'a>(
    workspace: &Workspace,
    block: usize,
    all: impl Iterator<Item = &'a mut Sums>,
) -> Result<()> {
    let mut bytes = Vec::new();
    for sums in all {
        let squares = sums.take_outputs()?;
        bytes.extend((squares.len() as u16).to_le_bytes());
        for square in squares {
            for (place, row) in to_vec(&square)?.chunks(square.dim(0)?).enumerate() {
                bytes.extend(
                    row[..=place]
                        .iter()
                        .flat_map(|&x| bf16::from_f32(x).to_le_bytes()),
                );
            }
        }
    }
    workspace.keep(Piece::Rows(block), &[bytes])
}

/// The metrics of the rows of a block's matrices, as the sensitivity pass has kept them.
pub(super) struct RowMetrics(HashMap<String, Vec<Vec<bf16>>>);

impl RowMetrics {
    pub(super) fn read(workspace: &Workspace, block: usize, model: &Model) -> Result<Self> {
        if !workspace.has(Piece::Rows(block))? {
            return Ok(Self(HashMap::new()));
        }
        workspace.read(Piece::Rows(block), |bytes| {
            let mut words = bytes.as_chunks().0;
            let specs = model.architecture.blocks[block].tensors.iter();
            let all = specs.filter(|spec| joins_rows(spec)).map(|spec| {
                let count = u16::from_le_bytes(*words.split_off_first()?);
                let triangles = stretches(spec.shape[0]).take(count.into()).map(|part| {
                    let own = words.split_off(..part.len() * (part.len() + 1) / 2)?;
                    Some(Vec::from_iter(
                        own.iter().map(|&word| bf16::from_le_bytes(word)),
                    ))
                });
                Some((spec.name().to_owned(), triangles.collect::<Option<_>>()?))
            });
            all.collect::<Option<_>>().map(Self)
        })
    }

    /// For each stretch of a matrix's rows, or none.
    pub(super) fn of(&self, spec: &TensorSpec, model: &Model) -> Result<Vec<Metric>> {
        let triangles = self.0.get(spec.name()).into_iter().flatten();
        let square = |(triangle, part): (&Vec<bf16>, Range<usize>)| {
            let (size, mut values) = (part.len(), vec![0.0; part.len() * part.len()]);
            for (place, row) in values.chunks_mut(size).enumerate() {
                let own = &triangle[place * (place + 1) / 2..][..=place];
                row.iter_mut()
                    .zip(own)
                    .for_each(|(value, own)| *value = own.to_f32());
            }
            mirror(&mut values, size);
            Metric::new(Tensor::from_vec(values, (size, size), &model.device)?)
        };
        triangles
            .zip(stretches(spec.shape[0]))
            .map(square)
            .collect()
    }
}
