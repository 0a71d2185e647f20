//! YaRN (Peng et al., 2023): slow rotary frequencies are divided by a factor, fast ones stay, and a ramp
//! joins the two. Queries and keys also get a gain. It changes the model at every length.

use std::f64::consts::TAU;

use candle_core::Result;
use serde_json::{Value as Json, json};

use crate::export::gguf::value::Value;
use crate::llm::family::gguf_config::GgufConfig;
use crate::llm::family::hf_config::HfConfig;
use crate::llm::family::limits::check_positive;

/// The usual ends of the ramp, in turns within the original context.
const TURNS: [f64; 2] = [32.0, 1.0];

#[derive(Clone, Debug)]
pub(crate) struct Yarn {
    factor: f64,
    pub(crate) original_context: usize,
    /// The ends of the ramp, and whether the configuration states each.
    turns: [(f64, bool); 2],
    /// Whether the ramp's ends are rounded outwards to whole pairs.
    truncates: bool,
    gain: f64,
    /// The weight in the logarithm that the usual gain is divided by, where llama.cpp reads one.
    pub(crate) all_dimensions: Option<f64>,
    /// Whether llama.cpp reads the ramp's ends for this family.
    pub(crate) has_own_ramp: bool,
}

fn magnitude(factor: f64, weight: f64) -> f64 {
    1.0 + 0.1 * weight * factor.max(1.0).ln()
}

impl Yarn {
    fn checked(self) -> Result<Self> {
        let [(fast, _), (slow, _)] = self.turns;
        let numbers = [
            ("factor", self.factor),
            ("gain", self.gain),
            ("beta_fast", fast),
            ("beta_slow", slow),
            ("original context", self.original_context as f64),
        ];
        numbers
            .iter()
            .try_for_each(|(name, value)| check_positive(&format!("{name} of YaRN"), *value))?;
        Ok(self)
    }

    /// `rope` has its settings, within the `config` of a model of this `context`.
    pub(super) fn from_hf(config: HfConfig, rope: HfConfig, context: usize) -> Result<Self> {
        let original = "original_max_position_embeddings";
        let original_context = config.size(original, Some(rope.size(original, Some(context))?))?;
        let factor = rope.number("factor", Some(context as f64 / original_context as f64))?;
        let stated = |key| {
            rope.number(key, Some(0.0))
                .map(|value| (value != 0.0).then_some(value))
        };
        let usual = match stated("mscale")?.zip(stated("mscale_all_dim")?) {
            Some((own, all)) => magnitude(factor, own) / magnitude(factor, all),
            None => magnitude(factor, 1.0),
        };
        let end =
            |key, default| stated(key).map(|value| (value.unwrap_or(default), value.is_some()));
        Self {
            factor,
            original_context,
            turns: [end("beta_fast", TURNS[0])?, end("beta_slow", TURNS[1])?],
            truncates: rope.flag("truncate", true)?,
            gain: rope.number("attention_factor", Some(usual))?,
            all_dimensions: None,
            has_own_ramp: false,
        }
        .checked()
    }

    pub(super) fn from_gguf(config: GgufConfig, factor: f64, context: usize) -> Result<Self> {
        let end = |key, default| {
            Ok::<_, candle_core::Error>((
                config.number(key, Some(default))?,
                config.get(key).is_some(),
            ))
        };
        let mut yarn = Self {
            factor,
            original_context: config.size("rope.scaling.original_context_length", Some(context))?,
            turns: [
                end("rope.scaling.yarn_beta_fast", TURNS[0])?,
                end("rope.scaling.yarn_beta_slow", TURNS[1])?,
            ],
            truncates: config.number("rope.scaling.yarn_truncate", Some(1.0))? != 0.0,
            gain: 1.0,
            all_dimensions: config
                .get("rope.scaling.yarn_log_multiplier")
                .and_then(Value::number),
            has_own_ramp: false,
        };
        yarn.gain = yarn.gguf_gain() * config.number("rope.scaling.attn_factor", Some(1.0))?;
        yarn.checked()
    }

    /// The gain that llama.cpp gives it, unless a file has a factor on that.
    fn gguf_gain(&self) -> f64 {
        magnitude(self.factor, 1.0) / magnitude(self.factor, self.all_dimensions.unwrap_or(0.0))
    }

    pub(super) fn gain(&self) -> f32 {
        self.gain as f32
    }

    /// What the frequency of a `pair` is multiplied by, if so many elements turn with the base `theta`.
    pub(super) fn slowing(&self, pair: usize, turning: usize, theta: f64) -> f32 {
        let [mut low, mut high] = self.turns.map(|(turns, _)| {
            turning as f64 * (self.original_context as f64 / (turns * TAU)).ln()
                / (2.0 * theta.ln())
        });
        if self.truncates {
            (low, high) = (low.floor(), high.ceil());
        }
        (low, high) = (low.max(0.0), high.min(turning as f64 - 1.0));
        let ramp =
            ((pair as f64 - low) / if high == low { 1e-3 } else { high - low }).clamp(0.0, 1.0);
        (1.0 - ramp + ramp / self.factor) as f32
    }

    pub(super) fn hf(&self) -> Json {
        json!({
            "rope_type": "yarn", "factor": self.factor, "original_max_position_embeddings": self.original_context,
            "beta_fast": self.turns[0].0, "beta_slow": self.turns[1].0, "truncate": self.truncates, "attention_factor": self.gain,
        })
    }

    pub(super) fn gguf(&self) -> Vec<(&'static str, Value)> {
        let (real, excess) = (|x: f64| Value::f32(x as f32), self.gain / self.gguf_gain());
        let mut values = vec![
            ("rope.scaling.type", Value::text("yarn")),
            ("rope.scaling.factor", real(self.factor)),
            (
                "rope.scaling.original_context_length",
                Value::u32(self.original_context as u32),
            ),
        ];
        let ends = ["rope.scaling.yarn_beta_fast", "rope.scaling.yarn_beta_slow"]
            .into_iter()
            .zip(self.turns);
        values.extend(
            ends.filter(|(_, (_, is_stated))| *is_stated)
                .map(|(key, (turns, _))| (key, real(turns))),
        );
        values.extend(
            self.all_dimensions
                .map(|weight| ("rope.scaling.yarn_log_multiplier", real(weight))),
        );
        values.extend(
            ((excess - 1.0).abs() > 1e-6).then(|| ("rope.scaling.attn_factor", real(excess))),
        );
        values
    }

    pub(super) fn gguf_obstacle(&self) -> Option<&'static str> {
        let is_followed =
            self.truncates && (self.has_own_ramp || self.turns.map(|(turns, _)| turns) == TURNS);
        (!is_followed).then_some(
            "llama.cpp would not follow its YaRN's `beta_fast`, `beta_slow` or `truncate`",
        )
    }
}
