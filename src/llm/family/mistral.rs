//! Mistral: Llama with a sliding window.

use candle_core::Result;

use super::description::{Description, Family};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::llama;
use super::llama_like::hf::Dialect;
use super::llama_like::layers::Design;
use super::llama_like::sizes::{Sizes, SlidingRule};
use super::llama_like::{gguf, hf};

pub(super) const FAMILY: Family = Family {
    model_type: "mistral",
    class: "MistralForCausalLM",
    base_class: "MistralModel",
    gguf_name: "llama",
    gguf_marker: Some(gguf::WINDOW),
    from_hf,
    from_gguf,
    ..llama::FAMILY
};

pub(super) const ALL_SLIDE: SlidingRule = SlidingRule {
    period: 0,
    theta: None,
};

pub(super) fn dialect(config: HfConfig) -> Result<Dialect> {
    let slides = !hf::is_unbounded(config) || config.0["layer_types"].is_array();
    Ok(Dialect {
        // To transformers, null means as many as the heads.
        kv_heads: config.0.get("num_key_value_heads").is_none().then_some(8),
        has_llama3_rope: true,
        sliding: slides.then_some(ALL_SLIDE),
        ..Dialect::usual(config, 131_072)?
    })
}

fn from_hf(config: HfConfig) -> Result<Description> {
    Ok(describe(&hf::read(config, dialect(config)?)?))
}

fn from_gguf(config: GgufConfig) -> Result<Description> {
    let sizes = gguf::with_llama3_rope(config, gguf::read(config, Some(ALL_SLIDE))?)?;
    Ok(describe(&sizes))
}

fn describe(sizes: &Sizes) -> Description {
    design(sizes).describe("Mistral", sizes)
}

pub(super) fn design(sizes: &Sizes) -> Design {
    let mut design = llama::design(sizes);
    design.hf_keys["sliding_window"] = hf::sliding_window(sizes).into();
    if let Some(sliding) = &sizes.sliding
        && sliding.blocks.contains(&false)
    {
        design.hf_keys["layer_types"] = hf::layer_types(sizes);
    }
    design
}
