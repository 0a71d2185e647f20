//! What linear layers and convolutions have in common.

use candle_core::{Module, Result, Tensor};
use candle_nn::{Init, VarBuilder};

use crate::error::Locate;
use crate::quant::activation::quantizer::Quantizer;
use crate::quant::qat::adopt::{parameter, while_building};
use crate::quant::qat::handle::Qat;
use crate::quant::weight::master::Parameter;
use crate::quant::weight::slot::{Operand, Weight};

/// An input quantizer, a weight and a bias. Public in name only, for the sealed `Foldable`.
#[derive(Clone, Debug)]
pub struct Affine {
    pub(super) name: String,
    pub(super) input: Quantizer,
    pub(super) weight: Weight,
    pub(super) bias: Option<Parameter>,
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

    pub(super) fn with_bias(mut self, qat: &Qat, inputs: usize, vb: &VarBuilder) -> Result<Self> {
        let bound = (inputs as f64).sqrt().recip();
        let init = Init::Uniform {
            lo: -bound,
            up: bound,
        };
        self.bias = Some(qat.parameter(vb.get_with_hints(self.weight.dims()[0], "bias", init)?));
        Ok(self)
    }

    /// A layer of the model that this thread is building, if `weight` has this rank and comes from
    /// that model's tensors. Without a `name`, it is named after its weight.
    pub(super) fn adopt(
        weight: &Tensor,
        rank: usize,
        bias: Option<&Tensor>,
        name: Option<&str>,
    ) -> Option<Self> {
        while_building(|qat| {
            let adopted = (weight.rank() == rank).then(|| qat.adopt(weight, name));
            let Some((weight, name)) = adopted.transpose()?.flatten() else {
                return Ok(None);
            };
            // The scales of a weight and of an input are stored under their owners' names.
            let owner = if name == weight.name() {
                &format!("{name}.input")
            } else {
                &name
            };
            let input = qat.named_quantizer(owner, weight.device())?;
            if rank == 2 {
                input.check_width(weight.dims()[1])?;
            }
            Ok(Some(Self {
                input,
                name,
                weight,
                bias: bias.map(parameter),
            }))
        })
    }

    /// Calls `op` with the quantized input, the weight, and the bias in the input's dtype.
    pub(super) fn forward(
        &self,
        x: &Tensor,
        op: impl FnOnce(&Tensor, Operand, Option<&Tensor>) -> Result<Tensor>,
    ) -> Result<Tensor> {
        let x = self
            .input
            .forward(&self.weight.0.control.enter(&self.name, x)?)?;
        let bias = self
            .bias
            .as_ref()
            .map(|bias| bias.tensor().to_dtype(x.dtype()))
            .transpose()?;
        let (weight, control) = (self.weight.operand()?, &self.weight.0.control);
        let y = control.multiplying(|| op(&x, weight, bias.as_ref()));
        self.weight.output(y.in_layer(&self.name)?)
    }
}
