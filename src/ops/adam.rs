//! Adam's update of one variable, in place.

use candle_core::{DType, Result, Tensor, Var};

use super::data::{fusable, share_storage, with_mut, with_slices};
use super::quantization::Grid;
use crate::kernel::layer::adam::{FAINTEST, Reach, Step, VARIANCE_FLOOR};
use crate::kernel::quantize::grid;

/// The grid of a quantized weight, whose steps the rate is counted in. It stays on its device.
pub(crate) struct Limits {
    pub(crate) group_size: usize,
    /// In `f32`, with one entry for each group.
    pub(crate) grid: Grid,
    /// The positions on the grid that the weights stay between, if any.
    pub(crate) span: Option<[f32; 2]>,
}

/// Updates a weight and its two `f32` moments.
pub(crate) fn update(
    step: Step,
    vars: [&Var; 3],
    grad: &Tensor,
    limits: Option<&Limits>,
) -> Result<()> {
    let [weight, mean, variance] = vars;
    if !fusable(&[weight, grad]) {
        return fallback(step, vars, grad, limits);
    }
    // The gradient of `w² / 2`, for one, may be given as a view of the weight.
    let grad = &match share_storage(weight, grad)? {
        true => grad.force_contiguous()?,
        false => grad.clone(),
    };
    let scale = limits.map_or(grad, |limits| &limits.grid.scale);
    let zero = limits.and_then(|limits| limits.grid.zero_point.as_ref());
    with_slices(
        [grad, scale, zero.unwrap_or(scale)],
        |[grad, scale, zeros]| {
            let limits = limits.map(
                |&Limits {
                     group_size, span, ..
                 }| Reach {
                    run: group_size,
                    grid: grid::Grid {
                        scale,
                        zero_point: zero.map(|_| zeros),
                    },
                    span,
                },
            );
            with_mut(weight, |weight| {
                with_mut(mean, |mean| {
                    with_mut(variance, |variance| {
                        step.apply([weight, mean, variance], grad, limits);
                        Ok(())
                    })
                })
            })
        },
    )?
}

pub(super) fn fallback(
    step: Step,
    [weight, mean, variance]: [&Var; 3],
    grad: &Tensor,
    limits: Option<&Limits>,
) -> Result<()> {
    let blend = |old: &Var, new: &Tensor, beta: f32| {
        (old.detach() * f64::from(beta))? + (new * f64::from(1.0 - beta))?
    };
    let mut grad = grad.detach().to_dtype(DType::F32)?;
    grad = grad
        .abs()?
        .lt(FAINTEST)?
        .where_cond(&grad.zeros_like()?, &grad)?;
    mean.set(&blend(mean, &grad, step.betas[0])?)?;
    variance.set(&blend(variance, &grad.sqr()?, step.betas[1])?.maximum(VARIANCE_FLOOR)?)?;
    drop(grad);
    let spread =
        ((variance.detach() * f64::from(step.correction))?.sqrt()? + f64::from(step.epsilon))?;
    let change = ((mean.detach() / spread)? * f64::from(step.rate))?.to_dtype(weight.dtype())?;
    let kept = (weight.detach() * f64::from(step.keep))?;
    let Some(Limits {
        group_size,
        grid,
        span,
    }) = limits
    else {
        return weight.set(&(kept - change)?);
    };
    let Grid { scale, zero_point } = grid.map(|t| t.detach().reshape(((), 1)))?;
    let mut moved = (kept.reshape(((), *group_size))?
        - change
            .reshape(((), *group_size))?
            .broadcast_mul(&scale.abs()?)?)?;
    drop((kept, change));
    if let Some(span) = span {
        let [a, b] = span.map(|position| match &zero_point {
            Some(zero) => zero.affine(-1.0, position.into())? * &scale,
            None => &scale * f64::from(position),
        });
        let (a, b) = (a?, b?);
        moved = moved
            .broadcast_maximum(&a.minimum(&b)?)?
            .broadcast_minimum(&a.maximum(&b)?)?;
    }
    weight.set(&moved.reshape(weight.shape())?)
}
