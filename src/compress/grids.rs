//! Gives each layer the grid that makes the least error within a file's size.

use std::collections::{BTreeMap, BTreeSet};

use candle_core::{Result, Tensor};

use super::budget::{Offer, cheapest};
use super::curvature::is_table;
use super::fine_rows::Finer;
use super::stakes::{Grid, Stakes};
use super::target::Target;
use super::teacher::{FloatWeight, Teacher};
use crate::error::Locate;
use crate::quant::config::{Config, Method};
use crate::quant::grid::scheme::Scheme;

/// Weights that must have one grid, since a rule is for a layer and they share one.
struct Unit {
    /// Their places among the teacher's.
    weights: Vec<usize>,
    layers: BTreeSet<String>,
    /// Each with its bytes.
    options: Vec<(Grid, u64)>,
}

pub(super) struct Grids {
    units: Vec<Unit>,
    /// About the bytes of all else in the file.
    overhead: u64,
    /// The values of the whole model.
    pub(super) values: usize,
}

/// The place of each unit's option.
pub(super) type Choice = Vec<usize>;

impl Grids {
    pub(super) fn new<M, S>(teacher: &Teacher<M, S>, target: &Target) -> Result<Self> {
        let aliases = teacher.qat.aliases();
        let copies = |name: &str| match target.repeats_tied() {
            true => 1 + aliases.values().filter(|first| *first == name).count() as u64,
            false => 1,
        };
        let mut units: Vec<Unit> = Vec::new();
        for (place, weight) in teacher.weights.iter().enumerate() {
            let mut unit = Unit {
                weights: vec![place],
                layers: weight.layers.iter().cloned().collect(),
                options: options(
                    target,
                    teacher.qat.config().method,
                    &weight.var,
                    copies(&weight.name),
                )
                .in_layer(&weight.name)?,
            };
            let joined = units.extract_if(.., |other| {
                weight
                    .layers
                    .iter()
                    .any(|layer| other.layers.contains(layer))
            });
            for other in joined {
                unit.join(other);
            }
            units.push(unit);
        }
        for unit in &mut units {
            // Float is for weights that no grid of the target fits.
            if unit.options.len() > 1 {
                unit.options.retain(|(grid, _)| grid.scheme.is_some());
            }
        }
        let (mut overhead, mut values) = (target.fixed_bytes()?, 0);
        let quantized = BTreeSet::from_iter(teacher.weights.iter().map(|weight| &weight.name));
        for master in teacher.qat.masters() {
            let (is_quantized, count) = (quantized.contains(&master.name), master.var.elem_count());
            let bytes = if is_quantized {
                0
            } else {
                count * master.var.dtype().size_in_bytes()
            };
            overhead += copies(&master.name)
                * (target.entry_bytes(&master.name, is_quantized) + bytes as u64);
            values += count;
        }
        Ok(Self {
            units,
            overhead,
            values,
        })
    }

    pub(super) fn smallest(&self) -> Choice {
        let smallest = |unit: &Unit| (0..unit.options.len()).min_by_key(|&at| unit.options[at].1);
        self.units
            .iter()
            .map(|unit| smallest(unit).unwrap_or(0))
            .collect()
    }

    /// About the size of the file.
    pub(super) fn bytes(&self, choice: &Choice) -> u64 {
        let chosen = self.units.iter().zip(choice);
        self.overhead + chosen.map(|(unit, &at)| unit.options[at].1).sum::<u64>()
    }

    /// What each option of each unit takes and costs.
    pub(super) fn offers(
        &self,
        weights: &[FloatWeight],
        stakes: &[Stakes],
    ) -> Result<Vec<Vec<Offer>>> {
        let offers = |unit: &Unit| {
            let offer = |&(_, size): &(_, u64)| Offer {
                size,
                cost: 0.0,
                is_avoided: false,
            };
            let mut offers = Vec::from_iter(unit.options.iter().map(offer));
            for &place in &unit.weights {
                for (offer, cost) in offers
                    .iter_mut()
                    .zip(stakes[place].costs(&weights[place], &unit.options)?)
                {
                    offer.cost += cost;
                }
            }
            Ok(offers)
        };
        self.units.iter().map(offers).collect()
    }

    /// The least cost in a file of about `bytes`, or else the smallest file.
    pub(super) fn choose(&self, offers: &[Vec<Offer>], bytes: u64) -> Choice {
        match self.bytes(&self.smallest()) < bytes {
            true => cheapest(offers, bytes - self.overhead),
            false => self.smallest(),
        }
    }

    /// The weights that have fine rows, by their places among the teacher's.
    pub(super) fn finer(&self, choice: &Choice) -> Vec<(usize, Finer)> {
        let chosen = self
            .units
            .iter()
            .zip(choice)
            .filter_map(|(unit, &at)| Some((unit, unit.options[at].0.finer?)));
        chosen
            .flat_map(|(unit, finer)| unit.weights.iter().map(move |&place| (place, finer)))
            .collect()
    }

    /// A configuration with the commonest grid, and a rule for each layer that it would not give its own.
    pub(super) fn config(&self, choice: &Choice) -> Config {
        let schemes = self
            .units
            .iter()
            .zip(choice)
            .map(|(unit, &at)| (unit, unit.options[at].0.scheme));
        let layers =
            schemes.flat_map(|(unit, scheme)| unit.layers.iter().map(move |layer| (layer, scheme)));
        // In this order a layer comes after those whose names are prefixes of its own.
        let layers = BTreeMap::from_iter(layers);
        let count = |scheme: &Scheme| {
            layers
                .values()
                .filter(|other| **other == Some(*scheme))
                .count()
        };
        let commonest = layers.values().flatten().copied().max_by_key(count);
        let mut config = commonest.map_or_else(Config::float, Config::new);
        for (layer, scheme) in layers {
            config = match scheme {
                _ if config.schemes(layer).0 == scheme => config,
                Some(scheme) => config.weights_for(layer, scheme),
                None => config.exclude(layer),
            };
        }
        config
    }
}

impl Unit {
    /// Keeps the options that both have.
    fn join(&mut self, other: Self) {
        self.weights.extend(other.weights);
        self.layers.extend(other.layers);
        self.options.retain_mut(|(grid, bytes)| {
            let same = other.options.iter().find(|option| option.0 == *grid);
            same.map(|option| *bytes += option.1).is_some()
        });
    }
}

/// The options of a weight that the file holds so many `copies` of.
fn options(
    target: &Target,
    method: Method,
    weight: &Tensor,
    copies: u64,
) -> Result<Vec<(Grid, u64)>> {
    let mut grids = target.grids(weight.dims())?;
    // The normalized rounding has no form for a table of levels.
    grids.retain(|(scheme, _)| method != Method::Normalized || scheme.uneven().is_none());
    let mixes = match *weight.dims() {
        [rows, columns] if *target == Target::Packed && is_table(rows, columns) => {
            Finer::mixes(&grids, rows)
        }
        _ => Vec::new(),
    };
    let mixes = mixes
        .into_iter()
        .map(|(scheme, finer, bytes)| (Some(scheme), Some(finer), bytes));
    let plain = grids
        .into_iter()
        .map(|(scheme, bytes)| (Some(scheme), None, bytes));
    let all = plain
        .chain(mixes)
        .chain([(None, None, 4 * weight.elem_count() as u64)]);
    Ok(all
        .map(|(scheme, finer, bytes)| (Grid { scheme, finer }, bytes * copies))
        .collect())
}
