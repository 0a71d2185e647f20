//! Builds a model, and registers its weights and quantizers.

use std::sync::{Arc, Mutex};

use candle_core::{DType, Result, Shape, Tensor, Var, bail};
use candle_nn::{Init, VarBuilder};

use super::{Origin, Qat, Shared, Start};
use crate::error::Locate;
use crate::quant::config::{Config, Method};
use crate::quant::control::{Control, lock};
use crate::quant::quantizer::{Activation, Quantizer};
use crate::quant::scheme::{Scaling, Scheme};
use crate::quant::store::Tracking;
use crate::quant::weight::{Latent, Weight};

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
        Self::new(config, Start::Search).build(vb, build)
    }

    pub(crate) fn new(config: Config, start: Start) -> Self {
        let control = Arc::new(Control::new());
        Self(Arc::new(Shared {
            config,
            start,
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
        let make = |mut scheme: Scheme| {
            if self.is_restoring() && scheme.policy() == Scaling::Dynamic {
                scheme = scheme.scaling(Scaling::Fixed);
            }
            let latent = Latent::new(
                name,
                var.clone(),
                scheme,
                self.learns_sharpness(),
                self.0.control.clone(),
            )?;
            if self.0.start == Start::Search {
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
}
