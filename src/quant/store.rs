//! A `VarBuilder` backend that makes every tensor a model reads an `f32` variable, and lists it.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use candle_core::{DType, Device, Result, Shape, Tensor, TensorId, Var, bail};
use candle_nn::var_builder::SimpleBackend;
use candle_nn::{Init, VarBuilder};

use super::control::lock;

#[derive(Debug, Default)]
pub(super) struct Store {
    pub(super) vars: BTreeMap<String, Var>,
    /// Further names of matrices that the source shares between layers.
    pub(super) aliases: BTreeMap<String, String>,
    /// For each tensor, the reads that did not go through a [`Weight`](crate::Weight).
    pub(super) raw_reads: HashMap<String, usize>,
    /// The name that each matrix of the source was first read under.
    matrices: HashMap<TensorId, String>,
}

impl Store {
    /// The name and variable behind a tensor that this backend gave out.
    pub(super) fn find(&self, tensor: &Tensor) -> Option<(String, Var)> {
        self.vars
            .iter()
            .find(|(_, var)| var.id() == tensor.id())
            .map(|(name, var)| (name.clone(), var.clone()))
    }
}

pub(super) struct Tracking<'a> {
    pub(super) source: VarBuilder<'a>,
    pub(super) store: Arc<Mutex<Store>>,
}

impl Tracking<'_> {
    fn fetch(
        &self,
        name: &str,
        dtype: DType,
        read: impl FnOnce(DType) -> Result<Tensor>,
    ) -> Result<Tensor> {
        if dtype.is_float() && dtype != DType::F32 {
            bail!(
                "`{name}` is read as {dtype:?}, but master weights are f32; read it as f32 and convert it in forward"
            )
        }
        let store = &mut *lock(&self.store);
        if !store.vars.contains_key(name) && !store.aliases.contains_key(name) {
            let tensor = read(if dtype.is_float() {
                self.source.dtype()
            } else {
                dtype
            })?;
            if let Some(first) = store
                .matrices
                .get(&tensor.id())
                .filter(|first| store.vars.contains_key(*first))
            {
                store.aliases.insert(name.to_owned(), first.clone());
            } else {
                store
                    .matrices
                    .extend((tensor.rank() > 1).then(|| (tensor.id(), name.to_owned())));
                store
                    .vars
                    .insert(name.to_owned(), Var::from_tensor(&tensor.to_dtype(dtype)?)?);
            }
        }
        let name = store.aliases.get(name).map_or(name, String::as_str);
        *store.raw_reads.entry(name.to_owned()).or_default() += 1;
        match store.vars.get(name) {
            Some(var) => Ok(var.as_tensor().clone()),
            None => bail!("`{name}` was folded into another layer, and cannot be read again"),
        }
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
        let tensor = self.fetch(name, dtype, |dtype| {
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
        self.fetch(name, dtype, |dtype| {
            self.source.get_unchecked_dtype(name, dtype)
        })
    }

    fn contains_tensor(&self, name: &str) -> bool {
        self.source.contains_tensor(name)
    }
}
