//! The sizes of a model, and the tensors that follow from them.

use std::f64::consts::TAU;

use candle_core::{Result, bail};

/// The limit on any one size in a configuration.
const MAX_SIZE: usize = 1 << 22;
const MAX_BLOCKS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    Llama,
    Qwen2,
    Qwen3,
}

impl Family {
    /// `model_type` in config.json, and `general.architecture` in GGUF.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Llama => "llama",
            Self::Qwen2 => "qwen2",
            Self::Qwen3 => "qwen3",
        }
    }

    /// The class in transformers.
    pub(super) fn class(self) -> &'static str {
        match self {
            Self::Llama => "LlamaForCausalLM",
            Self::Qwen2 => "Qwen2ForCausalLM",
            Self::Qwen3 => "Qwen3ForCausalLM",
        }
    }

    pub(super) fn named(name: &str) -> Result<Self> {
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
pub(super) struct RopeScaling {
    pub(super) factor: f64,
    pub(super) low: f64,
    pub(super) high: f64,
    pub(super) original_context: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Architecture {
    pub(super) family: Family,
    pub(super) vocab: usize,
    pub(super) hidden: usize,
    pub(super) intermediate: usize,
    pub(super) blocks: usize,
    pub(super) heads: usize,
    pub(super) kv_heads: usize,
    pub(super) head_size: usize,
    pub(super) context: usize,
    pub(super) eps: f64,
    pub(super) theta: f64,
    /// What each rotary frequency is divided by.
    pub(super) rope_divisors: Option<Vec<f32>>,
    pub(super) tied: bool,
}

/// One tensor, in the layout of transformers.
#[derive(Clone, Debug)]
pub(super) struct Spec {
    pub(super) name: String,
    pub(super) gguf_name: String,
    pub(super) shape: Vec<usize>,
    /// The block that it belongs to.
    pub(super) block: Option<usize>,
    /// The size of a head whose two halves GGUF stores interleaved.
    interleaved: Option<usize>,
}

impl Spec {
    fn new(name: &str, gguf_name: &str, shape: &[usize]) -> Self {
        Self {
            name: name.to_owned(),
            gguf_name: gguf_name.to_owned(),
            shape: shape.to_vec(),
            block: None,
            interleaved: None,
        }
    }

    /// Its name within its block.
    pub(super) fn local_name(&self) -> &str {
        self.name.splitn(4, '.').last().unwrap_or(&self.name)
    }

    pub(super) fn is_quantized(&self) -> bool {
        self.block.is_some() && self.shape.len() == 2
    }

    /// The row of a GGUF file that holds a row of transformers' layout.
    pub(super) fn gguf_row(&self, row: usize) -> usize {
        self.interleaved.map_or(row, |size| {
            row / size * size + row % (size / 2) * 2 + row % size / (size / 2)
        })
    }
}

impl Architecture {
    pub(super) fn check(&self) -> Result<()> {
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
        if ![self.eps, self.theta]
            .iter()
            .all(|&value| value > 0.0 && (value as f32).is_normal())
        {
            bail!(
                "the norms' epsilon {} and the rope base {} must be positive and finite",
                self.eps,
                self.theta
            )
        }
        Ok(())
    }

    pub(super) fn frequencies(&self) -> impl Iterator<Item = f64> {
        (0..self.head_size / 2).map(|i| self.theta.powf(-2.0 * i as f64 / self.head_size as f64))
    }

    pub(super) fn divisors(&self, scaling: RopeScaling) -> Vec<f32> {
        let divisor = |frequency: f64| {
            let turns = scaling.original_context * frequency / TAU;
            let kept = ((turns - scaling.low) / (scaling.high - scaling.low)).clamp(0.0, 1.0);
            (1.0 / (kept + (1.0 - kept) / scaling.factor)) as f32
        };
        self.frequencies().map(divisor).collect()
    }

    pub(super) fn embedding(&self) -> Spec {
        Spec::new(
            "model.embed_tokens.weight",
            "token_embd.weight",
            &[self.vocab, self.hidden],
        )
    }

    pub(super) fn final_norm(&self) -> Spec {
        Spec::new("model.norm.weight", "output_norm.weight", &[self.hidden])
    }

    pub(super) fn head(&self) -> Spec {
        if self.tied {
            self.embedding()
        } else {
            Spec::new(
                "lm_head.weight",
                "output.weight",
                &[self.vocab, self.hidden],
            )
        }
    }

    pub(super) fn block_tensors(&self, block: usize) -> Vec<Spec> {
        let (hidden, wide, size) = (self.hidden, self.intermediate, self.head_size);
        let (queries, keys) = (self.heads * size, self.kv_heads * size);
        let mut tensors: Vec<(&str, &str, &str, Vec<usize>)> = vec![
            ("input_layernorm", "attn_norm", "weight", vec![hidden]),
            (
                "post_attention_layernorm",
                "ffn_norm",
                "weight",
                vec![hidden],
            ),
            (
                "self_attn.o_proj",
                "attn_output",
                "weight",
                vec![hidden, queries],
            ),
            ("mlp.gate_proj", "ffn_gate", "weight", vec![wide, hidden]),
            ("mlp.up_proj", "ffn_up", "weight", vec![wide, hidden]),
            ("mlp.down_proj", "ffn_down", "weight", vec![hidden, wide]),
        ];
        for (name, gguf, rows) in [
            ("self_attn.q_proj", "attn_q", queries),
            ("self_attn.k_proj", "attn_k", keys),
            ("self_attn.v_proj", "attn_v", keys),
        ] {
            tensors.push((name, gguf, "weight", vec![rows, hidden]));
            tensors
                .extend((self.family == Family::Qwen2).then(|| (name, gguf, "bias", vec![rows])));
        }
        if self.family == Family::Qwen3 {
            tensors.push(("self_attn.q_norm", "attn_q_norm", "weight", vec![size]));
            tensors.push(("self_attn.k_norm", "attn_k_norm", "weight", vec![size]));
        }
        let spec = |(name, gguf, part, shape): (&str, &str, &str, Vec<usize>)| Spec {
            name: format!("model.layers.{block}.{name}.{part}"),
            gguf_name: format!("blk.{block}.{gguf}.{part}"),
            shape,
            block: Some(block),
            interleaved: (self.family == Family::Llama && matches!(gguf, "attn_q" | "attn_k"))
                .then_some(size),
        };
        tensors.into_iter().map(spec).collect()
    }

    pub(super) fn tensors(&self) -> Vec<Spec> {
        let mut tensors = vec![self.embedding(), self.final_norm()];
        tensors.extend((0..self.blocks).flat_map(|block| self.block_tensors(block)));
        tensors.extend((!self.tied).then(|| self.head()));
        tensors
    }
}
