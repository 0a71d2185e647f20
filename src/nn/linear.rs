//! `y = q(x) q(w)ᵀ + b`, with `w` of shape `[outputs, inputs]`.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;

use super::affine::Affine;

use crate::ops::linear::{linear, quantized_linear};
use crate::quant::qat::handle::Qat;
use crate::quant::weight::slot::Operand;

/// A quantized linear layer. Made by [`Qat::linear`].
///
/// ```
/// use candle_core::{DType, Device, Module, Tensor};
/// use candle_nn::VarBuilder;
/// use candle_qat::{Calibration, Config, Qat, Scheme};
///
/// let weight = Tensor::new(&[[2f32, -1.8, 0.4]], &Device::Cpu)?;
/// let vb = VarBuilder::from_tensors([("fc.weight".into(), weight)].into(), DType::F32, &Device::Cpu);
/// let config = Config::new(Scheme::ternary().calibration(Calibration::MinMax));
/// let (fc, _) = Qat::prepare(config, vb, |qat, vb| qat.linear_no_bias(3, 1, vb.pp("fc")))?;
///
/// // The weight acts as [2, -2, 0].
/// let y = fc.forward(&Tensor::new(&[[1f32, 10., 100.]], &Device::Cpu)?)?;
/// assert_eq!(y.to_vec2::<f32>()?, [[-18.]]);
/// # Ok::<(), candle_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Linear(pub(super) Affine);

impl Qat {
    /// In place of `candle_nn::linear`.
    pub fn linear(&self, inputs: usize, outputs: usize, vb: VarBuilder) -> Result<Linear> {
        self.linear_no_bias(inputs, outputs, vb.clone())?
            .0
            .with_bias(self, inputs, &vb)
            .map(Linear)
    }

    /// In place of `candle_nn::linear_no_bias`.
    pub fn linear_no_bias(&self, inputs: usize, outputs: usize, vb: VarBuilder) -> Result<Linear> {
        let affine = Affine::new(self, &[outputs, inputs], &vb)?;
        affine.input.check_width(inputs)?;
        Ok(Linear(affine))
    }
}

impl Module for Linear {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.0.forward(x, |x, weight, bias| match weight {
            Operand::Integer(packed) => packed.linear(x, bias),
            Operand::Rounded(weight) if weight.is_plain() => {
                quantized_linear(x, (&weight.op, &weight.values), bias)
            }
            weight => {
                let y = linear(x, &weight.tensor()?.to_dtype(x.dtype())?, bias)?;
                self.0
                    .weight
                    .latent()
                    .map_or(Ok(()), |latent| latent.observe(x))?;
                Ok(y)
            }
        })
    }
}
