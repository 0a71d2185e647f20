//! The feed-forward network of a block.

use candle_core::{Module, Result, Tensor};

use super::architecture::FeedForwardSpec;
use super::layers::Layers;
use super::norm::Norm;
use super::projection::Projection;
use super::tensors::Role;
use crate::kernel::layer::gate::Activation;
use crate::ops::linear::linear;
use crate::ops::transformer::{activate, gated};

pub(super) struct FeedForward {
    gate: Option<Projection>,
    up: Projection,
    pub(super) down: Projection,
    activation: Activation,
    /// Beside experts: the row whose sigmoid weighs its result, or the norm of that.
    share: Option<Tensor>,
    norm: Option<Norm>,
}

impl FeedForward {
    pub(super) fn new(spec: FeedForwardSpec, layers: &Layers) -> Result<Self> {
        let (gate, activation) = match spec {
            FeedForwardSpec::Gated(activation) => (Some(layers.linear(Role::Gate)?), activation),
            FeedForwardSpec::Plain(activation) => (None, activation),
        };
        Ok(Self {
            gate,
            up: layers.linear(Role::Up)?,
            down: layers.linear(Role::Down)?,
            activation,
            share: layers.float_if_any(Role::SharedGate)?,
            norm: layers.norm(Role::SharedOutNorm)?,
        })
    }

    /// What is added to the experts' result, if it has `made` this of `x`.
    pub(super) fn beside_experts(&self, x: &Tensor, made: &Tensor) -> Result<Tensor> {
        let made = self.norm.as_ref().forward(made)?;
        match &self.share {
            Some(row) => made.broadcast_mul(&candle_nn::ops::sigmoid(&linear(x, row, None)?)?),
            None => Ok(made),
        }
    }

    /// What its last layer reads.
    pub(super) fn inner(&self, x: &Tensor) -> Result<Tensor> {
        match &self.gate {
            Some(gate) => gated(self.activation, &gate.forward(x)?, &self.up.forward(x)?),
            None => activate(self.activation, &self.up.forward(x)?),
        }
    }
}
