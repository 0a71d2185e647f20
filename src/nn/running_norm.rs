//! A BatchNorm that stays in float, and follows its model's mode.

use std::collections::HashMap;

use candle_core::{DType, ModuleT, Result, Tensor};
use candle_nn::{BatchNorm, BatchNormConfig, VarBuilder};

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
            .map(|(index, (name, parameter))| {
                let tensor = if index < 2 {
                    parameter.variable()
                } else {
                    parameter.tensor()
                };
                (name.to_string(), tensor.clone())
            });
        let vb =
            VarBuilder::from_tensors(tensors.collect::<HashMap<_, _>>(), DType::F32, x.device());
        candle_nn::batch_norm(mean.variable().elem_count(), self.config, vb)?
            .forward_t(
                &mean.enter(x)?.to_dtype(DType::F32)?,
                train && mean.may_change(),
            )?
            .to_dtype(x.dtype())
    }
}
