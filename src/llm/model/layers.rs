//! Makes the layers of one block by their roles.

use candle_core::{Context, Result};
use candle_nn::VarBuilder;

use super::norm::{Norm, NormSpec};
use super::tensors::{Part, Role, TensorSpec, find};
use crate::nn::linear::Linear;
use crate::quant::qat::handle::Qat;

pub(crate) struct Layers<'a> {
    pub(crate) tensors: &'a [TensorSpec],
    pub(crate) norm: NormSpec,
    pub(crate) qat: &'a Qat,
    /// The block's tensors, by their names within it, as variables of `qat`.
    pub(crate) variables: VarBuilder<'a>,
    /// The same, outside any graph.
    pub(crate) constants: VarBuilder<'a>,
}

impl Layers<'_> {
    pub(super) fn has(&self, role: Role) -> bool {
        find(self.tensors, role, Part::Weight).is_some()
    }

    pub(super) fn linear(&self, role: Role) -> Result<Linear> {
        let weight = find(self.tensors, role, Part::Weight)
            .with_context(|| format!("the block has no {role:?} matrix"))?;
        let (inputs, vb) = (weight.columns(), self.variables.pp(weight.layer));
        match find(self.tensors, role, Part::Bias) {
            Some(_) => self.qat.linear(inputs, weight.shape[0], vb),
            None => self.qat.linear_no_bias(inputs, weight.shape[0], vb),
        }
    }

    /// None if the block does without it.
    pub(super) fn norm(&self, role: Role) -> Result<Option<Norm>> {
        Norm::new(self.norm, self.tensors, role, |spec| {
            self.constants.get(&spec.shape[..], &spec.local_name())
        })
    }
}
