//! Normalization over the last dimension, with candle's values and with a gradient.

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;
pub use candle_nn::layer_norm::LayerNormConfig;
use candle_qat::nn::drop_in::{self, Float};

/// [`candle_nn::LayerNorm`], which keeps the gradient.
#[derive(Clone, Debug)]
pub struct LayerNorm {
    weight: Float,
    bias: Option<Float>,
    remove_mean: bool,
    eps: f64,
    /// Outside a quantized model, it computes exactly as candle does.
    is_in_a_model: bool,
}

impl LayerNorm {
    fn of(weight: &Tensor, bias: Option<&Tensor>, remove_mean: bool, eps: f64) -> Self {
        Self {
            weight: Float::of_norm(weight),
            bias: bias.map(Float::of_norm),
            remove_mean,
            eps,
            is_in_a_model: drop_in::is_building(),
        }
    }

    /// A norm with a gain and a shift.
    pub fn new(weight: Tensor, bias: Tensor, eps: f64) -> Self {
        Self::of(&weight, Some(&bias), true, eps)
    }

    /// A norm with a gain alone.
    pub fn new_no_bias(weight: Tensor, eps: f64) -> Self {
        Self::of(&weight, None, true, eps)
    }

    /// The same, and the mean stays.
    pub fn rms_norm(weight: Tensor, eps: f64) -> Self {
        Self::of(&weight, None, false, eps)
    }

    /// The gain.
    pub fn weight(&self) -> &Tensor {
        self.weight.tensor()
    }

    /// The shift.
    pub fn bias(&self) -> Option<&Tensor> {
        self.bias.as_ref().map(Float::tensor)
    }

    /// What is added to the variance.
    pub fn eps(&self) -> f64 {
        self.eps
    }

    /// Whether the mean is taken off.
    pub fn remove_mean(&self) -> bool {
        self.remove_mean
    }

    /// The norm of `x`. Where no kernel serves, `plain` makes its value of the input, the gain and the shift.
    fn apply(
        &self,
        x: &Tensor,
        plain: impl FnOnce(&Tensor, Tensor, Option<Tensor>) -> Result<Tensor>,
    ) -> Result<Tensor> {
        let (x, weight, bias) = (self.weight.enter(x)?, self.weight(), self.bias());
        let fast = self
            .is_in_a_model
            .then(|| drop_in::norm_values(&x, weight, bias, self.remove_mean, self.eps));
        let value = match fast.transpose()?.flatten() {
            Some(value) => value,
            None => plain(&x.detach(), weight.detach(), bias.map(Tensor::detach))?,
        };
        drop_in::with_norm_gradient(value, &x, weight, bias, self.remove_mean, self.eps)
    }
}

impl Module for LayerNorm {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.apply(x, |x, weight, bias| match (bias, self.remove_mean) {
            (Some(bias), true) => candle_nn::LayerNorm::new(weight, bias, self.eps).forward(x),
            (None, true) => candle_nn::LayerNorm::new_no_bias(weight, self.eps).forward(x),
            (bias, false) => {
                let y = candle_nn::LayerNorm::rms_norm(weight, self.eps).forward(x)?;
                bias.map_or(Ok(y.clone()), |bias| y.broadcast_add(&bias))
            }
        })
    }
}

/// As [`candle_nn::layer_norm()`].
pub fn layer_norm<C: Into<LayerNormConfig>>(
    size: usize,
    config: C,
    vb: VarBuilder,
) -> Result<LayerNorm> {
    let plain = candle_nn::layer_norm(size, config, vb)?;
    Ok(LayerNorm::of(
        plain.weight(),
        plain.bias(),
        plain.remove_mean(),
        plain.eps(),
    ))
}

/// As [`candle_nn::layer_norm_no_bias`].
pub fn layer_norm_no_bias(size: usize, eps: f64, vb: VarBuilder) -> Result<LayerNorm> {
    Ok(LayerNorm::new_no_bias(
        candle_nn::layer_norm_no_bias(size, eps, vb)?
            .weight()
            .clone(),
        eps,
    ))
}

/// [`candle_nn::RmsNorm`], which keeps the gradient.
#[derive(Clone, Debug)]
pub struct RmsNorm(LayerNorm);

impl RmsNorm {
    /// A norm with this gain.
    pub fn new(weight: Tensor, eps: f64) -> Self {
        Self(LayerNorm::rms_norm(weight, eps))
    }

    /// The same as a [`LayerNorm`].
    pub fn into_inner(self) -> LayerNorm {
        self.0
    }

    /// The gain.
    pub fn weight(&self) -> &Tensor {
        self.0.weight()
    }

    /// What is added to the mean square.
    pub fn eps(&self) -> f64 {
        self.0.eps
    }

    /// As [`candle_nn::RmsNorm::forward_diff`].
    pub fn forward_diff(&self, x: &Tensor) -> Result<Tensor> {
        self.0.forward(x)
    }
}

impl Module for RmsNorm {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.0.apply(x, |x, weight, _| {
            candle_nn::RmsNorm::new(weight, self.0.eps).forward(x)
        })
    }
}

/// As [`candle_nn::rms_norm`].
pub fn rms_norm(size: usize, eps: f64, vb: VarBuilder) -> Result<RmsNorm> {
    Ok(RmsNorm::new(
        candle_nn::rms_norm(size, eps, vb)?.weight().clone(),
        eps,
    ))
}
