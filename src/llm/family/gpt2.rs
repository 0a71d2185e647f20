//! GPT-2, and models that are saved as it, such as DistilGPT2 and DialoGPT: LayerNorm, learned
//! positions, one matrix for the queries, keys and values, a plain GELU network, and biases throughout.

use candle_core::{Result, bail};
use serde_json::json;

use super::description::{Config, Description, Family};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::layer::{Layer, tensors};
use super::limits::{MAX_BLOCKS, MAX_HEAD_SIZE, MAX_SIZE, check_positive, check_sizes};
use crate::export::gguf::value::Value;
use crate::kernel::layer::gate::Activation;
use crate::llm::model::architecture::{Architecture, AttentionSpec, BlockSpec, FeedForwardSpec};
use crate::llm::model::head::Head;
use crate::llm::model::norm::NormSpec;
use crate::llm::model::storage::Transform;
use crate::llm::model::tensors::Role;

pub(super) const FAMILY: Family = Family {
    model_type: "gpt2",
    with_tower: None,
    draft: None,
    class: "GPT2LMHeadModel",
    base_class: "GPT2Model",
    base_prefix: "transformer.",
    // The causal mask, and what it puts in place of a hidden score.
    ignored: &[".attn.bias", ".attn.masked_bias"],
    gguf_name: "gpt2",
    gguf_marker: None,
    from_hf,
    from_gguf,
};

/// transformers' names for GELU in its tanh form.
const ACTIVATIONS: [&str; 5] = [
    "gelu_new",
    "gelu_pytorch_tanh",
    "gelu_python_tanh",
    "gelu_fast",
    "gelu_accurate",
];

struct Sizes {
    vocab: usize,
    hidden: usize,
    intermediate: usize,
    blocks: usize,
    heads: usize,
    context: usize,
    eps: f64,
    tied: bool,
}

fn from_hf(config: HfConfig) -> Result<Description> {
    if !ACTIVATIONS
        .iter()
        .any(|name| config.0["activation_function"] == *name)
    {
        config.require("activation_function", ACTIVATIONS[0])?;
    }
    config.require("scale_attn_weights", true)?;
    config.require("scale_attn_by_inverse_layer_idx", false)?;
    config.require("add_cross_attention", false)?;
    // transformers lets the names that other families use overrule this one's own.
    let size = |usual, own, default| config.size(usual, Some(config.size(own, Some(default))?));
    let hidden = size("hidden_size", "n_embd", 768)?;
    describe(Sizes {
        vocab: config.size("vocab_size", Some(50257))?,
        hidden,
        intermediate: config.size("n_inner", Some(hidden.saturating_mul(4)))?,
        blocks: size("num_hidden_layers", "n_layer", 12)?,
        heads: size("num_attention_heads", "n_head", 12)?,
        context: size("max_position_embeddings", "n_positions", 1024)?,
        eps: config.number("layer_norm_epsilon", Some(1e-5))?,
        tied: config.flag("tie_word_embeddings", true)?,
    })
}

fn from_gguf(config: GgufConfig) -> Result<Description> {
    let heads = config.size("attention.head_count", None)?;
    config.require("attention.head_count_kv", heads)?;
    describe(Sizes {
        vocab: config.vocab()?,
        hidden: config.size("embedding_length", None)?,
        intermediate: config.size("feed_forward_length", None)?,
        blocks: config.size("block_count", None)?,
        heads,
        context: config.size("context_length", None)?,
        eps: config.number("attention.layer_norm_epsilon", None)?,
        tied: config.is_tied(),
    })
}

