//! Normalization layers that pass the gradient on. candle's own cut it on contiguous input.

use candle_core::{D, DType, Module, Result, Tensor};
use candle_nn::{Init, LayerNormConfig, VarBuilder};

use crate::ops::transformer;
use crate::quant::qat::adopt::parameter;
use crate::quant::weight::master::Parameter;

/// Reads a tensor under its usual name, or under the one that older checkpoints use.
fn read(size: usize, names: [&str; 2], initial: f64, vb: &VarBuilder) -> Result<Parameter> {
    let name = names
        .into_iter()
        .find(|name| vb.contains_tensor(name))
        .unwrap_or(names[0]);
    Ok(parameter(&vb.get_with_hints(
        size,
        name,
        Init::Const(initial),
    )?))
}

/// `x / sqrt(mean(x²) + eps) * weight` over the last dimension. Made by [`rms_norm`].
#[derive(Clone, Debug)]
pub struct RmsNorm {
    weight: Parameter,
    eps: f32,
}

/// In place of `candle_nn::rms_norm`.
pub fn rms_norm(size: usize, eps: f64, vb: VarBuilder) -> Result<RmsNorm> {
    Ok(RmsNorm {
        weight: read(size, ["weight", "gamma"], 1.0, &vb)?,
        eps: eps as f32,
    })
}

impl Module for RmsNorm {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        transformer::rms_norm(&self.weight.enter(x)?, self.weight.tensor(), self.eps)
    }
}

/// `(x - mean(x)) / sqrt(var(x) + eps) * weight + bias` over the last dimension. Made by [`layer_norm`].
#[derive(Clone, Debug)]
pub struct LayerNorm {
    scaling: RmsNorm,
    bias: Option<Parameter>,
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
        .then(|| read(size, ["bias", "beta"], 0.0, &vb))
        .transpose()?;
    Ok(LayerNorm {
        scaling: rms_norm(size, config.eps, vb)?,
        bias,
        remove_mean: config.remove_mean,
    })
}

impl Module for LayerNorm {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        let RmsNorm { weight, eps } = &self.scaling;
        let dtype = x.dtype();
        // A sum in half precision would lose the mean of a long row.
        let wide = if matches!(dtype, DType::F16 | DType::BF16) {
            DType::F32
        } else {
            dtype
        };
        let mut x = weight.enter(x)?.to_dtype(wide)?;
        if self.remove_mean {
            x = x.broadcast_sub(&x.mean_keepdim(D::Minus1)?)?;
        }
        let mut y = transformer::rms_norm(&x, weight.tensor(), *eps)?;
        if let Some(bias) = &self.bias {
            y = y.broadcast_add(&bias.tensor().to_dtype(wide)?)?;
        }
        y.to_dtype(dtype)
    }
}
