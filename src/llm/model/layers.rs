//! Makes the layers of one block by their roles.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use candle_core::{Context, Result, Tensor};
use candle_nn::VarBuilder;

use super::norm::{Norm, NormSpec};
use super::projection::{Listener, Projection};
use super::tensors::{Part, Role, TensorSpec, find};
use crate::quant::qat::handle::Qat;

/// Gives some rows of a tensor.
pub(crate) type Reader = Arc<dyn Fn(&TensorSpec, Range<usize>) -> Result<Tensor> + Send + Sync>;

/// A block's tensors.
#[derive(Clone)]
pub(crate) struct Weights {
    /// By their names within it.
    pub(crate) tensors: HashMap<String, Tensor>,
    /// For its experts, which are not among those.
    pub(crate) read: Reader,
}

impl Weights {
    pub(crate) fn new(specs: &[TensorSpec], read: Reader) -> Result<Self> {
        let dense = specs.iter().filter(|spec| spec.experts.is_none());
        let tensors = dense.map(|spec| Ok((spec.local_name(), read(spec, 0..spec.shape[0])?)));
        Ok(Self {
            tensors: tensors.collect::<Result<_>>()?,
            read,
        })
    }
}

/// Which [`Projection`] a block's matrices become.
pub(crate) enum Form<'a> {
    /// With the block's tensors as variables of the model.
    Trained(&'a Qat, VarBuilder<'a>),
    Fixed,
    Heard(Listener),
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
        let found = self.weights.tensors.get(&spec.local_name()).cloned();
        found.with_context(|| format!("`{}` was not read", spec.name()))
    }

    pub(super) fn spec(&self, role: Role) -> Result<&TensorSpec> {
        find(self.tensors, role, Part::Weight).with_context(|| format!("the block has no {role:?}"))
    }

    /// A tensor that is a constant in every form.
    pub(super) fn float(&self, role: Role) -> Result<Tensor> {
        self.constant(self.spec(role)?)
    }

    pub(super) fn float_if_any(&self, role: Role) -> Result<Option<Tensor>> {
        self.has(role).then(|| self.float(role)).transpose()
    }

    pub(super) fn linear(&self, role: Role) -> Result<Projection> {
        let weight = self.spec(role)?;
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
            Form::Heard(listener) => Ok(Projection::Heard(
                self.constant(weight)?,
                bias,
                role,
                listener.clone(),
            )),
            Form::Integer => Projection::at_8_bits(&self.constant(weight)?, bias),
        }
    }

    /// None if the block does without it.
    pub(super) fn norm(&self, role: Role) -> Result<Option<Norm>> {
        Norm::new(self.norm, self.tensors, role, |spec| self.constant(spec))
    }
}
