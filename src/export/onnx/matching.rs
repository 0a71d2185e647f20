//! Finds the model's tensor behind each constant of a graph.
//!
//! Values decide. Where several tensors have the same, as untrained norms do, the names in the graph
//! decide, or the weight that a bias is added to. Where nothing does, it is an error.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use candle_core::{Result, bail};

use super::constants::{Site, bias_site};
use super::graph::Graph;
use super::model::Item;
use super::names::{by_module, by_value};
use super::tensor::{Element, floats};
use crate::error::listing;
use crate::quant::weight::origin::is_vector;

/// Whether a distance is too like the least one to tell them apart. Float rounding stays below the addend.
fn is_level(distance: f64, least: f64) -> bool {
    distance <= 4.0 * least + 1e-12
}

fn is_uniform(values: &[f32]) -> bool {
    values.iter().all(|value| *value == values[0])
}

/// A tensor of the model that has the shape of a site's constant.
#[derive(Clone, Copy)]
pub(super) struct Match {
    pub(super) item: usize,
    /// Whether the node reads its transpose.
    pub(super) is_transposed: bool,
    distance: f64,
    /// Whether the constant is within the tensor's reach, and no other is much nearer.
    is_near: bool,
}

/// The place of each tensor in a graph.
pub(super) struct Matches {
    /// For each site.
    pub(super) found: Vec<Option<Match>>,
    /// Biases of zeros that the exporter left out, each with the node that needs it.
    left_out: Vec<(usize, usize)>,
    /// Frozen float tensors that the graph does not have.
    pub(super) absent: Vec<String>,
}

struct Search<'a> {
    graph: &'a Graph,
    sites: &'a [Site],
    items: &'a [Item],
    /// For each site: the tensors that it could be, whether its values are all one, and its match.
    candidates: Vec<Vec<Match>>,
    is_uniform: Vec<bool>,
    found: Vec<Option<Match>>,
}

impl<'a> Search<'a> {
    fn new(graph: &'a Graph, sites: &'a [Site], items: &'a [Item]) -> Self {
        let mut least = vec![f64::INFINITY; items.len()];
        let (mut candidates, mut uniform) = (Vec::new(), Vec::new());
        for site in sites {
            let samples = [OnceCell::new(), OnceCell::new()];
            let sample = |is_transposed: bool| {
                samples[usize::from(is_transposed)]
                    .get_or_init(|| site.constant.turned(is_transposed).sample())
            };
            // A symmetric matrix fits both ways, and a linear layer multiplies by the transpose.
            let expected = site.input == 1 && graph.nodes[site.node].product() == Some(false);
            let nearest = |(item, tensor): (usize, &Item)| {
                let ways = tensor.orientations(&site.constant).map(|way| Match {
                    item,
                    is_transposed: way,
                    distance: tensor.distance(sample(way)),
                    is_near: false,
                });
                ways.min_by_key(|way| (way.distance.to_bits(), way.is_transposed != expected))
            };
            let all = Vec::from_iter(items.iter().enumerate().filter_map(nearest));
            for one in &all {
                least[one.item] = least[one.item].min(one.distance);
            }
            candidates.push(all);
            uniform.push(is_uniform(sample(false)));
        }
        for all in &mut candidates {
            all.retain_mut(|one| {
                let item = &items[one.item];
                one.is_near =
                    one.distance <= item.reach() && is_level(one.distance, least[one.item]);
                // A vector whose first values are unknown may have trained to any others.
                one.is_near
                    || (!item.is_certain && item.floats().is_some() && is_vector(&item.dims))
            });
        }
        Self {
            graph,
            sites,
            items,
            candidates,
            is_uniform: uniform,
            found: vec![None; sites.len()],
        }
    }

    fn candidate(&self, site: usize, item: usize) -> Option<Match> {
        let mut all = self.candidates[site].iter().copied();
        all.find(|one| one.item == item)
    }

