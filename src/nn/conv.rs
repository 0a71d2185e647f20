//! Quantized convolutions.

use candle_core::{Module, Result, Tensor, bail};
use candle_nn::{Conv1dConfig, Conv2dConfig, VarBuilder};

use super::affine::Affine;
use crate::ops::conv::conv;
use crate::quant::qat::handle::Qat;
use crate::quant::weight::slot::Operand;

/// A quantized convolution of `[batch, channels, length]`. Made by [`Qat::conv1d`].
#[derive(Clone, Debug)]
pub struct Conv1d(pub(super) Affine, pub(super) Conv2dConfig);

/// A quantized convolution of `[batch, channels, height, width]`. Made by [`Qat::conv2d`].
#[derive(Clone, Debug)]
pub struct Conv2d(pub(super) Affine, pub(super) Conv2dConfig);

impl Qat {
    /// In place of `candle_nn::conv1d`.
    pub fn conv1d(
        &self,
        inputs: usize,
        outputs: usize,
        kernel: usize,
        config: Conv1dConfig,
        vb: VarBuilder,
    ) -> Result<Conv1d> {
        let Conv1d(affine, config) =
            self.conv1d_no_bias(inputs, outputs, kernel, config, vb.clone())?;
        Ok(Conv1d(affine.with_bias(self, inputs, &vb)?, config))
    }

    /// In place of `candle_nn::conv1d_no_bias`.
    pub fn conv1d_no_bias(
        &self,
        inputs: usize,
        outputs: usize,
        kernel: usize,
        config: Conv1dConfig,
        vb: VarBuilder,
    ) -> Result<Conv1d> {
        Ok(Conv1d(
            self.filters([inputs, outputs], &[kernel], config.groups, &vb)?,
            planar(config),
        ))
    }

    /// In place of `candle_nn::conv2d`.
    pub fn conv2d(
        &self,
        inputs: usize,
        outputs: usize,
        kernel: usize,
        config: Conv2dConfig,
        vb: VarBuilder,
    ) -> Result<Conv2d> {
        let Conv2d(affine, config) =
            self.conv2d_no_bias(inputs, outputs, kernel, config, vb.clone())?;
        Ok(Conv2d(affine.with_bias(self, inputs, &vb)?, config))
    }

    /// In place of `candle_nn::conv2d_no_bias`.
    pub fn conv2d_no_bias(
        &self,
        inputs: usize,
        outputs: usize,
        kernel: usize,
        config: Conv2dConfig,
        vb: VarBuilder,
    ) -> Result<Conv2d> {
        Ok(Conv2d(
            self.filters([inputs, outputs], &[kernel, kernel], config.groups, &vb)?,
            config,
        ))
    }

    fn filters(
        &self,
        [inputs, outputs]: [usize; 2],
        kernel: &[usize],
        groups: usize,
        vb: &VarBuilder,
    ) -> Result<Affine> {
        if groups == 0 || !inputs.is_multiple_of(groups) || !outputs.is_multiple_of(groups) {
            bail!(
                "layer `{}`: {groups} groups must divide its {inputs} input and {outputs} output channels",
                vb.prefix()
            )
        }
        Affine::new(self, &[&[outputs, inputs / groups], kernel].concat(), vb)
    }
}

/// The same settings, as the op takes them for one axis or two.
pub(super) fn planar(config: Conv1dConfig) -> Conv2dConfig {
    let Conv1dConfig {
        padding,
        stride,
        dilation,
        groups,
        cudnn_fwd_algo,
    } = config;
    Conv2dConfig {
        padding,
        stride,
        dilation,
        groups,
        cudnn_fwd_algo,
    }
}

fn convolve(layer: &Affine, x: &Tensor, config: Conv2dConfig) -> Result<Tensor> {
    layer.forward(x, |x, weight, bias| match weight {
        Operand::Integer(packed) => packed.conv(x, bias, config),
        weight => conv(x, &weight.tensor()?.to_dtype(x.dtype())?, bias, config),
    })
}

impl Module for Conv1d {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        convolve(&self.0, x, self.1)
    }
}

impl Module for Conv2d {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        convolve(&self.0, x, self.1)
    }
}
