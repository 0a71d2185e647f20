//! Folds a BatchNorm into the layer before it, where only the graph or only the model has done so:
//! `w' = w g` and `b' = (b - μ) g + β`, with `g = γ / sqrt(σ² + ε)`.

use std::iter::zip;

use candle_core::{Result, bail};

use super::constants::{Site, bias_site, site_at, sites};
use super::graph::Graph;
use super::model::{Body, Item, SAME, distance};
use super::tensor::{floats, transposed};
use crate::quant::weight::origin::places;

/// The default of `BatchNormalization`.
const DEFAULT_EPSILON: f32 = 1e-5;
/// A fit that needs a larger ε is no fold.
const LARGEST_EPSILON: f64 = 0.1;

/// γ, β, μ and σ², with a value for each channel.
struct Norm([Vec<f32>; 4]);

impl Norm {
    fn gains(&self, epsilon: f64) -> Vec<f32> {
        let [gamma, .., variance] = &self.0;
        let gain = |(&gamma, &variance): (&f32, &f32)| {
            (f64::from(gamma) / (f64::from(variance) + epsilon).sqrt()) as f32
        };
        zip(gamma, variance).map(gain).collect()
    }

    fn bias(&self, epsilon: f64, old: Option<&[f32]>) -> Vec<f32> {
        let [_, beta, mean, _] = &self.0;
        let bias = |(at, gain): (usize, f32)| {
            (old.map_or(0.0, |old| old[at]) - mean[at]) * gain + beta[at]
        };
        let gains = self.gains(epsilon);
        gains.into_iter().enumerate().map(bias).collect()
    }

    /// The ε that turns the sample of a `weight` into that of a `folded` one, if any does.
    fn fit(&self, weight: &[f32], dims: &[usize], folded: &[f32]) -> Option<f64> {
        let ([gamma, .., variance], channels) = (&self.0, channels(dims));
        // The least variance shows ε best.
        let at = (0..folded.len())
            .filter(|&at| folded[at].is_normal())
            .min_by(|&a, &b| variance[channels[a]].total_cmp(&variance[channels[b]]))?;
        let deviation =
            f64::from(gamma[channels[at]]) * f64::from(weight[at]) / f64::from(folded[at]);
        let epsilon = (deviation.powi(2) - f64::from(variance[channels[at]])).max(0.0);
        let found = scaled_sample(weight, dims, &self.gains(epsilon));
        (epsilon <= LARGEST_EPSILON && distance(&found, folded) <= SAME).then_some(epsilon)
    }
}

/// The channel of each value in the sample of a weight.
fn channels(dims: &[usize]) -> Vec<usize> {
    let columns: usize = dims[1..].iter().product();
    places(dims).iter().map(|place| place / columns).collect()
}

fn scaled_sample(sample: &[f32], dims: &[usize], gains: &[f32]) -> Vec<f32> {
    let pairs = zip(sample, channels(dims));
    pairs
        .map(|(value, channel)| value * gains[channel])
        .collect()
}

/// `values`, with each of as many rows as there are `gains` times its own.
pub(super) fn scaled(values: &[f32], gains: &[f32]) -> Vec<f32> {
    let rows = zip(values.chunks(values.len() / gains.len()), gains);
    let rows = rows.map(|(row, gain)| row.iter().map(move |value| value * gain));
    rows.flatten().collect()
}

/// The distance from a sample of this shape to the nearest tensor that can be it.
fn nearest(items: &[Item], dims: &[usize], sample: &[f32]) -> f64 {
    let alike = items.iter().filter(|item| item.has_shape(dims));
    let near = alike.filter_map(|item| Some(item.distance(sample)).filter(|d| *d <= item.reach()));
    near.fold(f64::INFINITY, f64::min)
}

/// Whether `item` may be the running variance of a `BatchNormalization` that has these `values`.
fn may_be_variance(item: &Item, values: &[f32]) -> bool {
    item.name.ends_with("running_var")
        && item.has_shape(&[values.len()])
        && (!item.is_certain || item.distance(values) <= SAME)
}

/// Folds the `BatchNormalization` after the weight at `site`, if there is one that the model has folded.
fn fold_node(graph: &mut Graph, sites: &[Site], site: &Site, items: &[Item]) -> Option<()> {
    let layer = &graph.nodes[site.node];
    let is_transposed = match layer.product() {
        Some(transposes) if site.constant.dims.len() == 2 => !transposes,
        _ if layer.op == "Conv" => false,
        _ => return None,
    };
    let bias = bias_site(graph, sites, site).map(|at| &sites[at]);
    let last = bias.map_or(site.node, |bias| bias.node);
    let reader = graph.only_reader(last)?;
    let node = &graph.nodes[reader];
    let has_other_bias = bias.is_none() && layer.inputs.get(2).is_some_and(|name| !name.is_empty());
    if node.op != "BatchNormalization" || node.outputs.len() != 1 || has_other_bias {
        return None;
    }
    let weight = site.constant.turned(is_transposed);
    let (dims, channels) = (&weight.dims, *weight.dims.first()?);
    let vector = |site: &Site| Some(site.constant.values()).filter(|all| all.len() == channels);
    let input = |input| vector(&sites[site_at(sites, reader, input)?]);
    let norm = Norm([input(1)?, input(2)?, input(3)?, input(4)?]);
    let old_bias = match bias {
        Some(bias) => Some(vector(bias)?),
        None => None,
    };

    let epsilon = node.float("epsilon", DEFAULT_EPSILON).into();
    let (gains, sample) = (norm.gains(epsilon), weight.sample());
    let folded = nearest(items, dims, &scaled_sample(&sample, dims, &gains));
    let may_be_kept = items.iter().any(|item| may_be_variance(item, &norm.0[3]));
    if folded.is_infinite() || (may_be_kept && nearest(items, dims, &sample) <= 4.0 * folded) {
        return None;
    }

    let mut values = scaled(&weight.values(), &gains);
    if is_transposed {
        values = transposed(&values, channels);
    }
    let name = &weight.name;
    let new = graph.constant(name, floats(&site.constant.dims, &values));
    graph.rewire(site.node, 1, new);
    graph.bypass(last, reader);
    let values = floats(&[channels], &norm.bias(epsilon, old_bias.as_deref()));
    let new = graph.constant(&format!("{name}/bias"), values);
    match bias {
        Some(bias) => graph.rewire(bias.node, bias.input, new),
        None => graph.set_bias(site.node, new),
    }
    Some(())
}

