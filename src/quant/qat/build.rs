//! Builds a model, and registers its weights and quantizers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use candle_core::{DType, Error, Result, Shape, Tensor, bail};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};

use super::handle::{Qat, Start};
use super::store::Tracking;
use crate::error::Locate;

use crate::ops::quantization::NO_NORMALIZED_TABLE;
use crate::quant::activation::quantizer::{Activation, Quantizer};
use crate::quant::config::{Config, Method};
use crate::quant::control::lock;
use crate::quant::grid::scheme::{Scaling, Scheme};
use crate::quant::hold::Part;
use crate::quant::weight::latent::Latent;
use crate::quant::weight::master::{Master, Parameter};
use crate::quant::weight::slot::{Body, Weight};

/// A builder with the device and the prefix of `vb`, which reads from `backend`.
pub(crate) fn with_backend<'a>(
    vb: &VarBuilder,
    backend: impl SimpleBackend + 'a,
    dtype: DType,
) -> VarBuilder<'a> {
    let root = VarBuilder::from_backend(Box::new(backend), dtype, vb.device().clone());
    match vb.prefix() {
        prefix if prefix.is_empty() => root,
        prefix => root.pp(prefix),
    }
}

impl Qat {
    /// Builds a model with `build`, which gets this handle and a `VarBuilder` to make its layers
    /// from. Weight scales are found from the weights that `vb` gives.
    ///
    /// The layers of `candle-qat-nn` find the handle themselves, on the calling thread, so a
    /// model that is written against candle-nn needs no change.
    ///
    /// Every tensor that `build` reads, for candle's own layers too, becomes an `f32` variable that
    /// is trained, saved and exported. The `f32` variables of a `VarMap` are shared, not copied.
    pub fn prepare<'a, M>(
        config: Config,
        vb: VarBuilder<'a>,
        build: impl FnOnce(&Qat, VarBuilder<'a>) -> Result<M>,
    ) -> Result<(M, Self)> {
        Self::new(config, Start::Search).build(vb, build)
    }

    pub(crate) fn build<'a, M>(
        self,
        vb: VarBuilder<'a>,
        build: impl FnOnce(&Qat, VarBuilder<'a>) -> Result<M>,
    ) -> Result<(M, Self)> {
        let backend = Tracking {
            source: vb.root(),
            store: self.0.store.clone(),
            control: self.0.control.clone(),
            config: self.0.config.clone(),
            packed: self
                .file()
                .filter(|_| matches!(self.0.start, Start::Packed(_)))
                .cloned(),
        };
        let tracked = with_backend(&vb, backend, DType::F32);
        let model = self.constructing(|| build(&self, tracked))?;
        self.finish()?;
        Ok((model, self))
    }

    /// A quantizer for an activation, named by the prefix of `vb`.
    ///
    /// Linear layers and convolutions have one on their input already.
    pub fn quantizer(&self, vb: VarBuilder) -> Result<Quantizer> {
        self.named_quantizer(&vb.prefix(), vb.device())
    }

    pub(crate) fn named_quantizer(
        &self,
        name: &str,
        device: &candle_core::Device,
    ) -> Result<Quantizer> {
        let mut layers = lock(&self.0.layers);
        let held = |activation| Quantizer {
            activation,
            _hold: self.0.holds.take(Part::Activation, name),
        };
        if let Some(existing) = layers.activations.get(name) {
            return Ok(held(existing.clone()));
        }
        let make = |scheme| {
            Activation::new(
                name,
                scheme,
                self.learns_sharpness(),
                self.0.control.clone(),
                device,
            )
        };
        let activation = self
            .0
            .config
            .schemes(name)
            .1
            .map(make)
            .transpose()
            .in_layer(name)?;
        let activation = activation.map(Arc::new);
        layers
            .activations
            .insert(name.to_owned(), activation.clone());
        Ok(held(activation))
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
        let (layer, tensor) = (vb.prefix(), vb.get_with_hints(shape, name, init)?);
        let Some(name) = self.claim(&tensor) else {
            bail!("layer `{layer}`: build it from the VarBuilder that Qat::prepare passes in")
        };
        match self.share(&name, &layer) {
            Some(existing) => Ok(existing),
            None => self
                .register(&layer, &name, &tensor, self.0.config.schemes(&layer).0)
                .map_err(|error| self.after_near_miss(&layer, error)),
        }
    }

    /// The error ends the constructor before all rules can be checked, so one that may have been meant as
    /// its remedy is named first.
    fn after_near_miss(&self, layer: &str, error: Error) -> Error {
        let layers = lock(&self.0.layers);
        let so_far = Vec::from_iter(layers.users.values().flatten().map(String::as_str));
        match self.0.config.near_miss(layer, &so_far) {
            Some(pattern) => Error::Msg(format!(
                "the rule for `{pattern}` matches nothing so far; the nearest name is `{layer}`. As it is, {error}"
            )),
            None => error,
        }
    }

    /// A tensor from the `VarBuilder`, for a layer to hold in float.
    pub(crate) fn parameter(&self, tensor: Tensor) -> Parameter {
        self.claim(&tensor)
            .and_then(|name| self.named_parameter(&name))
            .unwrap_or(Parameter::Given(tensor))
    }

