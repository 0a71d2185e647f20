//! Normalization layers that pass the gradient on. candle's own cut it on contiguous input.

use candle_core::{D, Module, Result, Tensor};
use candle_nn::{Init, LayerNormConfig, VarBuilder};

use crate::ops::transformer;

/// Reads a tensor under its usual name, or under the one that older checkpoints use.
fn parameter(size: usize, names: [&str; 2], initial: f64, vb: &VarBuilder) -> Result<Tensor> {
    let name = names
        .into_iter()
        .find(|name| vb.contains_tensor(name))
        .unwrap_or(names[0]);
    vb.get_with_hints(size, name, Init::Const(initial))
}

/// `x / sqrt(mean(x²) + eps) * weight` over the last dimension. Made by [`rms_norm`].
#[derive(Clone, Debug)]
pub struct RmsNorm {
    weight: Tensor,
    eps: f32,
}

/// In place of `candle_nn::rms_norm`.
pub fn rms_norm(size: usize, eps: f64, vb: VarBuilder) -> Result<RmsNorm> {
    Ok(RmsNorm {
        weight: parameter(size, ["weight", "gamma"], 1.0, &vb)?,
        eps: eps as f32,
    })
}

impl RmsNorm {
    /// The same, without the cost of a gradient for its weight.
    #[cfg(feature = "llm")]
    pub(crate) fn frozen(self) -> Self {
        Self {
            weight: self.weight.detach(),
            ..self
        }
    }
}

impl Module for RmsNorm {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        transformer::rms_norm(x, &self.weight, self.eps)
    }
}

/// `(x - mean(x)) / sqrt(var(x) + eps) * weight + bias` over the last dimension. Made by [`layer_norm`].
#[derive(Clone, Debug)]
pub struct LayerNorm {
    scaling: RmsNorm,
    bias: Option<Tensor>,
    remove_mean: bool,
}

/// In place of `candle_nn::layer_norm`.
pub fn layer_norm(
    size: usize,
    config: impl Into<LayerNormConfig>,
    vb: VarBuilder,
) -> Result<LayerNorm> {
    let config = config.into();
    let bias = config
        .affine
        .then(|| parameter(size, ["bias", "beta"], 0.0, &vb))
        .transpose()?;
    Ok(LayerNorm {
        scaling: rms_norm(size, config.eps, vb)?,
        bias,
        remove_mean: config.remove_mean,
    })
}

impl Module for LayerNorm {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        let centred = if self.remove_mean {
            x.broadcast_sub(&x.mean_keepdim(D::Minus1)?)?
        } else {
            x.clone()
        };
        let y = self.scaling.forward(&centred)?;
        match &self.bias {
            Some(bias) => y.broadcast_add(&bias.to_dtype(y.dtype())?),
            None => Ok(y),
        }
    }
}
