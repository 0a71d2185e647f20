//! The tensors that follow from a model's sizes, and their names in both formats.

use super::architecture::{Architecture, Family};

/// The head's name in a folder.
pub(crate) const HEAD: &str = "lm_head.weight";
/// The tensor in which GGUF keeps Llama 3's rope scaling.
pub(crate) const ROPE_DIVISORS: &str = "rope_freqs.weight";

/// One tensor, in the layout of transformers.
#[derive(Clone, Debug)]
pub(crate) struct Spec {
    pub(crate) name: String,
    pub(crate) gguf_name: String,
    pub(crate) shape: Vec<usize>,
    /// The block that it belongs to.
    pub(crate) block: Option<usize>,
    /// The size of a head whose two halves GGUF stores interleaved.
    interleaved: Option<usize>,
    /// Whether a folder stores it less 1, as it does Gemma's norms.
    pub(crate) is_shifted: bool,
}

impl Spec {
    fn new(name: &str, gguf_name: &str, shape: &[usize]) -> Self {
        Self {
            name: name.to_owned(),
            gguf_name: gguf_name.to_owned(),
            shape: shape.to_vec(),
            block: None,
            interleaved: None,
            is_shifted: false,
        }
    }

    /// Its name within its block.
    pub(crate) fn local_name(&self) -> &str {
        self.name.splitn(4, '.').last().unwrap_or(&self.name)
    }

    pub(crate) fn values(&self) -> usize {
        self.shape.iter().product()
    }

    pub(crate) fn is_block_matrix(&self) -> bool {
        self.block.is_some() && self.shape.len() == 2
    }

    /// The row of a GGUF file that holds a row of transformers' layout.
    pub(crate) fn gguf_row(&self, row: usize) -> usize {
        self.interleaved.map_or(row, |size| {
            row / size * size + row % (size / 2) * 2 + row % size / (size / 2)
        })
    }
}

impl Architecture {
    pub(crate) fn embedding(&self) -> Spec {
        Spec::new(
            "model.embed_tokens.weight",
            "token_embd.weight",
            &[self.vocab, self.hidden],
        )
    }

    pub(crate) fn final_norm(&self) -> Spec {
        Spec {
            is_shifted: self.family == Family::Gemma3,
            ..Spec::new("model.norm.weight", "output_norm.weight", &[self.hidden])
        }
    }

    pub(crate) fn head(&self) -> Spec {
        if self.tied {
            self.embedding()
        } else {
            Spec::new(HEAD, "output.weight", &[self.vocab, self.hidden])
        }
    }

    /// The embedding, and the head unless it is the same.
    pub(crate) fn vocabulary(&self) -> Vec<Spec> {
        [self.embedding()]
            .into_iter()
            .chain((!self.tied).then(|| self.head()))
            .collect()
    }

    /// The name in a folder of the norm before the MLP.
    pub(crate) fn mlp_norm(&self) -> &'static str {
        match self.family {
            Family::Gemma3 => "pre_feedforward_layernorm",
            _ => "post_attention_layernorm",
        }
    }

    pub(crate) fn block_tensors(&self, block: usize) -> Vec<Spec> {
        let (hidden, wide, size) = (self.hidden, self.intermediate, self.head_size);
        let (queries, keys) = (self.heads * size, self.kv_heads * size);
        let mut tensors: Vec<(&str, &str, &str, Vec<usize>)> = vec![
            ("input_layernorm", "attn_norm", "weight", vec![hidden]),
            (self.mlp_norm(), "ffn_norm", "weight", vec![hidden]),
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
        if self.family == Family::Gemma3 {
            tensors.push((
                "post_attention_layernorm",
                "post_attention_norm",
                "weight",
                vec![hidden],
            ));
            tensors.push((
                "post_feedforward_layernorm",
                "post_ffw_norm",
                "weight",
                vec![hidden],
            ));
        }
        if self.family.has_head_norms() {
            tensors.push(("self_attn.q_norm", "attn_q_norm", "weight", vec![size]));
            tensors.push(("self_attn.k_norm", "attn_k_norm", "weight", vec![size]));
        }
        let spec = |(name, gguf, part, shape): (&str, &str, &str, Vec<usize>)| Spec {
            name: format!("model.layers.{block}.{name}.{part}"),
            gguf_name: format!("blk.{block}.{gguf}.{part}"),
            shape,
            block: Some(block),
            is_shifted: self.family == Family::Gemma3 && name.ends_with("norm"),
            interleaved: (self.family.is_like_llama() && matches!(gguf, "attn_q" | "attn_k"))
                .then_some(size),
        };
        tensors.into_iter().map(spec).collect()
    }

    /// The values in one block.
    pub(crate) fn block_values(&self) -> usize {
        self.block_tensors(0).iter().map(Spec::values).sum()
    }

    pub(crate) fn tensors(&self) -> Vec<Spec> {
        let mut tensors = vec![self.embedding(), self.final_norm()];
        tensors.extend((0..self.blocks).flat_map(|block| self.block_tensors(block)));
        tensors.extend((!self.tied).then(|| self.head()));
        tensors
    }
}
