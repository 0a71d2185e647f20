//! Layers that are made from tensors, by a constructor that knows nothing of [`Qat`].
//!
//! A tensor from the `VarBuilder` is known by its identity. One that the constructor computed, such
//! as a slice or a weight norm, becomes a variable of its own, and what it was computed from leaves
//! the model. Loading runs the same constructor, so a file names such a tensor by a number: its
//! place among the tensors that are given to linear layers, convolutions, embeddings and norms.
//! Files rely on that list, so it is closed: one more kind would shift the numbers after it. Any
//! other layer takes its tensors through [`unnumbered_parameter`].

use std::cell::RefCell;

use candle_core::{DType, Result, Tensor, bail};

use super::handle::{Qat, Start};
use crate::quant::control::{lock, undone_by};
use crate::quant::weight::master::{Master, Parameter, layer_of};
use crate::quant::weight::slot::Weight;

thread_local! {
    /// The models whose constructors are running, innermost last.
    static BUILDING: RefCell<Vec<Qat>> = const { RefCell::new(Vec::new()) };
}

/// Runs `make` for the model that this thread is building. An error waits for the end of that.
pub(crate) fn while_building<T>(make: impl FnOnce(&Qat) -> Result<Option<T>>) -> Option<T> {
    let qat = BUILDING.with_borrow(|building| building.last().cloned())?;
    make(&qat).unwrap_or_else(|error| {
        lock(&qat.0.layers).failure.get_or_insert(error.to_string());
        None
    })
}

/// A tensor for a norm or a bias to hold in float. It takes a number.
pub(crate) fn parameter(tensor: &Tensor) -> Parameter {
    let managed = while_building(|qat| {
        let name = qat.identify(tensor)?;
        Ok(name.and_then(|name| qat.named_parameter(&name)))
    });
    managed.unwrap_or_else(|| Parameter::Given(tensor.clone()))
}

/// A tensor for any other layer to hold in float. One that the constructor computed stays as it is.
pub(crate) fn unnumbered_parameter(tensor: &Tensor) -> Parameter {
    let managed = while_building(|qat| Ok(Some(qat.parameter(tensor.clone()))));
    managed.unwrap_or_else(|| Parameter::Given(tensor.clone()))
}

impl Weight {
    /// The weight, for a model that reads it by reference. A constructor gets the master, by which
    /// a further layer can share it.
    pub(crate) fn by_reference(&self) -> &Tensor {
        let read = while_building(|qat| {
            let mut store = lock(&qat.0.store);
            let is_ours = store.names.contains_key(&self.0.token.id());
            Ok(is_ours.then(|| *store.loose.entry(self.name().to_owned()).or_default() += 1))
        });
        read.map_or_else(|| self.lend(), |()| &self.0.token)
    }
}

impl Qat {
    pub(super) fn constructing<R>(&self, build: impl FnOnce() -> R) -> R {
        BUILDING.with_borrow_mut(|building| building.push(self.clone()));
        undone_by(|| drop(BUILDING.with_borrow_mut(Vec::pop)), build)
    }

    /// The weight for a tensor, and the name of its layer; none for a tensor of another origin.
    pub(crate) fn adopt(
        &self,
        tensor: &Tensor,
        layer: Option<&str>,
    ) -> Result<Option<(Weight, String)>> {
        let Some(name) = self.identify(tensor)? else {
            return Ok(None);
        };
        let layer = layer.unwrap_or(layer_of(&name)).to_owned();
        if let Some(existing) = self.share(&name, &layer) {
            return Ok(Some((existing, layer)));
        }
        let scheme = self
            .0
            .config
            .schemes(&layer)
            .0
            .filter(|_| self.file().is_none_or(|file| file.is_quantized(&name)));
        // The constructor may yet drop this layer, and its error with it.
        let (weight, error) = match self.register(&layer, &name, tensor, scheme) {
            Ok(weight) => (weight, None),
            Err(error) => (
                self.register(&layer, &name, tensor, None)?,
                Some(error.to_string()),
            ),
        };
        lock(&self.0.layers).adopted.insert(name, error);
        Ok(Some((weight, layer)))
    }

    /// Numbers a tensor that a layer is given, and finds its name in the model.
    fn identify(&self, tensor: &Tensor) -> Result<Option<String>> {
        let number = {
            let mut layers = lock(&self.0.layers);
            layers.last_number += 1;
            layers.last_number.to_string()
        };
        if self.file().is_some() {
            let named = lock(&self.0.store).course.given.get(&number).cloned();
            return match named {
                Some(name) => self.read_instead(name, tensor).map(Some),
                None => Ok(self.claim(tensor)),
            };
        }
        let name = match self.claim(tensor) {
            Some(name) if !lock(&self.0.layers).weights.contains_key(&name) => {
                return Ok(Some(name));
            }
            Some(shared) => Some(shared),
            None => self.derive(tensor)?,
        };
        let given = &mut lock(&self.0.store).course.given;
        given.extend(name.clone().map(|name| (number, name)));
        Ok(name)
    }

    /// Makes a variable of a tensor that was computed from the model's, named after the largest.
    fn derive(&self, tensor: &Tensor) -> Result<Option<String>> {
        let mut store = lock(&self.0.store);
        let leaves = tensor
            .sorted_nodes()
            .into_iter()
            .filter(|node| node.is_variable());
        let sources: Vec<_> = leaves
            .filter_map(|leaf| store.masters.get(store.names.get(&leaf.id())?).cloned())
            .collect();
        let largest = sources
            .iter()
            .max_by_key(|source| (source.var.elem_count(), &source.name));
        let Some(largest) = largest.map(|source| &source.name) else {
            return Ok(None);
        };
        let part = (0..)
            .take_while(|part| store.masters.contains_key(&format!("{largest}.{part}")))
            .count();
        let (name, values) = (format!("{largest}.{part}"), tensor.to_dtype(DType::F32)?);
        store.note_computed(&name, tensor);
        store.insert(Master::computed(&name, &values, &sources, &self.0.control)?);
        drop(store);
        lock(&self.0.layers)
            .spent
            .extend(sources.iter().map(|source| source.name.clone()));
        Ok(Some(name))
    }

    /// Reads the file's tensor `name`, which takes the place of `given`.
    fn read_instead(&self, name: String, given: &Tensor) -> Result<String> {
        let identity = lock(&self.0.store).names.get(&given.id()).cloned();
        match identity {
            None => lock(&self.0.store).note_computed(&name, given),
            Some(other) if other != name => bail!(
                "a layer is given `{other}` where the exported model's was given `{name}`; build the layers in the same order as that model"
            ),
            Some(_) => {}
        }
        let known = lock(&self.0.layers)
            .weights
            .get(&name)
            .map(|weight| weight.0.shape.clone());
        let shape = match (known, self.file()) {
            (None, Some(file)) => {
                let (values, mut store) =
                    (file.tensor(&name, given.device())?, lock(&self.0.store));
                store.loose.entry(name.clone()).or_default();
                if !(matches!(self.0.start, Start::Packed(_)) && file.is_quantized(&name)) {
                    store.insert(Master::new(&name, &values, &self.0.control)?);
                }
                Some(values.shape().clone())
            }
            (known, _) => known,
        };
        if shape.as_ref() != Some(given.shape()) {
            bail!(
                "`{name}` does not have the shape {:?} that its layer is given; build the model that was exported",
                given.dims()
            )
        }
        Ok(name)
    }
}
