//! A `VarBuilder` backend that makes every tensor a model reads an `f32` variable, and lists it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use candle_core::{DType, Device, Result, Shape, Tensor, TensorId, bail};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};
use serde::{Deserialize, Serialize};

use super::computed::Computed;
use crate::ops::data::is_view_of;
use crate::quant::config::Config;
use crate::quant::control::{Control, lock};
use crate::quant::weight::master::Master;
use crate::quant::weight::slot::Exported;

/// What a packed file records of a constructor that computes with its tensors, so that it takes the
/// same course at loading as when the model was prepared. See docs/formats.md.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Course {
    /// For the n-th tensor that is given to a layer, the stored one to use in its place.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) given: BTreeMap<String, String>,
    /// The shapes of tensors that are read only to compute those, and are not stored.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) spent: BTreeMap<String, Vec<usize>>,
    /// The answers of `contains_tensor` that the file's own names would not give.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) present: BTreeMap<String, bool>,
}

impl Course {
    pub(crate) fn is_plain(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Debug, Default)]
pub(super) struct Store {
    pub(super) masters: BTreeMap<String, Arc<Master>>,
    /// Further names of matrices that the source shares between layers.
    pub(super) aliases: BTreeMap<String, String>,
    /// For each tensor, how many of its reads went to no layer of this crate.
    pub(super) loose: HashMap<String, usize>,
    /// The name of each tensor that was given out.
    pub(super) names: HashMap<TensorId, String>,
    /// The tensors that the constructor computed for layers, by the names that they were given.
    pub(super) computed: BTreeMap<String, Computed>,
    /// The name that each matrix of the source was first read under.
    matrices: HashMap<TensorId, String>,
    /// Weights that a BatchNorm was folded into.
    pub(super) folded: BTreeSet<String>,
    pub(super) course: Course,
}

impl Store {
    pub(super) fn insert(&mut self, master: Master) -> Arc<Master> {
        let master = Arc::new(master);
        self.names
            .extend([master.var.id(), master.fixed.id()].map(|id| (id, master.name.clone())));
        self.masters.insert(master.name.clone(), master.clone());
        master
    }

    /// The variable that `tensor` is, or that it is a view of.
    pub(super) fn master_behind(&self, tensor: &Tensor) -> Option<&Arc<Master>> {
        let mut masters = self.masters.values();
        masters.find(|master| is_view_of(tensor, &master.var))
    }

    /// Notes that the constructor computed `tensor` for a layer, which holds it as `name`.
    pub(super) fn note_computed(&mut self, name: &str, tensor: &Tensor) {
        let how = match self.master_behind(tensor) {
            Some(source) => Computed::View {
                source: source.name.clone(),
                layout: tensor.layout().clone(),
            },
            None => Computed::Otherwise,
        };
        self.computed.insert(name.to_owned(), how);
    }

    /// Notes that one read of a tensor is accounted for.
    pub(super) fn claim(&mut self, name: &str) {
        if let Some(reads) = self.loose.get_mut(name) {
            *reads = reads.saturating_sub(1);
        }
    }

    pub(super) fn is_loose(&self, name: &str) -> bool {
        self.loose.get(name).is_some_and(|&reads| reads > 0)
    }
}

pub(super) struct Tracking<'a> {
    pub(super) source: VarBuilder<'a>,
    pub(super) store: Arc<Mutex<Store>>,
    pub(super) control: Arc<Control>,
    pub(super) config: Config,
    /// The file that `source` reads, if its weights are to stay packed.
    pub(super) packed: Option<Arc<dyn Exported>>,
}

impl Tracking<'_> {
    fn fetch(
        &self,
        name: &str,
        dtype: DType,
        read: impl FnOnce(&str, DType) -> Result<Tensor>,
    ) -> Result<Tensor> {
        if dtype.is_float() && dtype != DType::F32 {
            bail!(
                "`{name}` is read as {dtype:?}, but master weights are f32; read it as f32 and convert it in forward"
            )
        }
        let store = &mut *lock(&self.store);
        let mut name = store
            .aliases
            .get(name)
            .map_or(name, String::as_str)
            .to_owned();
        if !store.masters.contains_key(&name) {
            let tensor = read(
                &name,
                if dtype.is_float() {
                    self.source.dtype()
                } else {
                    dtype
                },
            )?;
            if self
                .packed
                .as_ref()
                .is_some_and(|file| file.is_quantized(&name))
            {
                // The layer that takes it packs the codes, and these values are then freed.
                store.names.insert(tensor.id(), name.clone());
                store.loose.entry(name).or_default();
                return Ok(tensor);
            }
            if let Some(first) = store.matrices.get(&tensor.id()) {
                store
                    .aliases
                    .insert(std::mem::replace(&mut name, first.clone()), first.clone());
            } else {
                store
                    .matrices
                    .extend((tensor.rank() > 1).then(|| (tensor.id(), name.clone())));
                store.insert(Master::new(&name, &tensor.to_dtype(dtype)?, &self.control)?);
            }
        }
        if store.folded.contains(&name) {
            bail!(
                "`{name}` has a BatchNorm folded into it, and cannot be read again; clone the folded layer instead"
            )
        }
        let master = &store.masters[&name];
        // Other frozen tensors stay variables, so that a weight computed from one can be traced to it.
        let is_constant = master.mode().loaded || self.config.is_frozen_by_name(&name);
        // A BatchNorm would copy running statistics that are not a variable.
        let tensor = match is_constant && !master.is_buffer() {
            true => master.fixed.clone(),
            false => master.var.as_tensor().clone(),
        };
        *store.loose.entry(name).or_default() += 1;
        Ok(tensor)
    }
}

impl SimpleBackend for Tracking<'_> {
    fn get(
        &self,
        shape: Shape,
        name: &str,
        init: Init,
        dtype: DType,
        _: &Device,
    ) -> Result<Tensor> {
        let tensor = self.fetch(name, dtype, |name, dtype| {
            self.source.get_with_hints_dtype(&shape, name, init, dtype)
        })?;
        if tensor.shape() != &shape {
            bail!(
                "`{name}` is read with shape {shape:?}, and elsewhere with {:?}",
                tensor.shape()
            )
        }
        Ok(tensor)
    }

    fn get_unchecked(&self, name: &str, dtype: DType, _: &Device) -> Result<Tensor> {
        self.fetch(name, dtype, |name, dtype| {
            self.source.get_unchecked_dtype(name, dtype)
        })
    }

    fn contains_tensor(&self, name: &str) -> bool {
        let present = &mut lock(&self.store).course.present;
        *present
            .entry(name.to_owned())
            .or_insert_with(|| self.source.contains_tensor(name))
    }
}
