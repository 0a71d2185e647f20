//! Gemma 3's text model. Beside Llama it has norms on each head and on what a block adds, GELU, a
//! gain on the embedding, and sliding blocks with a rope of their own.

use candle_core::Result;
use serde_json::{Value, json};

use super::description::{Description, Family, Tower};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::layer::Layer;
use super::llama;
use super::llama_like::hf::Dialect;
use super::llama_like::layers::{Design, head_norms};
use super::llama_like::sizes::{Sizes, SlidingRule};
use super::llama_like::{gguf, hf};
use crate::error::Locate;
use crate::kernel::layer::gate::Activation;
use crate::llm::model::storage::Transform;
use crate::llm::model::tensors::Role;

pub(super) const FAMILY: Family = Family {
    model_type: "gemma3_text",
    with_tower: Some(Tower {
        model_type: "gemma3",
        class: "Gemma3ForConditionalGeneration",
        text_types: &["gemma3_text"],
        is_tied: true,
    }),
    class: "Gemma3ForCausalLM",
    base_class: "Gemma3Model",
    gguf_name: "gemma3",
    from_hf,
    from_gguf,
    ..llama::FAMILY
};

/// Every so many blocks one sees all positions, unless the model says otherwise.
const PERIOD: usize = 6;
const ACTIVATION: &str = "gelu_pytorch_tanh";

/// What Gemma 4 assumes too.
pub(super) fn dialect(config: HfConfig) -> Result<Dialect> {
    Ok(Dialect {
        activation: ["hidden_activation", ACTIVATION],
        kv_heads: Some(4),
        head_size: Some(256),
        tied: true,
        ..Dialect::usual(config, 131_072)?
    })
}

fn from_hf(config: HfConfig) -> Result<Description> {
    // Under a tower, the published configs leave out whatever is transformers' default.
    let filled = config.or(json!({"vocab_size": 262_208, "hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 26, "num_attention_heads": 8}));
    let config = HfConfig(&filled);
    config.require("attn_logit_softcapping", Value::Null)?;
    config.require("final_logit_softcapping", Value::Null)?;
    let [full, sliding] = ["full_attention", "sliding_attention"]
        .map(|kind| config.inner("rope_parameters").inner(kind));
    sliding
        .require("rope_type", "default")
        .at("`sliding_attention`")?;
    let theta = |rope: HfConfig, older: &str, default: f64| {
        rope.number("rope_theta", Some(config.number(older, Some(default))?))
    };
    let dialect = Dialect {
        theta: theta(full, "rope_theta", 1e6)?,
        rope_parameters: full,
        sliding: Some(SlidingRule {
            period: config.size("sliding_window_pattern", Some(PERIOD))?,
            theta: Some(theta(sliding, "rope_local_base_freq", 1e4)?),
        }),
        ..dialect(config)?
    };
    describe(Sizes {
        query_scalar: config.size("query_pre_attn_scalar", Some(256))?,
        ..hf::read(config, dialect)?
    })
}

fn from_gguf(config: GgufConfig) -> Result<Description> {
    let sliding = SlidingRule {
        period: PERIOD,
        theta: Some(config.number("rope.freq_base_swa", Some(1e4))?),
    };
    let sizes = gguf::read(config, Some(sliding))?;
    describe(Sizes {
        query_scalar: gguf_query_scalar(&sizes),
        ..sizes
    })
}

/// GGUF has no key for the attention's scalar. llama.cpp knows the one model in which it is not the
/// head size, that of 27 billion weights, by its depth.
fn gguf_query_scalar(sizes: &Sizes) -> usize {
    match sizes.blocks {
        62 => sizes.hidden / sizes.heads,
        _ => sizes.head_size,
    }
}

/// What Gemma 4 has too.
pub(super) fn design(sizes: &Sizes) -> Design {
    let (mut design, hidden) = (Design::usual(sizes), &[sizes.hidden]);
    #[rustfmt::skip]
    design.block.extend([
        Layer::new(Role::AttentionOutNorm, "post_attention_layernorm", "post_attention_norm", hidden),
        Layer::new(Role::FeedForwardOutNorm, "post_feedforward_layernorm", "post_ffw_norm", hidden),
    ]);
    design.block.extend(head_norms(sizes));
    Design {
        activation: Activation::Gelu,
        embedding_gain: (sizes.hidden as f32).sqrt(),
        // transformers makes the sliding mask whether or not a block uses it.
        hf_keys: json!({"hidden_activation": ACTIVATION, "sliding_window": hf::sliding_window(sizes), "layer_types": hf::layer_types(sizes)}),
        ..design.change(&[Role::FeedForwardNorm], |layer| {
            layer.hf_name("pre_feedforward_layernorm")
        })
    }
}

fn describe(sizes: Sizes) -> Result<Description> {
    sizes.check()?;
    // The queries' norm makes up for a scalar that GGUF cannot state.
    let query_gain = (gguf_query_scalar(&sizes) as f64 / sizes.query_scalar as f64).sqrt();
    let norms = [
        Role::AttentionNorm,
        Role::AttentionOutNorm,
        Role::FeedForwardNorm,
        Role::FeedForwardOutNorm,
        Role::QueryNorm,
        Role::KeyNorm,
    ];
    let mut design = design(&sizes)
        .change(&norms, |layer| layer.in_hf(Transform::LessOne))
        .change(&[Role::QueryNorm], |layer| {
            layer.in_gguf(Transform::Times(query_gain))
        });
    design.final_norm = design.final_norm.in_hf(Transform::LessOne);
    design.sliding_period = PERIOD;
    design.hf_keys["query_pre_attn_scalar"] = sizes.query_scalar.into();
    design.hf_keys["rope_local_base_freq"] = sizes.sliding_theta().unwrap_or(sizes.theta).into();
    Ok(design.describe("Gemma3", &sizes))
}
