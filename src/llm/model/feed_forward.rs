//! The feed-forward network of a block.

use candle_core::{Module, Result, Tensor};

use super::architecture::FeedForwardSpec;
use super::layers::Layers;
use super::projection::Projection;
use super::tensors::Role;
use crate::kernel::layer::gate::Activation;
use crate::ops::transformer::{activate, gated};

pub(super) struct FeedForward {
    gate: Option<Projection>,
    up: Projection,
    pub(super) down: Projection,
    activation: Activation,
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
        })
    }

    /// What its last layer reads.
    pub(super) fn inner(&self, x: &Tensor) -> Result<Tensor> {
        match &self.gate {
            Some(gate) => gated(self.activation, &gate.forward(x)?, &self.up.forward(x)?),
            None => activate(self.activation, &self.up.forward(x)?),
        }
    }
}
