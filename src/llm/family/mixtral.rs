//! Mixtral: Mistral with experts in place of the feed-forward network.

use candle_core::Result;
use serde_json::json;

use super::description::{Description, Family};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::llama_like::mixture::{DENSE, Mixture};
use super::llama_like::sizes::Sizes;
use super::llama_like::{gguf, hf};
use super::{llama, mistral};

pub(super) const FAMILY: Family = Family {
    model_type: "mixtral",
    class: "MixtralForCausalLM",
    base_class: "MixtralModel",
    gguf_marker: Some("expert_count"),
    from_hf,
    from_gguf,
    ..llama::FAMILY
};

const NAMES: [&str; 3] = [
    "block_sparse_moe.experts.*.w1",
    "block_sparse_moe.experts.*.w3",
    "block_sparse_moe.experts.*.w2",
];

fn from_hf(config: HfConfig) -> Result<Description> {
    let filled =
        config.or(json!({"rms_norm_eps": 1e-5, "rope_theta": 1e6, "sliding_window": null}));
    let sizes = hf::read(HfConfig(&filled), mistral::dialect(HfConfig(&filled))?)?;
    Ok(describe(
        &sizes,
        Mixture::from_hf(config, [8, 2], sizes.intermediate)?,
    ))
}

fn from_gguf(config: GgufConfig) -> Result<Description> {
    let sizes = gguf::read(
        config.as_if(&[("expert_count", 0)]),
        Some(mistral::ALL_SLIDE),
    )?;
    Ok(describe(
        &gguf::with_llama3_rope(config, sizes)?,
        Mixture::from_gguf(config, "feed_forward_length")?,
    ))
}

fn describe(sizes: &Sizes, mixture: Mixture) -> Description {
    let mut design = mistral::design(sizes).without(&DENSE);
    design
        .block
        .extend(mixture.layers(sizes.hidden, "block_sparse_moe.gate", NAMES));
    design.hf_keys["sliding_window"] = json!(sizes.sliding.as_ref().map(|sliding| sliding.window));
    design.hf_keys["num_local_experts"] = mixture.spec.count.into();
    design.hf_keys["num_experts_per_tok"] = mixture.spec.used.into();
    let mut description = design.describe_each("Mixtral", sizes, |_, block, _| {
        block.experts = Some(mixture.spec)
    });
    mixture.state(&mut description.config);
    description
}