/// Folds the graph's norms that the model has folded.
pub(super) fn fold_graph(graph: &mut Graph, items: &[Item]) -> Result<()> {
    if graph
        .nodes
        .iter()
        .any(|node| node.op == "BatchNormalization")
    {
        let sites = sites(graph)?;
        for site in sites.iter().filter(|site| site.input == 1) {
            fold_node(graph, &sites, site, items);
        }
    }
    Ok(())
}

/// The model's tensors of one BatchNorm.
struct Parts {
    names: [String; 4],
    now: Norm,
    first: Option<Norm>,
}

impl Parts {
    fn of(items: &[Item], variance: &str) -> Option<Self> {
        let find = |name: &str| items.iter().find(|item| item.name == name);
        let variance = find(variance)?;
        let layer = variance.sibling("running_var", "")?;
        let names = ["weight", "bias", "running_mean", "running_var"];
        let names = names.map(|role| format!("{layer}{role}"));
        let &[channels] = &variance.dims[..] else {
            return None;
        };
        let norm = |values: fn(&Item) -> Option<&[f32]>| {
            let part = |at: usize, default: Option<f32>| match find(&names[at]) {
                Some(item) if item.dims == [channels] => values(item).map(<[f32]>::to_vec),
                Some(_) => None,
                None => default.map(|value| vec![value; channels]),
            };
            let (gamma, beta) = (part(0, Some(1.0))?, part(1, Some(0.0))?);
            Some(Norm([gamma, beta, part(2, None)?, part(3, None)?]))
        };
        Some(Self {
            now: norm(Item::floats)?,
            first: norm(|item| item.origin.as_deref()),
            names,
        })
    }
}

/// The one weight that the graph holds with `norm` folded in, and the ε of that.
fn folded_weight(norm: &Norm, items: &[Item], sites: &[Site]) -> Option<(usize, f64)> {
    let fit = |(at, item): (usize, &Item)| {
        if item.dims.len() < 2 || item.dims[0] != norm.0[0].len() {
            return None;
        }
        let first = item.origin.as_ref()?;
        let mut constants = sites.iter().flat_map(|site| {
            let ways = item.orientations(&site.constant);
            ways.map(|is_transposed| site.constant.turned(is_transposed))
        });
        let epsilon = constants.find_map(|one| norm.fit(first, &item.dims, &one.sample()))?;
        Some((at, epsilon))
    };
    let mut fitting = items.iter().enumerate().filter_map(fit);
    fitting.next().filter(|_| fitting.next().is_none())
}

/// Folds the model's norms that the graph has folded.
pub(super) fn fold_model(items: &mut Vec<Item>, graph: &Graph, sites: &[Site]) -> Result<()> {
    let is_variance =
        |site: &&Site| site.input == 4 && graph.nodes[site.node].op == "BatchNormalization";
    let kept = Vec::from_iter(
        sites
            .iter()
            .filter(is_variance)
            .map(|site| site.constant.values()),
    );
    let is_kept = |item: &Item| kept.iter().any(|values| may_be_variance(item, values));
    let folded = items
        .iter()
        .filter(|item| item.name.ends_with("running_var") && !is_kept(item));
    for variance in Vec::from_iter(folded.map(|item| item.name.clone())) {
        let Some(Parts { names, now, first }) = Parts::of(items, &variance) else {
            continue;
        };
        let Some(first) = first else {
            bail!(
                "it has no BatchNormalization for `{variance}`, and a packed file lacks the float values to follow a fold by; export from the model that was trained, or give a graph that keeps its BatchNorms"
            )
        };
        let Some((at, epsilon)) = folded_weight(&first, items, sites) else {
            continue;
        };
        let gains = now.gains(epsilon);
        if !gains.iter().all(|gain| gain.is_finite()) {
            bail!(
                "`{variance}` holds a variance that is not positive; train or calibrate the model again"
            )
        }
        let weight = &mut items[at];
        weight.now = scaled_sample(&weight.now, &weight.dims, &gains);
        if let Some(origin) = &mut weight.origin {
            *origin = scaled_sample(origin, &weight.dims, &first.gains(epsilon));
        }
        let (name, is_certain) = (weight.bias_name(), weight.is_certain);
        let (name, dims) = (name.unwrap_or_else(|| names[1].clone()), vec![gains.len()]);
        match &mut weight.body {
            Body::Codes(_, factors) => *factors = Some(gains),
            Body::Floats(values) => *values = scaled(values, &gains),
        }
        items.retain(|item| !names.contains(&item.name));
        let old = items.extract_if(.., |item| item.name == name && item.dims == dims);
        let old = old.last();
        let values = now.bias(epsilon, old.as_ref().and_then(Item::floats));
        items.push(Item {
            name,
            aliases: Vec::new(),
            dims,
            origin: Some(first.bias(epsilon, old.and_then(|old| old.origin).as_deref())),
            now: values.clone(),
            body: Body::Floats(values),
            is_certain,
            is_frozen: false,
            input: None,
        });
    }
    Ok(())
}
