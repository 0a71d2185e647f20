//! The one handle on all of a model's quantizers and parameters.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use candle_core::{DType, Result, Shape, Tensor, Var, bail};
use candle_nn::{Init, VarBuilder};

use super::control::{Control, Phase, lock};
use super::quantizer::Activation;
use super::store::{Store, Tracking};
use super::weight::Latent;
use super::{Config, Method, Quantizer, Role, Scaling, Weight};
use crate::Rounding;
use crate::error::Locate;

mod origin;
use origin::Origin;

/// Builds a model's quantized layers, and then controls them all. Clones share one model.
///
/// | Step | Call |
/// |---|---|
/// | Build | [`prepare`](Self::prepare), then [`linear`](Self::linear) and its kin inside it |
/// | Find activation ranges | [`calibrate`](Self::calibrate) |
/// | Train | [`Trainer`](crate::Trainer), or [`vars`](Self::vars) and [`anneal`](Self::anneal) |
/// | Inspect | [`evaluate`](Self::evaluate), [`summary`](Self::summary), [`rounding_gap`](Self::rounding_gap) |
/// | Ship | [`export`](Self::export), [`load`](Self::load) |
#[derive(Clone, Debug)]
pub struct Qat(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    config: Config,
    /// The model comes from an exported file, which has its scales and no BatchNorm left to fold.
    restoring: bool,
    control: Arc<Control>,
    store: Arc<Mutex<Store>>,
    layers: Mutex<Layers>,
}

#[derive(Debug, Default)]
struct Layers {
    /// By the tensor's name.
    weights: BTreeMap<String, Weight>,
    /// The layer that each of those was first made for.
    owners: BTreeMap<String, String>,
    activations: BTreeMap<String, Quantizer>,
    origins: Vec<Origin>,
}

impl Qat {
    /// Builds a model with `build`, which gets this handle and a `VarBuilder` to make its layers
    /// from. Weight scales are found from the weights that `vb` gives.
    ///
    /// Every tensor that `build` reads, for candle's own layers too, becomes an `f32` variable that
    /// is trained, saved and exported. The `f32` variables of a `VarMap` are shared, not copied.
    pub fn prepare<M>(
        config: Config,
        vb: VarBuilder,
        build: impl FnOnce(&Qat, VarBuilder) -> Result<M>,
    ) -> Result<(M, Self)> {
        Self::new(config, false).build(vb, build)
    }

    pub(crate) fn new(config: Config, restoring: bool) -> Self {
        let control = Arc::new(Control::new());
        Self(Arc::new(Shared {
            config,
            restoring,
            control,
            store: Arc::default(),
            layers: Mutex::default(),
        }))
    }

    pub(crate) fn build<M>(
        self,
        vb: VarBuilder,
        build: impl FnOnce(&Qat, VarBuilder) -> Result<M>,
    ) -> Result<(M, Self)> {
        let (device, prefix) = (vb.device().clone(), vb.prefix());
        let backend = Tracking {
            source: vb.root(),
            store: self.0.store.clone(),
        };
        let root = VarBuilder::from_backend(Box::new(backend), DType::F32, device);
        let model = build(
            &self,
            if prefix.is_empty() {
                root
            } else {
                root.pp(prefix)
            },
        )?;
        self.check()?;
        Ok((model, self))
    }

