//! A BatchNorm that stays in float, and follows its model's mode.

use candle_core::{DType, ModuleT, Result, Tensor};
use candle_nn::{BatchNorm, BatchNormConfig, VarBuilder};

use crate::ops::normalize::batch_norm_values;
use crate::quant::weight::master::Parameter;

/// candle's BatchNorm. It uses its running statistics, whatever it is asked, wherever they are not
/// meant to change: under [`Qat::evaluate`](crate::Qat::evaluate), and if they are frozen.
#[derive(Clone, Debug)]
pub struct RunningNorm {
    /// The running mean first.
    tensors: Vec<(&'static str, Parameter)>,
    config: BatchNormConfig,
}

impl RunningNorm {
    pub(super) fn new(
        norm: &BatchNorm,
        remove_mean: bool,
        hold: impl Fn(&Tensor) -> Parameter,
    ) -> Self {
        let affine = norm.weight_and_bias();
        let mut tensors = vec![
            ("running_mean", norm.running_mean()),
            ("running_var", norm.running_var()),
        ];
        tensors.extend(
            affine
                .into_iter()
                .flat_map(|(weight, bias)| [("weight", weight), ("bias", bias)]),
        );
        Self {
            tensors: tensors
                .into_iter()
                .map(|(name, tensor)| (name, hold(tensor)))
                .collect(),
            config: BatchNormConfig {
                eps: norm.eps(),
                remove_mean,
                affine: affine.is_some(),
                momentum: norm.momentum(),
            },
        }
    }
}

impl ModuleT for RunningNorm {
    fn forward_t(&self, x: &Tensor, train: bool) -> Result<Tensor> {
        let mean = &self.tensors[0].1;
        let tensors = self
            .tensors
            .iter()
            .enumerate()
            .map(|(index, (_, parameter))| match index {
                0 | 1 => parameter.variable(),
                _ => parameter.tensor(),
            });
        let (tensors, train) = (Vec::from_iter(tensors), train && mean.may_change());
        let input = mean.enter(x)?.to_dtype(DType::F32)?;
        if !train && let Some(y) = batch_norm_values(&input, &tensors, self.config.eps)? {
            return y.to_dtype(x.dtype());
        }
        let named = self
            .tensors
            .iter()
            .zip(tensors)
            .map(|((name, _), tensor)| (name.to_string(), tensor.clone()));
        let vb = VarBuilder::from_tensors(named.collect(), DType::F32, x.device());
        candle_nn::batch_norm(mean.variable().elem_count(), self.config, vb)?
            .forward_t(&input, train)?
            .to_dtype(x.dtype())
    }
}