    fn near(&self, site: usize) -> impl Iterator<Item = Match> {
        let all = self.candidates[site].iter().copied();
        all.filter(|one| one.is_near)
    }

    /// The sites that read a constant under the same name as this one, itself included.
    fn readers(&self, site: usize) -> impl Iterator<Item = usize> {
        let key = |at: usize| (self.sites[at].constant.home, &self.sites[at].constant.name);
        (0..self.sites.len()).filter(move |&other| key(other) == key(site))
    }

    fn placed(&self) -> BTreeSet<usize> {
        self.found.iter().flatten().map(|one| one.item).collect()
    }

    fn by_name(&self, at: usize) -> Option<Match> {
        let (site, all) = (&self.sites[at], self.candidates[at].iter());
        let all = Vec::from_iter(all.map(|one| one.item));
        let near = Vec::from_iter(self.near(at).map(|one| one.item));
        // An exporter may have merged constants of all ones or zeros, and kept the name of the first.
        let is_own = !self.is_uniform[at] || self.readers(at).count() == 1;
        let item = by_module(self.items, &near, &self.graph.nodes[site.node], site.input)
            .or_else(|| by_value(self.items, &all, &site.constant.name).filter(|_| is_own))?;
        self.candidate(at, item)
    }

    fn by_distance(&self, site: usize) -> Option<Match> {
        let least = self.near(site).map(|one| one.distance).reduce(f64::min)?;
        let mut level = self.near(site).filter(|one| is_level(one.distance, least));
        let first = level.next();
        first.filter(|_| level.next().is_none() && !self.is_uniform[site])
    }

    /// The bias of the tensor that a site has been found to be.
    fn bias_of(&self, site: usize) -> Option<usize> {
        let name = self.items[self.found[site]?.item].bias_name()?;
        self.items.iter().position(|item| item.name == name)
    }

    fn follow_weights_to_biases(&mut self) {
        for (at, weight) in self.sites.iter().enumerate() {
            if let Some(bias) = self.bias_of(at)
                && let Some(site) = bias_site(self.graph, self.sites, weight)
                && let Some(found) = self.candidate(site, bias)
            {
                self.found[site] = Some(found);
            }
        }
    }

    /// The sites without a match that a tensor is near to.
    fn open_sites(&self, item: usize) -> impl Iterator<Item = usize> {
        let open = (0..self.sites.len()).filter(|&site| self.found[site].is_none());
        open.filter(move |&site| self.near(site).any(|one| one.item == item))
    }

    /// Pairs a tensor and a site that have only each other left.
    fn pair_the_rest(&mut self) {
        let placed = self.placed();
        for site in 0..self.sites.len() {
            let left = Vec::from_iter(self.near(site).filter(|one| !placed.contains(&one.item)));
            if let [only] = left[..]
                && self.open_sites(only.item).eq([site])
            {
                self.found[site] = Some(only);
            }
        }
    }

    fn left_out_biases(&self) -> Vec<(usize, usize)> {
        let placed = self.placed();
        let left_out = |(at, site): (usize, &Site)| {
            let (bias, node) = (self.bias_of(at)?, &self.graph.nodes[site.node]);
            let first = self.items[bias].origin.as_ref()?;
            let has_room = site.input == 1
                && (node.op == "Conv" || node.product().is_some())
                && node.inputs.get(2).is_none_or(String::is_empty)
                && bias_site(self.graph, self.sites, site).is_none();
            let is_zero = first.iter().all(|value| *value == 0.0);
            (has_room && is_zero && !placed.contains(&bias)).then_some((site.node, bias))
        };
        self.sites.iter().enumerate().filter_map(left_out).collect()
    }

    /// Whether a site has a tensor's values already, and will go on to.
    fn is_settled(&self, site: usize, one: Match, will_train: bool) -> bool {
        let (item, constant) = (&self.items[one.item], &self.sites[site].constant);
        (item.is_frozen || !will_train)
            && item.input.is_none()
            && item.floats() == Some(&constant.turned(one.is_transposed).values())
    }

