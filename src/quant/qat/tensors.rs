//! Lists a model's tensors, for optimizers, checkpoints and export.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use candle_core::{Result, Tensor, Var, bail};

use super::computed::{Whole, wholes};
use super::handle::Qat;
use super::store::Course;
use crate::error::{Locate, listing};
use crate::quant::control::lock;
use crate::quant::grid::codes::Codes;
use crate::quant::grid::scales::Role;
use crate::quant::weight::master::{Master, Usage};
use crate::quant::weight::slot::Body;

/// One variable of a model.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub(crate) name: String,
    pub(crate) var: Var,
    pub(crate) role: Role,
    /// The usage of its weight or quantizer. None if the model uses it outside this crate's layers.
    pub(crate) usage: Option<Arc<Usage>>,
    trains: bool,
}

impl Qat {
    /// The variables to give an optimizer: weights, biases and learned scales, sorted by name.
    ///
    /// A model from [`load`](Self::load) records gradients from this call on. One from
    /// [`load_integer`](Self::load_integer) has no variables, and from this call on a backward pass
    /// through it fails with that reason.
    ///
    /// You may write to them, as to average or prune weights. The scales stay, and the model is
    /// refused only if they no longer fit a weight: then call [`calibrate`](Self::calibrate).
    pub fn vars(&self) -> Vec<Var> {
        self.named_vars().into_iter().map(|(_, var)| var).collect()
    }

    /// [`vars`](Self::vars) with their names.
    pub fn named_vars(&self) -> Vec<(String, Var)> {
        if self.wake().is_err() {
            for weight in self.weights() {
                weight.0.refuses_gradients.store(true, Relaxed);
            }
            return Vec::new();
        }
        for latent in self.latents() {
            if !latent.has_adapter() && !latent.master.usage.is_frozen() {
                latent.master.share();
            }
        }
        self.trainable()
            .into_iter()
            .map(|piece| (piece.name, piece.var))
            .collect()
    }

    /// Copies of the model's float tensors, for `VarBuilder::from_tensors` or
    /// `candle_core::safetensors::save`.
    ///
    /// Weights whose training has ended are given rounded, and [`prepare`](Self::prepare) finds
    /// their grids again. Other quantized weights are given unrounded, and `prepare` searches
    /// new scales for them: in mid-run, carry a model over with [`Trainer::save`](crate::Trainer::save).
    ///
    /// Slices and transposes that the constructor gave to layers are put back together, under the
    /// name that it read. It fails on a tensor that was computed in another way, such as a weight norm.
    pub fn tensors(&self) -> Result<HashMap<String, Tensor>> {
        let mut tensors = HashMap::new();
        for weight in self.weights() {
            let copy = match weight.body() {
                Body::Float(_) => continue,
                Body::Latent(latent) => latent.copy(),
                Body::Integer(packed, _) => packed.dequantize(),
            };
            tensors.insert(weight.name().to_owned(), copy.in_layer(weight.name())?);
        }
        for master in self.floats() {
            tensors.insert(master.name.clone(), master.fixed.force_contiguous()?);
        }
        for whole in self.wholes("carry the model over with Qat::export and Qat::load")? {
            let parts = whole.parts().filter_map(|part| tensors.remove(part));
            let joined = whole.join_values(&parts.collect::<Vec<_>>())?;
            tensors.insert(whole.name, joined);
        }
        for (alias, name) in self.aliases() {
            tensors.extend(tensors.get(&name).cloned().map(|tensor| (alias, tensor)));
        }
        Ok(tensors)
    }

    /// The integer codes and the scales of a quantized weight, as they would be exported. `name`
    /// is the tensor's, as in [`summary`](Self::summary).
    pub fn codes(&self, name: &str) -> Result<Codes> {
        let (mut weights, aliases) = (self.weights(), self.aliases());
        weights.retain(|weight| weight.is_quantized());
        let first = aliases.get(name).map_or(name, String::as_str);
        match weights
            .iter()
            .find(|weight| weight.name() == first)
            .map(|weight| weight.codes())
            .transpose()?
            .flatten()
        {
            Some(codes) => Ok(codes),
            None => bail!(
                "`{name}` is not a quantized weight; those are {}",
                listing(weights.iter().map(|weight| weight.name()))
            ),
        }
    }

    #[cfg(all(test, feature = "llm"))]
    pub(crate) fn parameters(&self) -> BTreeMap<String, Var> {
        self.masters()
            .iter()
            .map(|master| (master.name.clone(), master.var.clone()))
            .collect()
    }

    pub(crate) fn aliases(&self) -> BTreeMap<String, String> {
        lock(&self.0.store).aliases.clone()
    }

    /// The tensors that the constructor cut into those of its layers. It fails, with `remedy`, if
    /// it computed one that cannot be put back.
    pub(crate) fn wholes(&self, remedy: &str) -> Result<Vec<Whole>> {
        let store = lock(&self.0.store);
        wholes(&store.computed, &store.course.spent, remedy)
    }

    pub(crate) fn course(&self) -> Course {
        lock(&self.0.store).course.clone()
    }

    /// Sets what a file says of its model's constructor.
    pub(crate) fn following(self, course: Course, aliases: BTreeMap<String, String>) -> Self {
        {
            let mut store = lock(&self.0.store);
            (store.course, store.aliases) = (course, aliases);
        }
        self
    }

    /// Whether the constructor has read this tensor.
    pub(crate) fn has_read(&self, name: &str) -> bool {
        lock(&self.0.store).loose.contains_key(name)
    }

    /// Everything that a checkpoint holds of the model, sorted by name.
    pub(crate) fn state(&self) -> Vec<Piece> {
        let mut state = Vec::new();
        let mut add =
            |(name, var, role): (String, Var, Role), usage: Option<&Arc<Usage>>, trains: bool| {
                let trains = trains && role.trains() && self.0.control.in_own_focus(&name);
                state.push(Piece {
                    name,
                    var,
                    role,
                    usage: usage.cloned(),
                    trains,
                });
            };
        let own = |master: &Master, role| (master.name.clone(), master.var.clone(), role);
        for master in self.floats() {
            let role = if master.is_buffer() {
                Role::Buffer
            } else {
                Role::Float
            };
            // A loaded model has the tensors outside this crate's layers as constants.
            let is_live = master.is_held() || self.file().is_none();
            add(
                own(&master, role),
                master.is_held().then_some(&master.usage),
                is_live && !master.usage.is_frozen(),
            );
        }
        for latent in self.latents() {
            let (usage, thawed) = (&latent.master.usage, !latent.master.usage.is_frozen());
            add(
                own(&latent.master, Role::Latent),
                Some(usage),
                thawed && !latent.has_adapter(),
            );
            for piece in latent.variables() {
                let trains = thawed || piece.2 == Role::Adapter;
                add(piece, Some(usage), trains);
            }
        }
        for activation in self.activations() {
            for piece in activation.variables() {
                add(
                    piece,
                    Some(&activation.usage),
                    !activation.usage.is_frozen(),
                );
            }
        }
        state.sort_by(|a, b| a.name.cmp(&b.name));
        state
    }

    pub(crate) fn trainable(&self) -> Vec<Piece> {
        self.state()
            .into_iter()
            .filter(|piece| piece.trains)
            .collect()
    }
}
