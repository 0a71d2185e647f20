//! The sizes of a model.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use candle_core::{Result, bail};

use crate::error::listing;

/// The limit on any one size in a configuration.
const MAX_SIZE: usize = 1 << 22;
const MAX_BLOCKS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Llama,
    /// Llama with a sliding window.
    Mistral,
    Qwen2,
    Qwen3,
    Gemma3,
}

impl Family {
    const ALL: [Self; 5] = [
        Self::Llama,
        Self::Mistral,
        Self::Qwen2,
        Self::Qwen3,
        Self::Gemma3,
    ];

    /// `model_type` in config.json.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Llama => "llama",
            Self::Mistral => "mistral",
            Self::Qwen2 => "qwen2",
            Self::Qwen3 => "qwen3",
            Self::Gemma3 => "gemma3_text",
        }
    }

    /// `general.architecture` in GGUF.
    pub(crate) fn gguf_name(self) -> &'static str {
        match self {
            Self::Mistral => "llama",
            Self::Gemma3 => "gemma3",
            _ => self.name(),
        }
    }

    /// The class in transformers.
    pub(crate) fn class(self) -> &'static str {
        match self {
            Self::Llama => "LlamaForCausalLM",
            Self::Mistral => "MistralForCausalLM",
            Self::Qwen2 => "Qwen2ForCausalLM",
            Self::Qwen3 => "Qwen3ForCausalLM",
            Self::Gemma3 => "Gemma3ForCausalLM",
        }
    }

    /// The first family that `naming` gives this name.
    pub(crate) fn named(name: &str, naming: fn(Self) -> &'static str) -> Result<Self> {
        match Self::ALL.into_iter().find(|&family| naming(family) == name) {
            Some(family) => Ok(family),
            None => bail!(
                "the architecture `{name:.80}` is not supported; these are: {}",
                listing(BTreeSet::from(Self::ALL.map(naming)))
            ),
        }
    }

    pub(crate) fn is_like_llama(self) -> bool {
        matches!(self, Self::Llama | Self::Mistral)
    }

    /// Whether it normalizes each head of the queries and of the keys.
    pub(crate) fn has_head_norms(self) -> bool {
        matches!(self, Self::Qwen3 | Self::Gemma3)
    }

    /// Every so many blocks one sees all positions, unless the model says otherwise. 0 is never.
    pub(crate) fn sliding_period(self) -> usize {
        if self == Self::Gemma3 { 6 } else { 0 }
    }
}

/// Attention that sees only the latest positions.
#[derive(Clone, Debug)]
pub(crate) struct Sliding {
    /// The positions that a query sees, its own included.
    pub(crate) window: usize,
    /// Whether each block slides.
    pub(crate) blocks: Vec<bool>,
    /// The rope base of those blocks, if they have their own. That is never scaled.
    pub(crate) theta: Option<f64>,
}

impl Sliding {
    /// All blocks slide but the last of each period.
    pub(crate) fn pattern(blocks: usize, period: usize) -> Vec<bool> {
        (1..=blocks)
            .map(|number| !number.is_multiple_of(period))
            .collect()
    }
}

/// Llama 3's slowing of the low rotary frequencies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RopeScaling {
    pub(crate) factor: f64,
    pub(crate) low: f64,
    pub(crate) high: f64,
    pub(crate) original_context: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Architecture {
    pub(crate) family: Family,
    pub(crate) vocab: usize,
    pub(crate) hidden: usize,
    pub(crate) intermediate: usize,
    pub(crate) blocks: usize,
    pub(crate) heads: usize,
    pub(crate) kv_heads: usize,
    pub(crate) head_size: usize,
    pub(crate) context: usize,
    pub(crate) eps: f64,
    pub(crate) theta: f64,
    /// What each rotary frequency is divided by.
    pub(crate) rope_divisors: Option<Vec<f32>>,
    /// Linear rope scaling: what all of them are divided by, besides.
    pub(crate) rope_factor: f64,
    pub(crate) sliding: Option<Sliding>,
    /// Attention scores are divided by its root. It is the head size, except in some of Gemma 3.
    pub(crate) query_scalar: usize,
    pub(crate) tied: bool,
}

