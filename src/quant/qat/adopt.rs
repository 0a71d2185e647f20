//! Layers that are made from tensors, by a constructor that knows nothing of [`Qat`].
//!
//! A tensor from the `VarBuilder` is known by its identity. One that the constructor computed, such
//! as a slice or a weight norm, becomes a variable of its own, and what it was computed from leaves
//! the model. Loading runs the same constructor, so a file names such a tensor by its turn.

use std::cell::RefCell;

use candle_core::{DType, Result, Tensor, bail};

use super::handle::{Qat, Start};
use crate::quant::control::{lock, undone_by};
use crate::quant::weight::history::Snapshot;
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

/// A tensor for a layer to hold in float.
pub(crate) fn parameter(tensor: &Tensor) -> Parameter {
    let master =
        while_building(|qat| Ok(qat.identify(tensor)?.and_then(|(name, _)| qat.hold(&name))));
    master.map_or_else(|| Parameter::Given(tensor.clone()), Parameter::Managed)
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
        let Some((name, sources)) = self.identify(tensor)? else {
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
        let (weight, error) = match self.register(&layer, &name, tensor, scheme, sources) {
            Ok(weight) => (weight, None),
            Err(error) => (
                self.register(&layer, &name, tensor, None, Vec::new())?,
                Some(error.to_string()),
            ),
        };
        lock(&self.0.layers).adopted.insert(name, error);
        Ok(Some((weight, layer)))
    }

    /// The name of the model's tensor that a layer is given, and what that was computed from.
    fn identify(&self, tensor: &Tensor) -> Result<Option<(String, Vec<Snapshot>)>> {
        let turn = {
            let mut layers = lock(&self.0.layers);
            layers.given += 1;
            layers.given.to_string()
        };
        if self.file().is_some() {
            let named = lock(&self.0.store).course.given.get(&turn).cloned();
            return Ok(match named {
                Some(name) => Some(self.read_instead(name, tensor)?),
                None => self.claim(tensor),
            }
            .map(|name| (name, Vec::new())));
        }
        let (name, sources) = match self.claim(tensor) {
            Some(name) if !lock(&self.0.layers).weights.contains_key(&name) => {
                return Ok(Some((name, Vec::new())));
            }
            Some(name) => (name, Vec::new()),
            None => match self.derive(tensor)? {
                Some(derived) => derived,
                None => return Ok(None),
            },
        };
        lock(&self.0.store).course.given.insert(turn, name.clone());
        Ok(Some((name, sources)))
    }

    /// Makes a variable of a tensor that was computed from the model's, named after the largest.
    fn derive(&self, tensor: &Tensor) -> Result<Option<(String, Vec<Snapshot>)>> {
        let mut store = lock(&self.0.store);
        let leaves = tensor
            .sorted_nodes()
            .into_iter()
            .filter(|node| node.is_variable());
        let sources: Vec<_> = leaves
            .filter_map(|leaf| Some((leaf, store.names.get(&leaf.id())?.clone())))
            .collect();
        let Some((_, largest)) = sources
            .iter()
            .max_by_key(|(leaf, name)| (leaf.elem_count(), name))
        else {
            return Ok(None);
        };
        let part = (0..)
            .take_while(|part| store.masters.contains_key(&format!("{largest}.{part}")))
            .count();
        let name = format!("{largest}.{part}");
        store.insert(Master::new(
            &name,
            &tensor.detach().to_dtype(DType::F32)?,
            &self.0.control,
        )?);
        drop(store);
        lock(&self.0.layers)
            .spent
            .extend(sources.iter().map(|(_, name)| name.clone()));
        Ok(Some((
            name,
            sources
                .iter()
                .map(|(leaf, _)| Snapshot::of(leaf))
                .collect::<Result<_>>()?,
        )))
    }

    /// Reads the file's tensor `name`, which takes the place of `given`.
    fn read_instead(&self, name: String, given: &Tensor) -> Result<String> {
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
