//! The sizes of a model.

use std::f64::consts::TAU;

use candle_core::{Result, bail};

/// The limit on any one size in a configuration.
const MAX_SIZE: usize = 1 << 22;
const MAX_BLOCKS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Llama,
    Qwen2,
    Qwen3,
}

impl Family {
    /// `model_type` in config.json, and `general.architecture` in GGUF.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Llama => "llama",
            Self::Qwen2 => "qwen2",
            Self::Qwen3 => "qwen3",
        }
    }

    /// The class in transformers.
    pub(crate) fn class(self) -> &'static str {
        match self {
            Self::Llama => "LlamaForCausalLM",
            Self::Qwen2 => "Qwen2ForCausalLM",
            Self::Qwen3 => "Qwen3ForCausalLM",
        }
    }

    pub(crate) fn named(name: &str) -> Result<Self> {
        match [Self::Llama, Self::Qwen2, Self::Qwen3]
            .into_iter()
            .find(|family| family.name() == name)
        {
            Some(family) => Ok(family),
            None => {
                bail!("the architecture `{name:.80}` is not supported; llama, qwen2 and qwen3 are")
            }
        }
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
        if ![self.eps, self.theta, self.rope_factor]
            .iter()
            .all(|&value| value > 0.0 && (value as f32).is_normal())
        {
            bail!(
                "the norms' epsilon {}, the rope base {} and the rope factor {} must be positive and finite",
                self.eps,
                self.theta,
                self.rope_factor
            )
        }
        Ok(())
    }

    pub(crate) fn frequencies(&self) -> impl Iterator<Item = f64> {
        (0..self.head_size / 2).map(|i| self.theta.powf(-2.0 * i as f64 / self.head_size as f64))
    }

    pub(crate) fn divisors(&self, scaling: RopeScaling) -> Vec<f32> {
        let divisor = |frequency: f64| {
            let turns = scaling.original_context * frequency / TAU;
            let kept = ((turns - scaling.low) / (scaling.high - scaling.low)).clamp(0.0, 1.0);
            (1.0 / (kept + (1.0 - kept) / scaling.factor)) as f32
        };
        self.frequencies().map(divisor).collect()
    }
}