impl Architecture {
    pub(crate) fn check(&self) -> Result<()> {
        let sizes = [
            ("vocabulary size", self.vocab, MAX_SIZE),
            ("hidden size", self.hidden, MAX_SIZE),
            ("intermediate size", self.intermediate, MAX_SIZE),
            ("number of blocks", self.blocks, MAX_BLOCKS),
            ("number of heads", self.heads, MAX_SIZE),
            ("number of key-value heads", self.kv_heads, self.heads),
            ("head size", self.head_size, 4096),
            ("context length", self.context, u32::MAX as usize),
            ("attention's scalar", self.query_scalar, MAX_SIZE),
            (
                "sliding window",
                self.sliding.as_ref().map_or(1, |sliding| sliding.window),
                u32::MAX as usize,
            ),
        ];
        if let Some((name, size, limit)) = sizes
            .iter()
            .find(|(_, size, limit)| !(1..=*limit).contains(size))
        {
            bail!("the {name} is {size}; it must be 1 to {limit}")
        }
        if !self.heads.is_multiple_of(self.kv_heads) || !self.head_size.is_multiple_of(2) {
            bail!(
                "{} key-value heads must divide {} heads, and their size {} must be even",
                self.kv_heads,
                self.heads,
                self.head_size
            )
        }
        let reals = [
            ("norms' epsilon", self.eps),
            ("rope base", self.theta),
            ("rope factor", self.rope_factor),
            (
                "sliding blocks' rope base",
                self.sliding_theta().unwrap_or(1.0),
            ),
        ];
        if let Some((name, value)) = reals
            .iter()
            .find(|(_, value)| *value < 0.0 || !(*value as f32).is_normal())
        {
            bail!("the {name} is {value}; it must be positive and finite")
        }
        Ok(())
    }

    /// Sets which blocks slide, after the sizes have been checked.
    pub(crate) fn slide(&mut self, sliding: Sliding) -> Result<()> {
        if sliding.blocks.len() != self.blocks {
            bail!(
                "it says of {} blocks whether they have a sliding window, but has {}",
                sliding.blocks.len(),
                self.blocks
            )
        }
        self.sliding = sliding.blocks.contains(&true).then_some(sliding);
        self.check()
    }

    pub(crate) fn sliding_theta(&self) -> Option<f64> {
        self.sliding.as_ref()?.theta
    }

    /// The window of a block that slides.
    pub(crate) fn window(&self, block: usize) -> Option<usize> {
        self.sliding
            .as_ref()
            .filter(|sliding| sliding.blocks[block])
            .map(|sliding| sliding.window)
    }

    /// GGUF has no key for [`query_scalar`](Self::query_scalar). llama.cpp knows the one model that
    /// differs, Gemma 3 27B, by its depth.
    pub(crate) fn gguf_query_scalar(&self) -> usize {
        match (self.family, self.blocks) {
            (Family::Gemma3, 62) => self.hidden / self.heads,
            _ => self.head_size,
        }
    }

    /// What the rows of the embedding are multiplied by, on the way in only.
    pub(crate) fn embedding_gain(&self) -> f32 {
        if self.family == Family::Gemma3 {
            (self.hidden as f32).sqrt()
        } else {
            1.0
        }
    }

    pub(crate) fn frequencies(&self, theta: f64) -> impl Iterator<Item = f64> {
        (0..self.head_size / 2).map(move |i| theta.powf(-2.0 * i as f64 / self.head_size as f64))
    }

    pub(crate) fn divisors(&self, scaling: RopeScaling) -> Vec<f32> {
        let divisor = |frequency: f64| {
            let turns = scaling.original_context * frequency / TAU;
            let kept = ((turns - scaling.low) / (scaling.high - scaling.low)).clamp(0.0, 1.0);
            (1.0 / (kept + (1.0 - kept) / scaling.factor)) as f32
        };
        self.frequencies(self.theta).map(divisor).collect()
    }
}
