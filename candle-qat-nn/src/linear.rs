//! `y = x wᵀ + b`, with `w` of shape `[outputs, inputs]`.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;
use candle_qat::nn::drop_in::{Kind, Layer};

use crate::layer::Either;

/// [`candle_nn::Linear`], quantized as the model's configuration says.
#[derive(Clone, Debug)]
pub struct Linear(Either<candle_nn::Linear>);

impl Linear {
    /// A layer of these tensors, named after its weight.
    pub fn new(weight: Tensor, bias: Option<Tensor>) -> Self {
        Self::adopt(candle_nn::Linear::new(weight, bias), None)
    }

    fn adopt(plain: candle_nn::Linear, name: Option<&str>) -> Self {
        Self(Either::new(
            Layer::new(Kind::Linear, plain.weight(), plain.bias(), name),
            plain,
        ))
    }

    /// The weight, as the model rounds it now.
    pub fn weight(&self) -> &Tensor {
        self.0.weight(candle_nn::Linear::weight)
    }

    /// The bias.
    pub fn bias(&self) -> Option<&Tensor> {
        self.0.bias(candle_nn::Linear::bias)
    }
}

impl Module for Linear {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.0.forward(x)
    }
}

/// As [`candle_nn::linear()`].
pub fn linear(inputs: usize, outputs: usize, vb: VarBuilder) -> Result<Linear> {
    linear_b(inputs, outputs, true, vb)
}

/// As [`candle_nn::linear_no_bias`].
pub fn linear_no_bias(inputs: usize, outputs: usize, vb: VarBuilder) -> Result<Linear> {
    linear_b(inputs, outputs, false, vb)
}

/// As [`candle_nn::linear_b`].
pub fn linear_b(inputs: usize, outputs: usize, bias: bool, vb: VarBuilder) -> Result<Linear> {
    let name = vb.prefix();
    Ok(Linear::adopt(
        candle_nn::linear_b(inputs, outputs, bias, vb)?,
        Some(&name),
    ))
}
