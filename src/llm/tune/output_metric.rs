//! What an error in a block's output counts, by its direction.
//!
//! The predictions depend far more on some directions of the states than on others. An error `e` adds
//! about `eᵀ M e / 2` to the divergence, where `M` holds the second moments of the gradients that
//! the sensitivity pass takes.

use candle_core::{Result, Tensor};

use super::workspace::{Piece, Workspace};
use crate::llm::read::stored_model::Model;
use crate::ops::data::to_vec;
use crate::ops::moments::outer_squares;

/// Each channel counts this share more on its own, for the directions that so few tokens did not show.
const DAMPING: f32 = 0.3;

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
        *value *= 1.0 + DAMPING;
    }
    Tensor::from_vec(values, (size, size), &model.device).map(Some)
}
