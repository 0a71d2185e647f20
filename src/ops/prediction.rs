//! What a softmax over a vocabulary expects, with no more than a slab of its logits in memory.

use candle_core::{Result, Tensor};

use super::data::{fusable, with_slices};
use super::products::{factor_dtype, multiplier};
use crate::kernel::layer::matmul::matrix::Matrix;
use crate::kernel::layer::softmax::exponentiate_rows;

/// A logit this far below the largest counts as no lower, which keeps denormals out.
const FAINTEST_LOGIT: f32 = -50.0;

/// The slope of `cap * tanh(x / cap)`.
pub(crate) fn cap_slopes(x: &Tensor, cap: f64) -> Result<Tensor> {
    1.0 - (x / cap)?.tanh()?.sqr()?
}

/// For each of `[tokens, hidden]` states, the mean of some rows under a head's prediction. Each slab
/// is that head's part, and the rows to take the mean of. It has no gradient.
///
/// The means are summed slab by slab, relative to the largest logit so far. With a cap on the logits, each
/// row counts by the cap's slope at its product with the states that come with the cap.
pub(crate) fn expected_rows(
    states: &Tensor,
    capped: Option<(f64, &Tensor)>,
    slabs: impl Iterator<Item = Result<[Tensor; 2]>>,
) -> Result<Tensor> {
    let column = |value: f32| Tensor::full(value, (states.dim(0)?, 1), states.device());
    let (mut top, mut total, mut sum) = (column(f32::MIN)?, column(0.0)?, states.zeros_like()?);
    for slab in slabs {
        let [head, rows] = slab?.map(|part| part.detach());
        let inputs = [&states.detach(), &head, &rows, &top];
        let [higher, weight, share] = if capped.is_none() && fusable(&inputs) {
            fused(inputs)?
        } else {
            fallback(inputs, capped)?
        };
        let kept = (top - &higher)?.exp()?;
        total = ((total * &kept)? + weight)?;
        sum = (sum.broadcast_mul(&kept)? + share)?;
        top = higher;
    }
    sum.broadcast_div(&total)
}

/// For one slab: the largest logits so far, the sums of the weights relative to them, and the
/// weighted sums of the rows.
fn fused([states, head, rows, top]: [&Tensor; 4]) -> Result<[Tensor; 3]> {
    let ((tokens, hidden), count, device) = (states.dims2()?, rows.dim(0)?, states.device());
    let (columns, share) = with_slices([states, head, rows, top], |[states, head, rows, top]| {
        let [head, rows] = [head, rows].map(|part| Matrix::new(part, count, hidden));
        let mut weights = multiplier().product(Matrix::new(states, tokens, hidden), head.t());
        let columns = exponentiate_rows(&mut weights, top);
        (
            columns,
            multiplier().product(Matrix::new(&weights, tokens, count), rows),
        )
    })?;
    let column =
        |i: usize| Tensor::from_iter(columns.iter().map(|pair| pair[i]), device)?.unsqueeze(1);
    Ok([
        column(0)?,
        column(1)?,
        Tensor::from_vec(share, (tokens, hidden), device)?,
    ])
}

fn fallback(
    [states, head, rows, top]: [&Tensor; 4],
    capped: Option<(f64, &Tensor)>,
) -> Result<[Tensor; 3]> {
    let narrow = factor_dtype(states);
    // A device would round the logits themselves to bf16, which leaves a large one no fraction.
    let mut logits = states.matmul(&head.t()?)?;
    if let Some((cap, _)) = capped {
        logits = ((logits / cap)?.tanh()? * cap)?;
    }
    let higher = logits.max_keepdim(1)?.maximum(top)?;
    let weights = logits
        .broadcast_sub(&higher)?
        .maximum(FAINTEST_LOGIT)?
        .exp()?;
    let counted = match capped {
        Some((cap, meant)) => (&weights * cap_slopes(&meant.detach().matmul(&rows.t()?)?, cap)?)?,
        None => weights.clone(),
    };
    let share = counted.to_dtype(narrow)?.matmul(&rows.to_dtype(narrow)?)?;
    Ok([
        higher,
        weights.sum_keepdim(1)?,
        share.to_dtype(states.dtype())?,
    ])
}
