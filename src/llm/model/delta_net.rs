//! A gated delta net: what some blocks have in place of attention. Its memory of the past has a fixed size.

use candle_core::{DType, Device, Module, Result, Tensor};

use super::architecture::DeltaNetSpec;
use super::layers::Layers;
use super::norm::Norm;
use super::projection::Projection;
use super::tensors::Role;
use crate::kernel::layer::gate::Activation;
use crate::ops::delta_rule::{DeltaStates, causal_conv, delta_rule};
use crate::ops::linear::linear;
use crate::ops::transformer::{activate, gated};

pub(super) struct DeltaNet {
    spec: DeltaNetSpec,
    inputs: Projection,
    gate: Projection,
    /// `[taps, channels]`.
    taps: Tensor,
    /// For each value head, `ln a = rate * softplus(decay x + bias)` and `β = sigmoid(beta x)`.
    decay: Tensor,
    bias: Tensor,
    rate: Tensor,
    beta: Tensor,
    norm: Option<Norm>,
    pub(super) output: Projection,
}

/// What it keeps of some sequences.
pub(crate) struct DeltaCache {
    /// The convolution's last inputs.
    recent: Tensor,
    states: DeltaStates,
}

impl DeltaCache {
    pub(super) fn new(spec: &DeltaNetSpec, sequences: usize, device: &Device) -> Result<Self> {
        let recent = Tensor::zeros(
            (sequences, spec.taps, spec.rule.width()),
            DType::F32,
            device,
        )?;
        Ok(Self {
            recent,
            states: DeltaStates::default(),
        })
    }
}

fn softplus(x: &Tensor) -> Result<Tensor> {
    x.relu()? + (x.abs()?.neg()?.exp()? + 1.0)?.log()?
}

impl DeltaNet {
    pub(super) fn new(spec: &DeltaNetSpec, layers: &Layers) -> Result<Self> {
        Ok(Self {
            spec: *spec,
            inputs: layers.linear(Role::Qkv)?,
            gate: layers.linear(Role::DeltaGate)?,
            taps: layers.float(Role::DeltaTaps)?.t()?.contiguous()?,
            decay: layers.float(Role::DeltaDecay)?,
            bias: layers.float(Role::DeltaBias)?,
            rate: layers.float(Role::DeltaRate)?,
            beta: layers.float(Role::DeltaBeta)?,
            norm: layers.norm(Role::DeltaNorm)?,
            output: layers.linear(Role::DeltaOut)?,
        })
    }

    /// What its output layer reads, for `[batch, positions, hidden]`. With a `cache`, that is the one position after
    /// those in there.
    pub(super) fn inner(&self, x: &Tensor, mut cache: Option<&mut DeltaCache>) -> Result<Tensor> {
        let (rule, inputs) = (self.spec.rule, self.inputs.forward(x)?);
        let mixed = match &mut cache {
            Some(cache) => {
                let last = self.spec.taps - 1;
                cache.recent = Tensor::cat(&[&cache.recent, &inputs.detach()], 1)?
                    .narrow(1, 1, last + 1)?
                    .contiguous()?;
                causal_conv(&cache.recent, &self.taps)?.narrow(1, last, 1)?
            }
            None => causal_conv(&inputs, &self.taps)?,
        };
        let decays =
            softplus(&linear(x, &self.decay, Some(&self.bias))?)?.broadcast_mul(&self.rate)?;
        let gates = Tensor::cat(
            &[
                decays,
                candle_nn::ops::sigmoid(&linear(x, &self.beta, None)?)?,
            ],
            2,
        )?;
        let read = delta_rule(
            rule,
            [&activate(Activation::Silu, &mixed)?, &gates],
            cache.map(|cache| &mut cache.states),
        )?;
        let normalized = self
            .norm
            .as_ref()
            .forward(&read.reshape(((), rule.value_size))?)?
            .reshape(read.shape())?;
        let inner = gated(Activation::Silu, &self.gate.forward(x)?, &normalized)?;
        match self.spec.takes_turns && rule.group() > 1 {
            true => inner
                .reshape(((), rule.key_heads, rule.group(), rule.value_size))?
                .transpose(1, 2)?
                .reshape(read.shape()),
            false => Ok(inner),
        }
    }
}