    fn check(&self) -> Result<()> {
        let (layers, store) = (lock(&self.0.layers), lock(&self.0.store));
        for (name, weight) in &layers.weights {
            if weight.quantizer.is_some()
                && store.raw_reads.get(name).is_some_and(|&reads| reads > 0)
            {
                bail!(
                    "`{name}` is quantized in one layer and read in float by another; share it with Embedding::tied_head or Qat::weight, or exclude it"
                )
            }
        }
        fn names<'a>(names: impl Iterator<Item = &'a String>) -> Vec<&'a str> {
            names.map(String::as_str).collect()
        }
        self.0.config.check_rules(
            &names(layers.owners.values()),
            &names(layers.activations.keys()),
            &names(store.vars.keys()),
        )
    }

    /// A quantizer for an activation, named by the prefix of `vb`.
    ///
    /// Linear layers and convolutions have one on their input already.
    pub fn quantizer(&self, vb: VarBuilder) -> Result<Quantizer> {
        let name = vb.prefix();
        let mut layers = lock(&self.0.layers);
        if let Some(existing) = layers.activations.get(&name) {
            return Ok(existing.clone());
        }
        let make = |scheme| {
            Activation::new(
                &name,
                scheme,
                self.learns_sharpness(),
                self.0.control.clone(),
                vb.device(),
            )
        };
        let activation = self
            .0
            .config
            .schemes(&name)
            .1
            .map(make)
            .transpose()
            .in_layer(&name)?;
        let quantizer = Quantizer(activation.map(Arc::new));
        layers.activations.insert(name, quantizer.clone());
        Ok(quantizer)
    }

    /// A quantized weight for a layer of your own, in place of `vb.get_with_hints`. Its first
    /// dimension counts the channels. A tensor that is asked for twice has one quantizer.
    pub fn weight(
        &self,
        shape: impl Into<Shape>,
        name: &str,
        init: Init,
        vb: &VarBuilder,
    ) -> Result<Weight> {
        let layer = vb.prefix();
        let tensor = vb.get_with_hints(shape, name, init)?;
        let (name, var) = {
            let mut store = lock(&self.0.store);
            let Some((name, var)) = store.find(&tensor) else {
                bail!("layer `{layer}`: build it from the VarBuilder that Qat::prepare passes in")
            };
            store
                .raw_reads
                .entry(name.clone())
                .and_modify(|reads| *reads -= 1);
            (name, var)
        };
        if let Some(existing) = lock(&self.0.layers).weights.get(&name) {
            return Ok(existing.clone());
        }
        self.register(&layer, &name, var)
    }

    fn register(&self, layer: &str, name: &str, var: Var) -> Result<Weight> {
        let make = |mut scheme: super::Scheme| {
            if self.0.restoring && scheme.policy() == Scaling::Dynamic {
                scheme = scheme.scaling(Scaling::Fixed);
            }
            let latent = Latent::new(
                name,
                var.clone(),
                scheme,
                self.learns_sharpness(),
                self.0.control.clone(),
            )?;
            if !self.0.restoring {
                latent.scales.reset(&latent.conclude()?)?;
                lock(&self.0.layers)
                    .origins
                    .push(Origin::of_scales(name, &var)?);
            }
            Result::Ok(Arc::new(latent))
        };
        let quantizer = self
            .0
            .config
            .schemes(layer)
            .0
            .map(make)
            .transpose()
            .in_layer(layer)?;
        let weight = Weight {
            name: name.to_owned(),
            var,
            quantizer,
        };
        let mut layers = lock(&self.0.layers);
        layers.weights.insert(name.to_owned(), weight.clone());
        layers.owners.insert(name.to_owned(), layer.to_owned());
        Ok(weight)
    }

    /// Replaces a layer's weight and bias by values that were computed from `sources`, which the
    /// model then no longer holds. The sources themselves stay untouched.
    pub(crate) fn fold(
        &self,
        layer: &str,
        old: &Weight,
        [weight, bias]: [Tensor; 2],
        sources: &[&Tensor],
    ) -> Result<(Weight, Tensor)> {
        let (weight, bias) = (
            Var::from_tensor(&weight.detach())?,
            Var::from_tensor(&bias.detach())?,
        );
        {
            let mut store = lock(&self.0.store);
            store
                .vars
                .retain(|_, var| sources.iter().all(|source| source.id() != var.id()));
            store.vars.insert(old.name.clone(), weight.clone());
            store.vars.insert(old.bias_name(), bias.clone());
        }
        let origins = sources
            .iter()
            .map(|source| Origin::of_fold(&old.name, source))
            .collect::<Result<Vec<_>>>()?;
        lock(&self.0.layers).origins.extend(origins);
        Ok((self.register(layer, &old.name, weight)?, bias.into_inner()))
    }

    fn learns_sharpness(&self) -> bool {
        self.0.config.learned_sharpness && self.0.config.method != Method::Ste
    }

    /// Finds all scales anew: those of activations from the batches that `run` sends through the
    /// model, and those of weights from their present values. The model computes in float meanwhile.
    ///
    /// If `run` fails, as it does on a batch with NaN or an infinity, no scale changes.
    pub fn calibrate(&self, run: impl FnOnce() -> Result<()>) -> Result<()> {
        let outcome = self.0.control.during(Phase::Calibrating, run);
        // Concluding also empties the observers, so all of it happens before any error returns.
        let (latents, activations) = (self.latents(), self.activations());
        let grids: Vec<_> = latents
            .iter()
            .map(|latent| latent.conclude().in_layer(&latent.name))
            .collect();
        let ranges: Vec<_> = activations
            .iter()
            .map(|activation| activation.conclude())
            .collect();
        outcome?;
        let grids = grids.into_iter().collect::<Result<Vec<_>>>()?;
        let ranges = ranges.into_iter().collect::<Result<Vec<_>>>()?;
        Origin::renew(&mut lock(&self.0.layers).origins)?;
        for (latent, entries) in latents.iter().zip(grids) {
            latent.scales.reset(&entries)?;
        }
        for (activation, calibrated) in activations.iter().zip(ranges) {
            calibrated.map_or(Ok(()), |calibrated| activation.adopt(calibrated))?;
        }
        Ok(())
    }

    /// Runs `body` with hard rounding, as the exported model computes, and changes no state.
    pub fn evaluate<R>(&self, body: impl FnOnce() -> R) -> R {
        self.0.control.during(Phase::Evaluating, body)
    }

    /// Sets the rounding of all quantizers. A new model has [`Rounding::Ste`].
    pub fn set_rounding(&self, rounding: Rounding) -> Result<()> {
        rounding.rule(None)?;
        // Whoever sets a rounding is about to change the weights on purpose.
        lock(&self.0.layers).origins.clear();
        *lock(&self.0.control.rounding) = rounding;
        Ok(())
    }

    /// The rounding in force outside [`evaluate`](Self::evaluate).
    pub fn rounding(&self) -> Rounding {
        *lock(&self.0.control.rounding)
    }

    /// Refuses a model whose weights were replaced after its scales were found.
    pub(crate) fn check_origins(&self) -> Result<()> {
        lock(&self.0.layers)
            .origins
            .iter()
            .try_for_each(Origin::check)
    }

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
        for (alias, name) in self.aliases() {
            tensors.extend(tensors.get(&name).cloned().map(|tensor| (alias, tensor)));
        }
        Ok(tensors)
    }

    pub(crate) fn config(&self) -> &Config {
        &self.0.config
    }

    pub(crate) fn is_restoring(&self) -> bool {
        self.0.restoring
    }

    pub(crate) fn parameters(&self) -> BTreeMap<String, Var> {
        lock(&self.0.store).vars.clone()
    }

    pub(crate) fn aliases(&self) -> BTreeMap<String, String> {
        lock(&self.0.store).aliases.clone()
    }

    pub(super) fn weights(&self) -> Vec<Weight> {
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
