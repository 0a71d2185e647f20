//! Folds a BatchNorm into the layer before it: `w' = w γ / σ`, `b' = (b - μ) γ / σ + β`.

use candle_core::{Module, ModuleT, Result, Tensor};
use candle_nn::{BatchNorm, BatchNormConfig, VarBuilder};

use super::affine::Affine;
use super::conv::{Conv1d, Conv2d};
use super::linear::Linear;
use crate::error::Locate;
use crate::quant::qat::Qat;

mod sealed {
    pub trait Sealed {
        fn affine(&mut self) -> &mut super::Affine;
    }
}

/// The layers that a BatchNorm folds into: [`Linear`], [`Conv1d`] and [`Conv2d`].
pub trait Foldable: Module + sealed::Sealed {}

macro_rules! foldable {
    ($($layer:ty),*) => {$(
        impl Foldable for $layer {}
        impl sealed::Sealed for $layer {
            fn affine(&mut self) -> &mut Affine {
                &mut self.0
            }
        }
    )*};
}
foldable!(Linear, Conv1d, Conv2d);

/// A layer and the BatchNorm over its output channels. Made by [`Qat::batch_norm`].
#[derive(Clone, Debug)]
pub struct WithBatchNorm<L> {
    layer: L,
    /// None once it is folded.
    norm: Option<BatchNorm>,
}

impl Qat {
    /// Follows `layer` with a BatchNorm, whose tensors are read as `candle_nn::batch_norm` does.
    ///
    /// If the layer's weight is quantized, the running statistics are folded into its weight and
    /// bias here and now, so training sees the one layer that a runtime computes. Otherwise the
    /// BatchNorm stays, and trains as usual.
    pub fn batch_norm<L: Foldable>(
        &self,
        mut layer: L,
        config: impl Into<BatchNormConfig>,
        vb: VarBuilder,
    ) -> Result<WithBatchNorm<L>> {
        let affine = layer.affine();
        let (channels, quantized) = (affine.weight.var.dim(0)?, affine.weight.quantizer.is_some());
        if quantized && self.is_restoring() {
            affine.bias = Some(vb.root().get(channels, &affine.weight.bias_name())?);
            return Ok(WithBatchNorm { layer, norm: None });
        }
        let norm = candle_nn::batch_norm(channels, config, vb)?;
        if quantized {
            fold(self, affine, &norm).in_layer(&affine.name)?;
        }
        Ok(WithBatchNorm {
            layer,
            norm: (!quantized).then_some(norm),
        })
    }
}

fn fold(qat: &Qat, affine: &mut Affine, norm: &BatchNorm) -> Result<()> {
    let (weight, mean, variance) = (
        affine.weight.var.as_tensor(),
        norm.running_mean(),
        norm.running_var(),
    );
    let mut sources = vec![weight, mean, variance];
    let mut gain = (variance + norm.eps())?.sqrt()?.recip()?;
    let centred = affine
        .bias
        .as_ref()
        .map_or_else(|| mean.neg(), |bias| bias - mean)?;
    let mut bias = (centred * &gain)?;
    if let Some((gamma, beta)) = norm.weight_and_bias() {
        (gain, bias) = ((gain * gamma)?, ((bias * gamma)? + beta)?);
        sources.extend([gamma, beta]);
    }
    sources.extend(&affine.bias);
    let folded = weight
        .flatten_from(1)?
        .broadcast_mul(&gain.unsqueeze(1)?)?
        .reshape(weight.shape())?;
    let (weight, bias) = qat.fold(&affine.name, &affine.weight, [folded, bias], &sources)?;
    (affine.weight, affine.bias) = (weight, Some(bias));
    Ok(())
}

impl<L: Module> ModuleT for WithBatchNorm<L> {
    fn forward_t(&self, x: &Tensor, train: bool) -> Result<Tensor> {
        let y = self.layer.forward(x)?;
        match &self.norm {
            Some(norm) => norm.forward_t(&y, train),
            None => Ok(y),
        }
    }
}
