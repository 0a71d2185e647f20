//! The layers that Llama-like models have in common, and the description that they make.

use serde_json::{Value, json};

use super::sizes::Sizes;
use super::yarn::Yarn;
use super::{gguf, hf};
use crate::kernel::layer::gate::Activation;
use crate::llm::family::description::{Config, Description};
use crate::llm::family::layer::{Layer, tensors};
use crate::llm::model::architecture::{Architecture, BlockSpec, FeedForwardSpec};
use crate::llm::model::head::Head;
use crate::llm::model::norm::NormSpec;
use crate::llm::model::tensors::Role;

/// What a family makes of its sizes, besides what all of them do.
pub(crate) struct Design {
    /// The layers of each block.
    pub(crate) block: Vec<Layer>,
    pub(crate) final_norm: Layer,
    pub(crate) activation: Activation,
    pub(crate) embedding_gain: f32,
    /// The period of its [`SlidingRule`](super::sizes::SlidingRule).
    pub(crate) sliding_period: usize,
    /// The keys of config.json that not all these families have.
    pub(crate) hf_keys: Value,
    pub(crate) counts_as_70b: bool,
}

impl Design {
    /// What most of the families have.
    pub(crate) fn usual(sizes: &Sizes) -> Self {
        let (hidden, wide) = (sizes.hidden, sizes.intermediate);
        let [queries, keys] = [sizes.heads, sizes.kv_heads].map(|heads| heads * sizes.head_size);
        #[rustfmt::skip]
        let block = vec![
            Layer::new(Role::AttentionNorm, "input_layernorm", "attn_norm", &[hidden]),
            Layer::new(Role::FeedForwardNorm, "post_attention_layernorm", "ffn_norm", &[hidden]),
            Layer::new(Role::AttentionOut, "self_attn.o_proj", "attn_output", &[hidden, queries]),
            Layer::new(Role::Gate, "mlp.gate_proj", "ffn_gate", &[wide, hidden]),
            Layer::new(Role::Up, "mlp.up_proj", "ffn_up", &[wide, hidden]),
            Layer::new(Role::Down, "mlp.down_proj", "ffn_down", &[hidden, wide]),
            Layer::new(Role::Query, "self_attn.q_proj", "attn_q", &[queries, hidden]),
            Layer::new(Role::Key, "self_attn.k_proj", "attn_k", &[keys, hidden]),
            Layer::new(Role::Value, "self_attn.v_proj", "attn_v", &[keys, hidden]),
        ];
        Self {
            block,
            final_norm: Layer::new(Role::FinalNorm, "model.norm", "output_norm", &[hidden]),
            activation: Activation::Silu,
            embedding_gain: 1.0,
            sliding_period: 0,
            hf_keys: json!({"hidden_act": "silu"}),
            counts_as_70b: false,
        }
    }

    /// Changes the layers of a block that have these roles.
    pub(crate) fn change(mut self, roles: &[Role], change: impl Fn(Layer) -> Layer) -> Self {
        let changed = |layer: Layer| match roles.contains(&layer.role) {
            true => change(layer),
            false => layer,
        };
        self.block = self.block.into_iter().map(changed).collect();
        self
    }

    /// Takes the layers that have these roles out of a block.
    pub(crate) fn without(mut self, roles: &[Role]) -> Self {
        self.block.retain(|layer| !roles.contains(&layer.role));
        self
    }

    /// `family` goes into the fingerprint.
    pub(crate) fn describe(self, family: &str, sizes: &Sizes) -> Description {
        self.describe_each(family, sizes, |_, _, _| {})
    }

    /// The same for blocks that differ. `change` is given each one's place, what it computes, and its layers.
    pub(crate) fn describe_each(
        self,
        family: &str,
        sizes: &Sizes,
        mut change: impl FnMut(usize, &mut BlockSpec, &mut Vec<Layer>),
    ) -> Description {
        let table = [sizes.vocab, sizes.hidden];
        let embedding = Layer::new(
            Role::TokenEmbedding,
            "model.embed_tokens",
            "token_embd",
            &table,
        );
        let block = |place| {
            let (mut block, mut layers) = (
                BlockSpec::dense(
                    sizes.attention(place),
                    FeedForwardSpec::Gated(self.activation),
                    Vec::new(),
                ),
                self.block.clone(),
            );
            change(place, &mut block, &mut layers);
            BlockSpec {
                tensors: tensors(&layers, Some(("model.layers", place))),
                ..block
            }
        };
        let architecture = Architecture {
            vocab: sizes.vocab,
            hidden: sizes.hidden,
            context: sizes.context,
            norm: NormSpec::Rms { eps: sizes.eps },
            embedding: embedding.weight(),
            embedding_gain: self.embedding_gain,
            outer: vec![self.final_norm.weight()],
            blocks: (0..sizes.blocks).map(block).collect(),
            width: sizes.hidden,
            draft: Vec::new(),
            head: Head::Linear,
            untied_head: Layer::new(Role::Head, "lm_head", "output", &table).weight(),
            tied: sizes.tied,
            counts_as_70b: self.counts_as_70b,
        };
        let divisors = sizes.rope_divisors.clone();
        let config = Config {
            hf: hf::write(sizes, self.hf_keys),
            gguf: gguf::write(sizes, self.sliding_period),
            gguf_obstacle: sizes
                .yarn
                .as_ref()
                .and_then(Yarn::gguf_obstacle)
                .map(str::to_owned),
            unused: Vec::new(),
            gguf_vectors: Vec::from_iter(divisors.map(|divisors| (gguf::ROPE_DIVISORS, divisors))),
            fingerprint: sizes.fingerprint(family),
        };
        Description {
            architecture,
            config,
        }
    }
}

/// The norms of each head of the queries, and of the keys.
pub(crate) fn head_norms(sizes: &Sizes) -> [Layer; 2] {
    let shape = [sizes.head_size];
    [
        Layer::new(Role::QueryNorm, "self_attn.q_norm", "attn_q_norm", &shape),
        Layer::new(Role::KeyNorm, "self_attn.k_norm", "attn_k_norm", &shape),
    ]
}
