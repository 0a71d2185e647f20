//! Lists a model's tensors, for optimizers, checkpoints and export.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use candle_core::{Result, Tensor, Var};

use super::{Qat, Start};
use crate::quant::config::Config;
use crate::quant::control::lock;
use crate::quant::quantizer::Activation;
use crate::quant::scales::Role;
use crate::quant::weight::{Latent, Weight};

impl Qat {
    /// The variables to give an optimizer: weights, biases and learned scales, sorted by name.
    pub fn vars(&self) -> Vec<Var> {
        self.named_vars().into_iter().map(|(_, var)| var).collect()
    }

    /// [`vars`](Self::vars) with their names.
    pub fn named_vars(&self) -> Vec<(String, Var)> {
        self.trainable()
            .into_iter()
            .map(|(name, var, _)| (name, var))
            .collect()
    }

    /// Copies of the model's float tensors, for `VarBuilder::from_tensors` or
    /// `candle_core::safetensors::save`. Quantized weights are given unrounded.
    pub fn tensors(&self) -> Result<HashMap<String, Tensor>> {
        let mut tensors = HashMap::new();
        for (name, var) in self.parameters() {
            tensors.insert(name, var.detach().copy()?);
        }
        for latent in self.latents() {
            tensors.insert(latent.name.clone(), latent.unrounded()?);
        }
        for (alias, name) in self.aliases() {
            tensors.extend(tensors.get(&name).cloned().map(|tensor| (alias, tensor)));
        }
        Ok(tensors)
    }

    pub(crate) fn config(&self) -> &Config {
        &self.0.config
    }

    pub(crate) fn is_restoring(&self) -> bool {
        self.0.start == Start::File
    }

    pub(crate) fn parameters(&self) -> BTreeMap<String, Var> {
        lock(&self.0.store).vars.clone()
    }

    pub(crate) fn aliases(&self) -> BTreeMap<String, String> {
        lock(&self.0.store).aliases.clone()
    }

    pub(in crate::quant) fn weights(&self) -> Vec<Weight> {
        lock(&self.0.layers).weights.values().cloned().collect()
    }

    pub(crate) fn latents(&self) -> Vec<Arc<Latent>> {
        lock(&self.0.layers)
            .weights
            .values()
            .filter_map(|weight| weight.quantizer.clone())
            .collect()
    }

    pub(crate) fn activations(&self) -> Vec<Arc<Activation>> {
        lock(&self.0.layers)
            .activations
            .values()
            .filter_map(|quantizer| quantizer.0.clone())
            .collect()
    }

    /// Everything that a checkpoint holds of the model, sorted by name.
    pub(crate) fn state(&self) -> Vec<(String, Var, Role)> {
        let latents = self.latents();
        let role = |name: &str, var: &Var| {
            if latents.iter().any(|latent| latent.name == name) {
                Role::Latent
            } else if name.ends_with("running_mean")
                || name.ends_with("running_var")
                || !var.dtype().is_float()
            {
                Role::Buffer
            } else {
                Role::Float
            }
        };
        let mut state: Vec<_> = self
            .parameters()
            .into_iter()
            .map(|(name, var)| (name.clone(), var.clone(), role(&name, &var)))
            .collect();
        state.extend(
            latents
                .iter()
                .flat_map(|latent| latent.scales.state(&latent.name, Role::Scale)),
        );
        state.extend(
            self.activations()
                .iter()
                .flat_map(|activation| activation.state()),
        );
        state.sort_by(|a, b| a.0.cmp(&b.0));
        state
    }

    pub(crate) fn trainable(&self) -> Vec<(String, Var, Role)> {
        let mut state = self.state();
        state.retain(|(name, _, role)| {
            !matches!(role, Role::Scale | Role::Buffer) && !self.0.config.is_frozen(name)
        });
        state
    }
}
