//! One configuration for a whole model, with rules by layer name.

use candle_core::{Result, bail};
use serde::{Deserialize, Serialize};

use super::grid::scheme::Scheme;
use super::pattern::{distance, matches, matches_whole};
use crate::error::listing;
use crate::ops::rounding::Rounding;

/// How a model's quantizers round while it trains.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Method {
    /// Sigmoid differences, annealed. The default.
    Sigmoid,
    /// Normalized sigmoid derivatives, annealed.
    Normalized,
    /// The straight-through estimator.
    Ste,
}

impl Method {
    pub(crate) fn at(self, k: f64) -> Rounding {
        match self {
            Self::Sigmoid => Rounding::Sigmoid { k },
            Self::Normalized => Rounding::Normalized { k },
            Self::Ste => Rounding::Ste,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Effect {
    Weights(Scheme),
    Activations(Scheme),
    Exclude,
    Freeze,
    Lora(usize),
}

/// What the rules can match in a model.
pub(super) struct Names<'a> {
    /// The layers that have a weight, and those whose weight is their own and quantized.
    pub(super) weights: Vec<&'a str>,
    pub(super) quantized: Vec<&'a str>,
    pub(super) activations: Vec<&'a str>,
    pub(super) tensors: Vec<&'a str>,
}

/// What to quantize in a model, and how.
///
/// A layer's name is its `VarBuilder` prefix. A pattern matches that name or a dotted prefix of
/// it, and `*` stands for any text. Later rules win. A rule that matches nothing is an error.
///
/// ```
/// use candle_qat::{Config, Method, Scheme};
///
/// let config = Config::new(Scheme::int(2))
///     .activations(Scheme::uint(4))
///     .weights_for("stem", Scheme::int(8))
///     .exclude("blocks.*.gate")
///     .method(Method::Normalized);
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Config {
    weights: Option<Scheme>,
    activations: Option<Scheme>,
    pub(crate) method: Method,
    pub(super) learned_sharpness: bool,
    rules: Vec<(String, Effect)>,
}

impl Config {
    /// Quantizes the weights of every layer, and no activations.
    pub fn new(weights: Scheme) -> Self {
        Self {
            weights: Some(weights),
            ..Self::float()
        }
    }

    /// Quantizes nothing, so that one model definition also serves for float training.
    pub fn float() -> Self {
        Self {
            weights: None,
            activations: None,
            method: Method::Sigmoid,
            learned_sharpness: false,
            rules: Vec::new(),
        }
    }

    /// Quantizes the input of every linear layer and convolution, and at every
    /// [`Quantizer`](crate::Quantizer).
    pub fn activations(mut self, scheme: Scheme) -> Self {
        self.activations = Some(scheme);
        self
    }

    /// Chooses between the smooth roundings and the straight-through estimator.
    pub fn method(mut self, method: Method) -> Self {
        self.method = method;
        self
    }

    /// Lets each quantizer learn a factor, between about 1/50 and 50, on the scheduled sharpness.
    pub fn learned_sharpness(mut self) -> Self {
        self.learned_sharpness = true;
        self
    }

    /// Uses another scheme for the weights of the matching layers.
    pub fn weights_for(self, pattern: &str, scheme: Scheme) -> Self {
        self.rule(pattern, Effect::Weights(scheme))
    }

    /// Uses another scheme for the activations of the matching layers.
    pub fn activations_for(self, pattern: &str, scheme: Scheme) -> Self {
        self.rule(pattern, Effect::Activations(scheme))
    }

    /// Leaves the matching layers in float. They still train.
    pub fn exclude(self, pattern: &str) -> Self {
        self.rule(pattern, Effect::Exclude)
    }

    /// Keeps the matching tensors, and their scales, out of training. They cost no gradient, and
    /// quantized ones round hard throughout.
    ///
    /// A tensor that the model uses outside this crate's layers leaves the graph altogether if the
    /// pattern ends with its name.
    pub fn freeze(self, pattern: &str) -> Self {
        self.rule(pattern, Effect::Freeze)
    }

    /// Trains the matching quantized weights through a change of this rank (LoRA), at the
    /// schedule's grid rate, whether or not they are frozen. The merged weight is what is rounded,
    /// so the export is an ordinary model.
    pub fn lora(self, pattern: &str, rank: usize) -> Self {
        self.rule(pattern, Effect::Lora(rank))
    }

    /// This without what an exported model has no use for.
    pub(crate) fn exported(&self) -> Self {
        let mut config = self.clone();
        config
            .rules
            .retain(|(_, effect)| !matches!(effect, Effect::Lora(_)));
        config
    }

    pub(crate) fn has_tables(&self) -> bool {
        let ruled = self.rules.iter().filter_map(|(_, effect)| match effect {
            Effect::Weights(scheme) | Effect::Activations(scheme) => Some(scheme),
            _ => None,
        });
        ruled
            .chain(&self.weights)
            .chain(&self.activations)
            .any(|scheme| scheme.uneven().is_some())
    }

    fn rule(mut self, pattern: &str, effect: Effect) -> Self {
        self.rules.push((pattern.to_owned(), effect));
        self
    }

    fn effects<'a>(&'a self, name: &'a str) -> impl Iterator<Item = Effect> + 'a {
        self.rules
            .iter()
            .filter(move |(pattern, _)| matches(pattern, name))
            .map(|&(_, effect)| effect)
    }

    /// The schemes for a layer's weight and for its activations.
    pub(crate) fn schemes(&self, layer: &str) -> (Option<Scheme>, Option<Scheme>) {
        self.effects(layer).fold(
            (self.weights, self.activations),
            |(weights, activations), effect| match effect {
                Effect::Weights(scheme) => (Some(scheme), activations),
                Effect::Activations(scheme) => (weights, Some(scheme)),
                Effect::Exclude => (None, None),
                Effect::Freeze | Effect::Lora(_) => (weights, activations),
            },
        )
    }

    pub(super) fn is_frozen(&self, tensor: &str) -> bool {
        self.effects(tensor).any(|effect| effect == Effect::Freeze)
    }

    /// Whether a rule freezes this very tensor, rather than all that lies under a name.
    pub(super) fn is_frozen_by_name(&self, tensor: &str) -> bool {
        let names = |pattern: &str| !pattern.ends_with('*') && matches_whole(pattern, tensor);
        self.rules
            .iter()
            .any(|(pattern, effect)| *effect == Effect::Freeze && names(pattern))
    }

    pub(super) fn rank(&self, layer: &str) -> Option<usize> {
        self.effects(layer).fold(None, |rank, effect| match effect {
            Effect::Lora(rank) => Some(rank),
            _ => rank,
        })
    }

    /// Whether a rule asks something else for the weight of `other` than `first` has made of it.
    /// An exclusion that leaves the input of `other` in float has done what it can.
    pub(super) fn conflict(&self, first: &str, other: &str) -> bool {
        let has_rule = self.effects(other).any(|effect| match effect {
            Effect::Weights(_) => true,
            Effect::Exclude => self.activations.is_none(),
            _ => false,
        });
        has_rule && self.schemes(first).0 != self.schemes(other).0
    }

    /// What it quantizes that a model has no layer for.
    pub(super) fn unmet(&self, [has_weights, has_activations]: [bool; 2]) -> Option<&'static str> {
        let weights = (self.weights.is_some() && !has_weights).then_some("weights");
        weights.or((self.activations.is_some() && !has_activations).then_some("activations"))
    }

    /// A rule for weights that matches none of the layers `so_far`, and nearly matches `layer`.
    pub(super) fn near_miss(&self, layer: &str, so_far: &[&str]) -> Option<&str> {
        let is_near = |(pattern, effect): &&(String, Effect)| {
            matches!(effect, Effect::Weights(_) | Effect::Exclude)
                && !so_far
                    .iter()
                    .chain([&layer])
                    .any(|name| matches(pattern, name))
                && distance(pattern, layer) <= (pattern.len() / 4).min(2)
        };
        self.rules.iter().find(is_near).map(|rule| rule.0.as_str())
    }

    /// Refuses a rule that has nothing to act on.
    pub(super) fn check_rules(&self, all: &Names) -> Result<()> {
        for (pattern, effect) in &self.rules {
            let mut names = match effect {
                Effect::Weights(_) => all.weights.clone(),
                Effect::Lora(_) => all.quantized.clone(),
                Effect::Activations(_) => all.activations.clone(),
                Effect::Exclude => [&all.weights[..], &all.activations].concat(),
                Effect::Freeze => [&all.tensors[..], &all.activations].concat(),
            };
            if !names.iter().any(|name| matches(pattern, name)) {
                names.sort_unstable();
                names.dedup();
                let nearest = names.iter().min_by_key(|name| distance(pattern, name));
                let nearest = nearest.map(|name| format!("the nearest name is `{name}`, and "));
                bail!(
                    "the rule for `{pattern}` matches nothing; {}the names it could match are {}",
                    nearest.unwrap_or_default(),
                    listing(names)
                )
            }
        }
        Ok(())
    }
}