    fn conclude(self, will_train: bool) -> Result<Matches> {
        let (mut placed, left_out) = (self.placed(), self.left_out_biases());
        placed.extend(left_out.iter().map(|(_, bias)| bias));
        let (mut missing, mut absent, mut unclear) = (Vec::new(), Vec::new(), BTreeSet::new());
        for (at, item) in self.items.iter().enumerate() {
            if placed.contains(&at) {
                continue;
            }
            let near = |site| Some((site, self.near(site).find(|one| one.item == at)?));
            let near = Vec::from_iter((0..self.sites.len()).filter_map(near));
            let is_unchanged = item.origin.as_ref().is_none_or(|first| *first == item.now);
            if near.is_empty() {
                match item.is_frozen && is_unchanged && item.floats().is_some() {
                    true => absent.push(item.name.clone()),
                    false => missing.push(&item.name),
                }
            } else if !near.iter().all(|&(site, one)| {
                // Nothing is to be written, unless another tensor's values take the place.
                self.is_settled(site, self.found[site].unwrap_or(one), will_train)
                    && self.is_settled(site, one, will_train)
            }) {
                unclear.insert(&item.name);
            }
        }
        // A constant that is left as it is must not be a further use of a tensor that is written.
        for site in (0..self.sites.len()).filter(|&site| self.found[site].is_none()) {
            let suspects: Vec<_> = match self.is_uniform[site] {
                true => self.readers(site).filter_map(|at| self.found[at]).collect(),
                false => self.near(site).collect(),
            };
            let changed = suspects
                .into_iter()
                .filter(|&one| !self.is_settled(site, one, will_train));
            unclear.extend(changed.map(|one| &self.items[one.item].name));
        }
        if !missing.is_empty() {
            return self.refuse(&missing);
        }
        if !unclear.is_empty() {
            bail!(
                "several constants could be {}, and neither values nor names tell which; export the graph with the model's names for its tensors, or keep those in float and freeze them",
                quoted(unclear)
            )
        }
        Ok(Matches {
            found: self.found,
            left_out,
            absent,
        })
    }

    fn refuse<T>(&self, missing: &[&String]) -> Result<T> {
        let mut initializers = self.graph.scopes.iter().flat_map(|one| &one.initializers);
        let remedy = if initializers.any(|tensor| Element::F16.is_of(tensor)) {
            "it has float16 tensors, so give the model's float32 graph"
        } else if missing.len() == self.items.len() {
            "it is the graph of another model, or of other weights; export it in float32 from those that the model was built from"
        } else {
            "export it from the weights that the model was built from, and without constant folding if that has changed them. For a graph of a part of the model, use OnnxOptions::part"
        };
        bail!(
            "no constant has the values of {}; {remedy}",
            quoted(missing)
        )
    }
}

fn quoted(names: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    listing(names.into_iter().map(|name| format!("`{name}`")))
}

impl Matches {
    /// It fails on a tensor that has no sure place. If the model `will_train`, so does one whose place
    /// would not matter yet.
    pub(super) fn find(
        graph: &Graph,
        sites: &[Site],
        items: &[Item],
        will_train: bool,
    ) -> Result<Self> {
        let mut search = Search::new(graph, sites, items);
        for site in 0..sites.len() {
            search.found[site] = search.by_name(site).or_else(|| search.by_distance(site));
        }
        search.follow_weights_to_biases();
        search.pair_the_rest();
        search.follow_weights_to_biases();
        search.conclude(will_train)
    }

    /// Adds the biases that the exporter left out.
    pub(super) fn restore_biases(&self, graph: &mut Graph, items: &[Item]) {
        for &(node, bias) in &self.left_out {
            if let Some(values) = items[bias].floats() {
                let name = graph.constant(&items[bias].name, floats(&[values.len()], values));
                graph.set_bias(node, name);
            }
        }
    }
}
