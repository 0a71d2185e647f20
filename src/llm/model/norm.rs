//! A norm over the last dimension. Its tensors are constants: no stage tunes them.

use candle_core::{Module, Result, Tensor};

use super::tensors::{Part, Role, TensorSpec, find};
use crate::ops::attach::with_norm_gradient;
use crate::ops::transformer::rms_norm;

/// The kind of a model's norms, with what is added under the root.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NormSpec {
    /// `x / sqrt(mean(x²) + eps) * weight`.
    Rms { eps: f64 },
    /// `(x - mean(x)) / sqrt(var(x) + eps) * weight + bias`.
    Layer { eps: f64 },
}

pub(crate) struct Norm {
    spec: NormSpec,
    weight: Tensor,
    bias: Option<Tensor>,
}

impl Norm {
    pub(super) fn with_weight(spec: NormSpec, weight: Tensor) -> Self {
        Self {
            spec,
            weight,
            bias: None,
        }
    }

    /// The norm that has this role among some `tensors`, if one has.
    pub(crate) fn new(
        spec: NormSpec,
        tensors: &[TensorSpec],
        role: Role,
        read: impl Fn(&TensorSpec) -> Result<Tensor>,
    ) -> Result<Option<Self>> {
        let [weight, bias] =
            [Part::Weight, Part::Bias].map(|part| find(tensors, role, part).map(&read).transpose());
        let bias = bias?;
        Ok(weight?.map(|weight| Self { spec, weight, bias }))
    }
}

impl Module for Norm {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        let (weight, bias) = (&self.weight, self.bias.as_ref());
        match self.spec {
            NormSpec::Rms { eps } => {
                let y = rms_norm(x, weight, eps as f32)?;
                bias.map_or(Ok(y.clone()), |bias| y.broadcast_add(bias))
            }
            NormSpec::Layer { eps } => {
                let shift = bias.map_or_else(|| weight.zeros_like(), |bias| Ok(bias.clone()))?;
                let rows = x.detach().contiguous()?;
                let y = candle_nn::ops::layer_norm(&rows, weight, &shift, eps as f32)?;
                with_norm_gradient(y, x, weight, bias, true, eps)
            }
        }
    }
}
