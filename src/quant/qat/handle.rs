//! The handle, and the switches on it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use candle_core::{Result, TensorId, bail};

use super::store::Store;
use crate::error::Locate;
use crate::kernel::layer::matmul::product::Products;
use crate::ops::rounding::Rounding;
use crate::parallel::team::Team;
use crate::quant::activation::quantizer::Activation;
use crate::quant::config::Config;
use crate::quant::control::{Control, lock};
use crate::quant::hold::Holds;
use crate::quant::weight::latent::Latent;
use crate::quant::weight::master::Master;
use crate::quant::weight::slot::{Body, Exported, PACKED_CANNOT_TRAIN, Weight};

/// Builds a model's quantized layers, and then controls them all. Clones share one model.
///
/// | Step | Call |
/// |---|---|
/// | Build | [`prepare`](Self::prepare), then [`linear`](Self::linear) and its kin inside it |
/// | Find activation ranges | [`calibrate`](Self::calibrate) |
/// | Train | [`Trainer`](crate::Trainer), or [`vars`](Self::vars) and [`anneal`](Self::anneal) |
/// | Train on several processes | [`join`](Self::join) |
/// | Inspect | [`evaluate`](Self::evaluate), [`summary`](Self::summary), [`codes`](Self::codes), [`rounding_gap`](Self::rounding_gap) |
/// | Ship | [`export`](Self::export), [`load`](Self::load), [`load_integer`](Self::load_integer) |
#[derive(Clone, Debug)]
pub struct Qat(pub(super) Arc<Shared>);

/// Where the scales of a model's weights come from.
#[derive(Clone, Debug)]
pub(crate) enum Start {
    /// They are searched for as each layer is built.
    Search,
    /// [`Qat::calibrate`] comes next, and finds them.
    Calibration,
    /// An exported file has them, and no BatchNorm is left to fold.
    File(Arc<dyn Exported>),
    /// An exported file has them, and the weights stay packed.
    Packed(Arc<dyn Exported>),
}

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) config: Config,
    pub(super) start: Start,
    pub(super) control: Arc<Control>,
    pub(super) store: Arc<Mutex<Store>>,
    pub(super) layers: Mutex<Layers>,
    pub(super) holds: Holds,
    pub(super) team: Mutex<Option<Team>>,
}

#[derive(Debug, Default)]
pub(super) struct Layers {
    /// By the tensor's name.
    pub(super) weights: BTreeMap<String, Weight>,
    /// The layers that use each weight, in the order they were made.
    pub(super) users: BTreeMap<String, Vec<String>>,
    /// By the layer's name. None where the configuration gives it no scheme.
    pub(super) activations: BTreeMap<String, Option<Arc<Activation>>>,
    /// Weights that came to their first layer as a tensor, each with any error in quantizing it.
    pub(super) adopted: BTreeMap<String, Option<String>>,
    /// The number of the last tensor that a layer was given, as a packed file counts them.
    pub(super) last_number: usize,
    /// The first error of a constructor that could not return it.
    pub(super) failure: Option<String>,
    /// Tensors that went into a fold, and those that went into a tensor given to a layer.
    pub(super) folded: BTreeSet<String>,
    pub(super) spent: BTreeSet<String>,
    /// Variables that the model is taken to have no further use for, with their names.
    pub(super) dropped: Vec<(TensorId, String)>,
}

impl Qat {
    pub(crate) fn new(config: Config, start: Start) -> Self {
        let control = Arc::new(Control::new(matches!(
            start,
            Start::File(_) | Start::Packed(_)
        )));
        Self(Arc::new(Shared {
            config,
            start,
            control,
            store: Arc::default(),
            layers: Mutex::default(),
            holds: Holds::default(),
            team: Mutex::default(),
        }))
    }

    /// Runs `body` with hard rounding, as the exported model computes. It changes no state, and
    /// the layers record no gradients.
    ///
    /// Threads that `body` starts round hard too. A call on another thread disturbs neither the
    /// thread that trains nor the workers that have run its forward passes before. To evaluate on
    /// one of those workers meanwhile, call this inside its job.
    pub fn evaluate<R>(&self, body: impl FnOnce() -> R) -> R {
        self.0.control.evaluating(body)
    }

    /// Sets the rounding of all quantizers. A new model has [`Rounding::Ste`]. Frozen weights
    /// always round hard.
    pub fn set_rounding(&self, rounding: Rounding) -> Result<()> {
        self.check_scales()?;
        self.switch(rounding)
    }

    pub(crate) fn switch(&self, rounding: Rounding) -> Result<()> {
        rounding.rule(None)?;
        if rounding != Rounding::Hard {
            self.wake()?;
        }
        self.0.control.set_rounding(rounding);
        Ok(())
    }

    /// The rounding in force outside [`evaluate`](Self::evaluate).
    pub fn rounding(&self) -> Rounding {
        self.0.control.rounding()
    }

    /// Sets the precision of the layers' matrix products in training, forward and backward. The
    /// default is [`Products::F32`].
    ///
    /// Weights, scales, rounding and the optimizer stay `f32`. So do the products of calibration, of
    /// [`evaluate`](Self::evaluate), and of a model that rounds hard.
    pub fn set_products(&self, products: Products) {
        self.0.control.set_products(products);
    }

