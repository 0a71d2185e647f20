//! Tunes one matrix through the smooth rounding, against what an error in it costs. No layer runs
//! meanwhile, and each step has the exact gradient over all samples.

use candle_core::{DType, Result, Tensor};
use candle_nn::{Init, VarBuilder};

use super::feedback::{Rounded, Sides};
use super::schedule::after_feedback;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::attach::with_gradient;
use crate::ops::data::to_vec;
use crate::ops::products::with_products;
use crate::quant::config::{Config, Method};
use crate::quant::qat::handle::{Qat, Start};
use crate::train::trainer::Trainer;

/// Fewer steps than these would only add noise to error feedback's result.
pub(crate) const FEWEST_STEPS: usize = 8;

/// The better of `start`, and what so many `steps` make of it, for the matrix `float`.
pub(crate) fn tune(
    float: &Tensor,
    start: Rounded,
    sides: Sides,
    (method, steps): (Method, usize),
) -> Result<Rounded> {
    if steps < FEWEST_STEPS {
        return Ok(start);
    }
    let (scheme, device) = (start.codes.scheme, float.device());
    let tensors = [("weight".to_owned(), float.clone())].into();
    let vb = VarBuilder::from_tensors(tensors, DType::F32, device);
    let (weight, qat) = Qat::new(Config::new(scheme).method(method), Start::Calibration)
        .build(vb, |qat, vb| {
            qat.weight(float.shape(), "weight", Init::Const(0.0), &vb)
        })?;
    let latent = &qat.latents()[0];
    start.place(latent)?;
    let loss = || -> Result<f32> {
        let error = (qat.evaluate(|| weight.tensor())? - float)?;
        (sides.slope(&error)? * error)?.sum_all()?.to_scalar()
    };
    let before = loss()?;
    let mut trainer = Trainer::new(&qat, after_feedback(method, steps, scheme.bits))?.matching();
    let zero = Tensor::zeros((), DType::F32, device)?;
    while !trainer.is_finished() {
        let rounded = weight.tensor()?;
        let error = (rounded.detach() - float)?;
        let slope = with_products(Products::Bits16, || sides.slope(&error))?;
        trainer.step(&with_gradient(zero.clone(), [&rounded], move |_, _, _| {
            Ok([slope.clone()])
        })?)?;
    }
    match loss()? < before {
        true => Ok(Rounded {
            codes: latent.codes()?,
            targets: to_vec(&latent.unrounded()?)?,
        }),
        false => Ok(start),
    }
}
