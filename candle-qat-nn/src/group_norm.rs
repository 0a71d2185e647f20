//! Normalization over groups of channels.

use candle_core::{Module, Result, Tensor};
use candle_nn::{Init, VarBuilder};
use candle_qat::nn::drop_in::Float;

/// [`candle_nn::GroupNorm`]. In a quantized model it records a gradient only while it learns.
#[derive(Clone, Debug)]
pub struct GroupNorm {
    weight: Float,
    bias: Float,
    channels: usize,
    groups: usize,
    eps: f64,
}

impl GroupNorm {
    /// As [`candle_nn::GroupNorm::new`].
    pub fn new(
        weight: Tensor,
        bias: Tensor,
        channels: usize,
        groups: usize,
        eps: f64,
    ) -> Result<Self> {
        let (held, shift) = (Float::of_norm(&weight), Float::of_norm(&bias));
        candle_nn::GroupNorm::new(weight, bias, channels, groups, eps)?;
        Ok(Self {
            weight: held,
            bias: shift,
            channels,
            groups,
            eps,
        })
    }
}

impl Module for GroupNorm {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        let [weight, bias] = [&self.weight, &self.bias].map(|part| part.tensor().clone());
        candle_nn::GroupNorm::new(weight, bias, self.channels, self.groups, self.eps)?
            .forward(&self.weight.enter(x)?)
    }
}

/// As [`candle_nn::group_norm()`].
pub fn group_norm(groups: usize, channels: usize, eps: f64, vb: VarBuilder) -> Result<GroupNorm> {
    let read = |name, initial| vb.get_with_hints(channels, name, Init::Const(initial));
    GroupNorm::new(
        read("weight", 1.0)?,
        read("bias", 0.0)?,
        channels,
        groups,
        eps,
    )
}
