//! What linear layers and convolutions have in common.

use candle_core::{Module, Result, Tensor};
use candle_nn::{Init, VarBuilder};

use crate::error::Locate;
use crate::quant::qat::Qat;
use crate::quant::quantizer::Quantizer;
use crate::quant::weight::Weight;

/// An input quantizer, a weight and a bias. Public in name only, for the sealed `Foldable`.
#[derive(Clone, Debug)]
pub struct Affine {
    pub(super) name: String,
    pub(super) input: Quantizer,
    pub(super) weight: Weight,
    pub(super) bias: Option<Tensor>,
}

impl Affine {
    /// A weight of shape `dims`, initialized as candle does.
    pub(super) fn new(qat: &Qat, dims: &[usize], vb: &VarBuilder) -> Result<Self> {
        let weight = qat.weight(dims, "weight", candle_nn::init::DEFAULT_KAIMING_NORMAL, vb)?;
        Ok(Self {
            name: vb.prefix(),
            input: qat.quantizer(vb.clone())?,
            weight,
            bias: None,
        })
    }

    pub(super) fn with_bias(mut self, inputs: usize, vb: &VarBuilder) -> Result<Self> {
        let bound = (inputs as f64).sqrt().recip();
        let init = Init::Uniform {
            lo: -bound,
            up: bound,
        };
        self.bias = Some(vb.get_with_hints(self.weight.var.dim(0)?, "bias", init)?);
        Ok(self)
    }

    /// The quantized input, and the bias in its dtype.
    pub(super) fn operands(&self, x: &Tensor) -> Result<(Tensor, Option<Tensor>)> {
        let bias = self.bias.as_ref().map(|bias| bias.to_dtype(x.dtype()));
        Ok((self.input.forward(x)?, bias.transpose()?))
    }

    /// Calls `op` with the quantized input and weight and the bias, all in the input's dtype.
    pub(super) fn forward(
        &self,
        x: &Tensor,
        op: impl FnOnce(&Tensor, &Tensor, Option<&Tensor>) -> Result<Tensor>,
    ) -> Result<Tensor> {
        let (x, bias) = self.operands(x)?;
        let weight = self.weight.tensor()?.to_dtype(x.dtype())?;
        op(&x, &weight, bias.as_ref()).in_layer(&self.name)
    }
}
