//! Makes the layers of one block by their roles.

use std::collections::HashMap;

use candle_core::{Context, Result, Tensor};
use candle_nn::VarBuilder;

use super::norm::{Norm, NormSpec};
use super::projection::Projection;
use super::tensors::{Part, Role, TensorSpec, find};
use crate::quant::qat::handle::Qat;

/// A block's tensors, by their names within it.
pub(crate) type Weights = HashMap<String, Tensor>;

/// Which [`Projection`] a block's matrices become.
pub(crate) enum Form<'a> {
    /// With the block's tensors as variables of the model.
    Trained(&'a Qat, VarBuilder<'a>),
    Fixed,
    Integer,
}

pub(crate) struct Layers<'a> {
    pub(crate) tensors: &'a [TensorSpec],
    pub(crate) norm: NormSpec,
    pub(crate) weights: &'a Weights,
    pub(crate) form: Form<'a>,
}

impl Layers<'_> {
    pub(super) fn has(&self, role: Role) -> bool {
        find(self.tensors, role, Part::Weight).is_some()
    }

    fn constant(&self, spec: &TensorSpec) -> Result<Tensor> {
        let found = self.weights.get(&spec.local_name()).cloned();
        found.with_context(|| format!("`{}` was not read", spec.name()))
    }

    pub(super) fn linear(&self, role: Role) -> Result<Projection> {
        let weight = find(self.tensors, role, Part::Weight)
            .with_context(|| format!("the block has no {role:?} matrix"))?;
        let bias = find(self.tensors, role, Part::Bias)
            .map(|spec| self.constant(spec))
            .transpose()?;
        match &self.form {
            Form::Trained(qat, variables) => {
                let make = if bias.is_some() {
                    Qat::linear
                } else {
                    Qat::linear_no_bias
                };
                make(
                    qat,
                    weight.columns(),
                    weight.shape[0],
                    variables.pp(weight.layer),
                )
                .map(Projection::Trained)
            }
            Form::Fixed => Ok(Projection::Fixed(self.constant(weight)?, bias)),
            Form::Integer => Projection::at_8_bits(&self.constant(weight)?, bias),
        }
    }

    /// None if the block does without it.
    pub(super) fn norm(&self, role: Role) -> Result<Option<Norm>> {
        Norm::new(self.norm, self.tensors, role, |spec| self.constant(spec))
    }
}