fn describe(sizes: Sizes) -> Result<Description> {
    let Sizes { hidden, heads, .. } = sizes;
    check_sizes(&[
        ("vocabulary size", sizes.vocab, MAX_SIZE),
        ("hidden size", hidden, MAX_SIZE),
        ("intermediate size", sizes.intermediate, MAX_SIZE),
        ("number of blocks", sizes.blocks, MAX_BLOCKS),
        ("number of heads", heads, hidden),
        ("head size", hidden / heads.max(1), MAX_HEAD_SIZE),
        ("context length", sizes.context, MAX_SIZE),
    ])?;
    check_positive("norms' epsilon", sizes.eps)?;
    if !hidden.is_multiple_of(heads) {
        bail!("{heads} heads must divide the hidden size of {hidden}")
    }
    Ok(Description {
        architecture: architecture(&sizes),
        config: config(&sizes),
    })
}

fn architecture(sizes: &Sizes) -> Architecture {
    let (hidden, wide, table) = (
        sizes.hidden,
        sizes.intermediate,
        [sizes.vocab, sizes.hidden],
    );
    let norm = |role, hf, gguf| Layer::new(role, hf, gguf, &[hidden]).with_bias();
    // transformers' Conv1D has its inputs first.
    let linear = |role, hf, gguf, shape: [usize; 2]| {
        let layer = Layer::new(role, hf, gguf, &shape);
        layer.with_bias().in_hf(Transform::Transposed)
    };
    #[rustfmt::skip]
    let (embedding, outer, block, head) = (
        Layer::new(Role::TokenEmbedding, "transformer.wte", "token_embd", &table),
        [
            Layer::new(Role::PositionEmbedding, "transformer.wpe", "position_embd", &[sizes.context, hidden]),
            norm(Role::FinalNorm, "transformer.ln_f", "output_norm"),
        ],
        [
            norm(Role::AttentionNorm, "ln_1", "attn_norm"),
            linear(Role::Qkv, "attn.c_attn", "attn_qkv", [3 * hidden, hidden]),
            linear(Role::AttentionOut, "attn.c_proj", "attn_output", [hidden, hidden]),
            norm(Role::FeedForwardNorm, "ln_2", "ffn_norm"),
            linear(Role::Up, "mlp.c_fc", "ffn_up", [wide, hidden]),
            linear(Role::Down, "mlp.c_proj", "ffn_down", [hidden, wide]),
        ],
        Layer::new(Role::Head, "lm_head", "output", &table),
    );
    let attention = AttentionSpec::plain(sizes.heads, sizes.heads, hidden / sizes.heads);
    let block = |place| {
        BlockSpec::dense(
            attention.clone(),
            FeedForwardSpec::Plain(Activation::Gelu),
            tensors(&block, Some(("transformer.h", place))),
        )
    };
    Architecture {
        vocab: sizes.vocab,
        hidden,
        context: sizes.context,
        norm: NormSpec::Layer { eps: sizes.eps },
        embedding: embedding.weight(),
        embedding_gain: 1.0,
        outer: tensors(&outer, None),
        blocks: (0..sizes.blocks).map(block).collect(),
        width: hidden,
        draft: Vec::new(),
        head: Head::Linear,
        untied_head: head.weight(),
        tied: sizes.tied,
        counts_as_70b: false,
    }
}

fn config(sizes: &Sizes) -> Config {
    let hf = json!({
        "vocab_size": sizes.vocab,
        "n_embd": sizes.hidden,
        "n_inner": sizes.intermediate,
        "n_layer": sizes.blocks,
        "n_head": sizes.heads,
        "n_positions": sizes.context,
        "layer_norm_epsilon": sizes.eps,
        "activation_function": ACTIVATIONS[0],
    });
    let size = |size: usize| Value::u32(size as u32);
    Config {
        gguf: vec![
            ("block_count", size(sizes.blocks)),
            ("context_length", size(sizes.context)),
            ("embedding_length", size(sizes.hidden)),
            ("feed_forward_length", size(sizes.intermediate)),
            ("attention.head_count", size(sizes.heads)),
            ("attention.layer_norm_epsilon", Value::f32(sizes.eps as f32)),
        ],
        gguf_obstacle: None,
        unused: Vec::new(),
        gguf_vectors: Vec::new(),
        fingerprint: format!("family: Gpt2, {hf}"),
        hf: Ok(hf),
    }
}