    pub(super) fn named_parameter(&self, name: &str) -> Option<Parameter> {
        Some(Parameter::Managed {
            master: self.hold(name)?,
            _hold: self.0.holds.take(Part::Float, name),
        })
    }

    /// The name of a tensor that was given out, whose read is now accounted for.
    pub(super) fn claim(&self, tensor: &Tensor) -> Option<String> {
        let mut store = lock(&self.0.store);
        let name = store.names.get(&tensor.id())?.clone();
        store.claim(&name);
        Some(name)
    }

    fn hold(&self, name: &str) -> Option<Arc<Master>> {
        let master = lock(&self.0.store).masters.get(name)?.clone();
        master.held.store(true, Relaxed);
        Some(master)
    }

    /// A weight that has a layer already, for one more.
    pub(crate) fn share(&self, name: &str, layer: &str) -> Option<Weight> {
        let mut layers = lock(&self.0.layers);
        let weight = layers
            .weights
            .get(name)?
            .held_by(self.0.holds.take(Part::Weight, name));
        layers
            .users
            .entry(name.to_owned())
            .or_default()
            .push(layer.to_owned());
        Some(weight)
    }

    /// Makes the weight of `layer` from the tensor `name`, which has the shape and device of `like`.
    pub(super) fn register(
        &self,
        layer: &str,
        name: &str,
        like: &Tensor,
        scheme: Option<Scheme>,
    ) -> Result<Weight> {
        let (body, token) = match (self.hold(name), self.file()) {
            (Some(master), file) => {
                let token = if file.is_some() {
                    master.fixed.clone()
                } else {
                    master.var.as_tensor().clone()
                };
                let body = match scheme {
                    Some(scheme) => Body::Latent(Arc::new(
                        self.latent(layer, master, scheme).in_layer(layer)?,
                    )),
                    None => Body::Float(master),
                };
                (body, token)
            }
            (None, Some(file)) => {
                let packed = file
                    .codes(name)?
                    .into_integer_weight(like.device())
                    .in_layer(layer)?;
                let token = Tensor::new(f32::NAN, like.device())?.broadcast_as(like.shape())?;
                lock(&self.0.store)
                    .names
                    .insert(token.id(), name.to_owned());
                (Body::Integer(Arc::new(packed), file.clone()), token)
            }
            (None, None) => bail!("`{name}` is no longer a tensor of the model"),
        };
        let (weight, mut layers) = (
            Weight::new(name, body, token, &self.0.control),
            lock(&self.0.layers),
        );
        layers.weights.insert(name.to_owned(), weight.clone());
        layers.users.insert(name.to_owned(), vec![layer.to_owned()]);
        Ok(weight.held_by(self.0.holds.take(Part::Weight, name)))
    }

    fn latent(&self, layer: &str, master: Arc<Master>, mut scheme: Scheme) -> Result<Latent> {
        if self.file().is_some() && scheme.policy() == Scaling::Dynamic {
            scheme = scheme.scaling(Scaling::Fixed);
        }
        if scheme.uneven().is_some() && self.0.config.method == Method::Normalized {
            bail!("{NO_NORMALIZED_TABLE}")
        }
        let latent = Latent::new(
            master,
            scheme,
            self.learns_sharpness(),
            self.0.config.rank(layer),
        )?;
        if let Some(file) = self.file() {
            latent.load(&file.codes(latent.name())?)?;
        } else if matches!(self.0.start, Start::Search) {
            latent
                .search_scales()?
                .map_or(Ok(()), |entries| latent.set_scales(&entries))?;
        }
        Ok(latent)
    }

    /// Replaces a layer's weight and bias by values that were computed from them and from the
    /// tensors of a `norm`. All those stay untouched, for whoever else has them.
    pub(crate) fn fold(
        &self,
        layer: &str,
        old: &mut Weight,
        old_bias: Option<&Tensor>,
        [weight, bias]: [Tensor; 2],
        norm: &[&Tensor],
    ) -> Result<(Weight, Parameter)> {
        old.release();
        if self.0.holds.has(Part::Weight, old.name())
            || lock(&self.0.store).is_loose(old.name())
            || !lock(&self.0.store).folded.insert(old.name().to_owned())
        {
            bail!(
                "`{}` also serves another layer, which a fold would change; follow this one with candle_nn::batch_norm, which stays in float",
                old.name()
            )
        }
        let sources = [&old.0.token]
            .into_iter()
            .chain(old_bias)
            .chain(norm.iter().copied());
        let sources = {
            let store = lock(&self.0.store);
            Vec::from_iter(sources.filter_map(|tensor| store.master_behind(tensor).cloned()))
        };
        let names: Vec<_> = norm
            .iter()
            .filter_map(|tensor| self.claim(tensor))
            .collect();
        lock(&self.0.layers).folded.extend(names);
        let replace = |name: &str, values: &Tensor| {
            Master::computed(name, values, &sources, &self.0.control)
                .map(|master| lock(&self.0.store).insert(master))
        };
        replace(old.name(), &weight)?;
        let bias = replace(&old.bias_name(), &bias)?.fixed.clone();
        Ok((
            self.register(layer, old.name(), &weight, self.0.config.schemes(layer).0)?,
            self.parameter(bias),
        ))
    }

    fn learns_sharpness(&self) -> bool {
        self.0.config.learned_sharpness && self.0.config.method != Method::Ste
    }
}
