//! Folds a BatchNorm into the layer before it: `w' = w γ / σ`, `b' = (b - μ) γ / σ + β`.

use candle_core::{Module, ModuleT, Result, Tensor, bail};
use candle_nn::{BatchNorm, BatchNormConfig, VarBuilder};

use super::affine::Affine;
use super::conv::{Conv1d, Conv2d};
use super::linear::Linear;
use super::running_norm::RunningNorm;
use crate::error::Locate;
use crate::quant::qat::handle::Qat;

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
    norm: Option<RunningNorm>,
    /// The name of a linear layer that has it folded in.
    folded_linear: Option<String>,
}

impl Qat {
    /// Follows `layer` with a BatchNorm, whose tensors are read as `candle_nn::batch_norm` does.
    ///
    /// If the layer's weight is quantized, the running statistics are folded into its weight and
    /// bias here and now, so training sees the one layer that a runtime computes. Otherwise the
    /// BatchNorm stays, and trains as usual.
    ///
    /// A fold needs a weight that no other layer uses, and a linear layer then takes only inputs
    /// of shape `[batch, features]`. Anything else is an error.
    pub fn batch_norm<L: Foldable>(
        &self,
        mut layer: L,
        config: impl Into<BatchNormConfig>,
        vb: VarBuilder,
    ) -> Result<WithBatchNorm<L>> {
        let (affine, config) = (layer.affine(), config.into());
        let (channels, quantized) = (affine.weight.dims()[0], affine.weight.is_quantized());
        let folded_linear =
            (quantized && affine.weight.dims().len() == 2).then(|| affine.name.clone());
        let mut kept = None;
        if quantized && self.file().is_some() {
            affine.bias =
                Some(self.parameter(vb.root().get(channels, &affine.weight.bias_name())?));
        } else if quantized {
            fold(self, affine, &candle_nn::batch_norm(channels, config, vb)?)
                .in_layer(&affine.name)?;
        } else {
            let norm = candle_nn::batch_norm(channels, config, vb)?;
            kept = Some(RunningNorm::new(&norm, config.remove_mean, |tensor| {
                self.parameter(tensor.clone())
            }));
        }
        Ok(WithBatchNorm {
            layer,
            norm: kept,
            folded_linear,
        })
    }
}

fn fold(qat: &Qat, affine: &mut Affine, norm: &BatchNorm) -> Result<()> {
    let (weight, old_bias) = (
        affine.weight.master(),
        affine.bias.as_ref().map(|bias| bias.variable()),
    );
    let (mean, variance) = (norm.running_mean(), norm.running_var());
    let mut sources = vec![mean, variance];
    let mut gain = (variance + norm.eps())?.sqrt()?.recip()?;
    let centred = old_bias.map_or_else(|| mean.neg(), |bias| bias - mean)?;
    let mut bias = (centred * &gain)?;
    if let Some((gamma, beta)) = norm.weight_and_bias() {
        (gain, bias) = ((gain * gamma)?, ((bias * gamma)? + beta)?);
        sources.extend([gamma, beta]);
    }

    let folded = weight
        .flatten_from(1)?
        .broadcast_mul(&gain.unsqueeze(1)?)?
        .reshape(weight.shape())?;
    let (weight, bias) = qat.fold(
        &affine.name,
        &mut affine.weight,
        old_bias,
        [folded, bias],
        &sources,
    )?;
    (affine.weight, affine.bias) = (weight, Some(bias));
    Ok(())
}

impl<L: Module> ModuleT for WithBatchNorm<L> {
    fn forward_t(&self, x: &Tensor, train: bool) -> Result<Tensor> {
        if let Some(name) = self.folded_linear.as_ref().filter(|_| x.rank() != 2) {
            bail!(
                "layer `{name}`: a BatchNorm over dimension 1 of an input of shape {:?} cannot be folded into it; \
         flatten the input to [rows, features], or follow the layer with candle_nn::batch_norm, which stays in float",
                x.dims()
            )
        }
        let y = self.layer.forward(x)?;
        match &self.norm {
            Some(norm) => norm.forward_t(&y, train),
            None => Ok(y),
        }
    }
}
