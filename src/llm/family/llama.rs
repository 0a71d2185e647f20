//! Llama 1 to 3, and the many models that are saved as it, such as SmolLM2 and TinyLlama.

use candle_core::Result;

use super::description::{Description, Family};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::llama_like::hf::Dialect;
use super::llama_like::layers::Design;
use super::llama_like::sizes::Sizes;
use super::llama_like::{gguf, hf};
use crate::llm::model::storage::Transform;
use crate::llm::model::tensors::Role;

pub(super) const FAMILY: Family = Family {
    model_type: "llama",
    with_tower: None,
    draft: None,
    class: "LlamaForCausalLM",
    base_class: "LlamaModel",
    base_prefix: "model.",
    ignored: &[
        "rotary_emb.inv_freq",
        "rotary_emb.cos_cached",
        "rotary_emb.sin_cached",
    ],
    gguf_name: "llama",
    gguf_marker: None,
    from_hf,
    from_gguf,
};

fn from_hf(config: HfConfig) -> Result<Description> {
    let dialect = Dialect {
        has_llama3_rope: true,
        ..Dialect::usual(config, 2048)?
    };
    Ok(describe(&hf::read(config, dialect)?))
}

fn from_gguf(config: GgufConfig) -> Result<Description> {
    let sizes = gguf::with_llama3_rope(config, gguf::read(config, None)?)?;
    Ok(describe(&sizes))
}

fn describe(sizes: &Sizes) -> Description {
    design(sizes).describe("Llama", sizes)
}

pub(super) fn design(sizes: &Sizes) -> Design {
    let design = Design {
        counts_as_70b: sizes.blocks == 80 && sizes.heads != sizes.kv_heads,
        ..Design::usual(sizes)
    };
    // For this architecture, llama.cpp turns neighbouring elements of a head together.
    design.change(&[Role::Query, Role::Key], |layer| {
        layer.in_gguf(Transform::InterleavedHeads(sizes.head_size))
    })
}
