//! Once a model's constructor has returned: drops what it did not keep, and checks the configuration.

use std::sync::atomic::Ordering::Relaxed;

use candle_core::{Error, Result, bail};

use super::handle::{Layers, Qat};
use super::store::Store;
use crate::error::listing;
use crate::quant::config::Names;
use crate::quant::control::lock;
use crate::quant::hold::{Holds, Part};
use crate::quant::weight::slot::Body;

const READ_DIRECTLY: &str = "stays in float: the constructor also keeps it outside its layer";

impl Qat {
    pub(super) fn finish(&self) -> Result<()> {
        let (layers, store) = (&mut *lock(&self.0.layers), &mut *lock(&self.0.store));
        layers
            .failure
            .take()
            .map_or(Ok(()), |failure| Err(Error::Msg(failure)))?;
        layers.spent.extend(store.course.spent.keys().cloned());
        drop_spent(layers, store, &self.0.holds);
        for (name, error) in &layers.adopted {
            if let Some(error) = error.as_ref().filter(|_| layers.weights.contains_key(name)) {
                // A rule that matches nothing may have been meant as its remedy.
                self.check_rules(layers, store, true)?;
                return Err(Error::Msg(error.clone()));
            }
        }
        self.freeze(layers, store);
        for (name, master) in &store.masters {
            let is_direct = !master.is_held() || store.is_loose(name) || master.usage.ever();
            master.read_directly.store(is_direct, Relaxed);
        }
        if self.file().is_none() {
            keep_loose_in_float(layers, store)?;
            self.check_requests(layers, store)?;
        }
        let Store {
            course,
            masters,
            aliases,
            ..
        } = store;
        let is_stored = |name| {
            masters.contains_key(name)
                || aliases.contains_key(name)
                || course.spent.contains_key(name)
        };
        let differing = course
            .present
            .iter()
            .filter(|&(name, &present)| present != is_stored(name));
        course.present = differing
            .map(|(name, &present)| (name.clone(), present))
            .collect();
        Ok(())
    }

    /// A tensor that has several names, or several layers, is frozen by a rule for any of them.
    fn freeze(&self, layers: &Layers, store: &Store) {
        for (name, master) in &store.masters {
            let aliases = store
                .aliases
                .iter()
                .filter(|(_, first)| *first == name)
                .map(|(alias, _)| alias);
            let users = layers.users.get(name).into_iter().flatten();
            if [name]
                .into_iter()
                .chain(aliases)
                .chain(users)
                .any(|name| self.0.config.is_frozen(name))
            {
                master.usage.freeze();
            }
        }
        for activation in layers.activations.values().flatten() {
            if self.0.config.is_frozen(&activation.name) {
                activation.usage.freeze();
            }
        }
    }

    /// Refuses a rule that matches nothing. Where a weight `has_failed`, any may have been meant to be quantized.
    fn check_rules(&self, layers: &Layers, store: &Store, has_failed: bool) -> Result<()> {
        let quantized = layers
            .weights
            .iter()
            .filter(|(_, weight)| has_failed || weight.is_quantized());
        self.0.config.check_rules(&Names {
            weights: layers
                .users
                .values()
                .flatten()
                .map(String::as_str)
                .collect(),
            quantized: quantized
                .map(|(name, _)| layers.users[name][0].as_str())
                .collect(),
            activations: layers.activations.keys().map(String::as_str).collect(),
            tensors: store
                .masters
                .keys()
                .chain(store.aliases.keys())
                .map(String::as_str)
                .collect(),
        })
    }

    /// Refuses what the configuration asks for and the model gives it no way to do.
    fn check_requests(&self, layers: &Layers, store: &Store) -> Result<()> {
        let config = &self.0.config;
        for (name, users) in &layers.users {
            if let Some(other) = users.iter().find(|other| config.conflict(&users[0], other)) {
                bail!(
                    "layer `{other}` shares `{name}` with layer `{}`, but has another rule for it; give both the same",
                    users[0]
                )
            }
        }
        self.check_rules(layers, store, false)?;
        if let Some(wanted) =
            config.unmet([!layers.weights.is_empty(), !layers.activations.is_empty()])
        {
            bail!(
                "the configuration quantizes {wanted}, but the model made no layer that can, so all of {} would stay in float; \
                 put candle-qat-nn in place of candle-nn in the manifest of the model's crate, or make its layers with qat.linear and its kin",
                listing(store.masters.keys())
            )
        }
        Ok(())
    }
}

/// Drops the tensors that were read only to compute others, and layers that the model did not keep.
fn drop_spent(layers: &mut Layers, store: &mut Store, holds: &Holds) {
    let Layers {
        weights,
        users,
        activations,
        spent,
        folded,
        dropped,
        ..
    } = layers;
    weights.retain(|name, _| !spent.contains(name) || holds.has(Part::Weight, name));
    users.retain(|name, _| weights.contains_key(name));
    for (name, activation) in activations {
        activation.take_if(|_| !holds.has(Part::Activation, name));
    }
    let unused = |name: &&String| !weights.contains_key(*name) && !holds.has(Part::Float, name);
    let folded = folded.iter().filter(|name| !store.is_loose(name));
    let gone: Vec<_> = spent.iter().chain(folded).filter(unused).cloned().collect();
    for name in gone {
        let Some(master) = store.masters.remove(&name) else {
            continue;
        };
        if spent.contains(&name) && !store.course.given.values().any(|given| *given == name) {
            store
                .course
                .spent
                .insert(name.clone(), master.var.dims().to_vec());
        } else if spent.contains(&name) {
            // Loading will ask for it by its number.
            store.masters.insert(name, master);
            continue;
        }
        dropped.push((master.var.id(), name));
    }
}

/// A weight that the model also holds as a plain tensor would be rounded in one place only.
fn keep_loose_in_float(layers: &Layers, store: &Store) -> Result<()> {
    for (name, weight) in &layers.weights {
        let Some(latent) = weight
            .latent()
            .filter(|_| store.is_loose(name) && !layers.spent.contains(name))
        else {
            continue;
        };
        if !layers.adopted.contains_key(name) {
            bail!(
                "`{name}` is quantized in one layer and read in float by another; share it with Embedding::tied_head or Qat::weight, or exclude it"
            )
        }
        latent.master.note.set(READ_DIRECTLY).ok();
        *lock(&weight.0.body) = Body::Float(latent.master.clone());
    }
    Ok(())
}