    /// Lets a loaded model learn.
    pub(crate) fn wake(&self) -> Result<()> {
        if matches!(self.0.start, Start::Packed(_)) {
            bail!("{PACKED_CANNOT_TRAIN}")
        }
        if self.0.control.is_loaded() {
            self.latents()
                .iter()
                .try_for_each(|latent| latent.note_restored(1))?;
            self.0.control.wake();
        }
        Ok(())
    }

    /// Refuses a model with a weight that its scales do not fit, or with a tensor that was computed
    /// from outdated ones.
    pub(crate) fn check_scales(&self) -> Result<()> {
        for latent in self.latents() {
            latent.check().in_layer(latent.name())?;
        }
        self.check_calibration()
    }

    /// The part of [`check_scales`](Self::check_scales) that depends on more than one weight.
    pub(crate) fn check_calibration(&self) -> Result<()> {
        let mut dynamic = self.latents();
        dynamic.retain(|latent| latent.is_dynamic());
        // Their own scales follow them, but the ranges of activations do not.
        if !dynamic.is_empty() && self.activations().iter().any(|a| a.has_static_range()) {
            for latent in dynamic {
                latent.check_fit().in_layer(latent.name())?;
            }
        }
        self.check_computed_floats()
    }

    /// Refuses a float tensor that was computed from outdated ones.
    pub(super) fn check_computed_floats(&self) -> Result<()> {
        for master in self.floats() {
            if master.check_sources(false).is_err() {
                let has_trained = !master.is_as_computed()? || self.has_trained()?;
                master.check_sources(has_trained).in_layer(&master.name)?;
            }
        }
        Ok(())
    }

    /// Whether any quantized weight has trained.
    pub(super) fn has_trained(&self) -> Result<bool> {
        let latents = self.latents();
        let mut all = latents.iter();
        all.try_fold(false, |any, latent| Ok(any || latent.is_trained()?))
    }

    /// Refuses to train a weight that has no range.
    pub(crate) fn check_weight_ranges(&self) -> Result<()> {
        self.latents()
            .iter()
            .try_for_each(|latent| latent.check_range().in_layer(latent.name()))
    }

    /// Refuses to train a model that could not be exported for want of an activation's range.
    pub(crate) fn check_activation_ranges(&self) -> Result<()> {
        self.activations()
            .iter()
            .try_for_each(|a| a.require_range().in_layer(&a.name))
    }

    /// Notes that a run begins: what the model has seen so far is no part of it.
    pub(crate) fn note_start(&self) -> Result<()> {
        self.wake()?;
        self.0.control.set_midway(false);
        self.activations()
            .iter()
            .for_each(|activation| activation.forget_batch());
        self.masters()
            .iter()
            .for_each(|master| master.usage.forget());
        self.activations()
            .iter()
            .for_each(|activation| activation.usage.forget());
        Ok(())
    }

    /// Notes that the optimizer has taken a step.
    pub(crate) fn note_step(&self, is_last: bool) -> Result<()> {
        self.0.control.set_midway(!is_last);
        self.latents()
            .iter()
            .try_for_each(|latent| latent.note_step(is_last))
    }

    /// Takes the inputs of the last step into tracked scales.
    pub(crate) fn track_ranges(&self) -> Result<()> {
        Activation::track(&self.activations(), &self.team().unwrap_or_default())
    }

    pub(crate) fn config(&self) -> &Config {
        &self.0.config
    }

    pub(crate) fn control(&self) -> &Control {
        &self.0.control
    }

    /// The file that the model is built from.
    pub(crate) fn file(&self) -> Option<&Arc<dyn Exported>> {
        match &self.0.start {
            Start::File(file) | Start::Packed(file) => Some(file),
            _ => None,
        }
    }

    pub(crate) fn weights(&self) -> Vec<Weight> {
        lock(&self.0.layers).weights.values().cloned().collect()
    }

    /// The layers that use a weight.
    pub(crate) fn users(&self, weight: &str) -> Vec<String> {
        let layers = lock(&self.0.layers);
        layers.users.get(weight).cloned().unwrap_or_default()
    }

    /// Makes it the float model for good, with the tensors that it has now. They all get gradients.
    pub(crate) fn make_float(&self) {
        for weight in self.weights() {
            if let Some(latent) = weight.latent() {
                *lock(&weight.0.body) = Body::Float(latent.master.clone());
            }
        }
        self.0.control.make_float();
    }

    pub(crate) fn latents(&self) -> Vec<Arc<Latent>> {
        self.weights().iter().filter_map(Weight::latent).collect()
    }

    pub(crate) fn activations(&self) -> Vec<Arc<Activation>> {
        lock(&self.0.layers)
            .activations
            .values()
            .flatten()
            .cloned()
            .collect()
    }

    pub(crate) fn masters(&self) -> Vec<Arc<Master>> {
        lock(&self.0.store).masters.values().cloned().collect()
    }

    /// The tensors that are not quantized.
    pub(crate) fn floats(&self) -> Vec<Arc<Master>> {
        let (mut masters, layers) = (self.masters(), lock(&self.0.layers));
        masters.retain(|master| {
            layers
                .weights
                .get(&master.name)
                .is_none_or(|weight| !weight.is_quantized())
        });
        masters
    }

    /// The variables that the model was taken to have no further use for, with their names.
    pub(crate) fn dropped(&self) -> Vec<(TensorId, String)> {
        lock(&self.0.layers).dropped.clone()
    }
}
