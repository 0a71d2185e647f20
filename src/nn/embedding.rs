//! A quantized table of vectors, which can also serve as the output layer.

use candle_core::{Module, Result, Tensor};
use candle_nn::{Init, VarBuilder};

use super::affine::Affine;
use super::linear::Linear;
use crate::error::Locate;
use crate::quant::qat::handle::Qat;
use crate::quant::weight::master::layer_of;
use crate::quant::weight::slot::{Operand, Weight};

/// A quantized embedding, in which each row is a channel. Made by [`Qat::embedding`].
#[derive(Clone, Debug)]
pub struct Embedding(pub(super) Weight);

impl Qat {
    /// In place of `candle_nn::embedding`.
    pub fn embedding(&self, entries: usize, size: usize, vb: VarBuilder) -> Result<Embedding> {
        self.weight(
            (entries, size),
            "weight",
            Init::Randn {
                mean: 0.0,
                stdev: 1.0,
            },
            &vb,
        )
        .map(Embedding)
    }
}

impl Embedding {
    /// An output layer with the same weight: one quantizer, one exported tensor. The prefix of `vb`
    /// names the quantizer of its input.
    pub fn tied_head(&self, qat: &Qat, vb: VarBuilder) -> Result<Linear> {
        let (name, input) = (vb.prefix(), qat.quantizer(vb)?);
        input.check_width(self.0.dims()[1])?;
        qat.share(self.0.name(), &name);
        Ok(Linear(Affine {
            name,
            input,
            weight: self.0.clone(),
            bias: None,
        }))
    }
}

impl Module for Embedding {
    fn forward(&self, indices: &Tensor) -> Result<Tensor> {
        let indices = self.0.0.control.enter(layer_of(self.0.name()), indices)?;
        let rows = match self.0.operand()? {
            Operand::Integer(packed) => packed.rows(&indices),
            weight => {
                candle_nn::Embedding::new(weight.tensor()?, self.0.dims()[1]).forward(&indices)
            }
        };
        self.0.output(rows.in_layer(self.0.name())?)
    }
}
