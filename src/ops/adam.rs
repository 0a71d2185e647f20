//! Adam's update of one variable, in place.

use candle_core::{DType, Result, Tensor, Var};

use super::data::{fusable, share_storage, with_mut, with_slices};
use crate::kernel::layer::adam::{FAINTEST, Limits, Step, VARIANCE_FLOOR};

/// Updates a weight and its two `f32` moments.
pub(crate) fn update(
    step: Step,
    vars: [&Var; 3],
    grad: &Tensor,
    limits: Option<&Limits>,
) -> Result<()> {
    let [weight, mean, variance] = vars;
    if !fusable(&[weight, grad]) {
        return twin(step, vars, grad, limits);
    }
    // The gradient of `w² / 2`, for one, may be given as a view of the weight.
    let grad = &match share_storage(weight, grad)? {
        true => grad.force_contiguous()?,
        false => grad.clone(),
    };
    with_slices([grad], |[grad]| {
        with_mut(weight, |weight| {
            with_mut(mean, |mean| {
                with_mut(variance, |variance| {
                    step.apply([weight, mean, variance], grad, limits);
                    Ok(())
                })
            })
        })
    })?
}

pub(super) fn twin(
    step: Step,
    [weight, mean, variance]: [&Var; 3],
    grad: &Tensor,
    limits: Option<&Limits>,
) -> Result<()> {
    let grad = grad.detach().to_dtype(DType::F32)?;
    let grad = grad
        .abs()?
        .lt(FAINTEST)?
        .where_cond(&grad.zeros_like()?, &grad)?;
    let blend = |old: &Var, new: &Tensor, beta: f32| {
        (old.detach() * f64::from(beta))? + (new * f64::from(1.0 - beta))?
    };
    mean.set(&blend(mean, &grad, step.betas[0])?)?;
    variance.set(&blend(variance, &grad.sqr()?, step.betas[1])?.maximum(VARIANCE_FLOOR)?)?;
    let spread =
        ((variance.detach() * f64::from(step.correction))?.sqrt()? + f64::from(step.epsilon))?;
    let change = ((mean.detach() / spread)? * f64::from(step.rate))?.to_dtype(weight.dtype())?;
    let kept = (weight.detach() * f64::from(step.keep))?;
    let Some(Limits { run, runs }) = limits else {
        return weight.set(&(kept - change)?);
    };
    let column = |i: usize| {
        Tensor::from_iter(runs.iter().map(|limit| limit[i]), weight.device())?.unsqueeze(1)
    };
    let moved =
        (kept.reshape(((), *run))? - change.reshape(((), *run))?.broadcast_mul(&column(0)?)?)?;
    weight.set(
        &moved
            .broadcast_maximum(&column(1)?)?
            .broadcast_minimum(&column(2)?)?
            .reshape(weight.shape())?,
    )
}
