//! Qwen3-MoE: Qwen3 with experts in place of the feed-forward network, in all blocks or in some.

use candle_core::Result;
use serde_json::json;

use super::description::{Description, Family};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::llama;
use super::llama_like::hf::Dialect;
use super::llama_like::layers::{Design, head_norms};
use super::llama_like::mixture::{BY_EXPERT, DENSE, Mixture, WIDTH};
use super::llama_like::sizes::Sizes;
use super::llama_like::{gguf, hf};
use crate::export::gguf::value::Value;

pub(super) const FAMILY: Family = Family {
    model_type: "qwen3_moe",
    class: "Qwen3MoeForCausalLM",
    base_class: "Qwen3MoeModel",
    gguf_name: "qwen3moe",
    from_hf,
    from_gguf,
    ..llama::FAMILY
};

fn from_hf(config: HfConfig) -> Result<Description> {
    if !hf::is_unbounded(config) {
        config.require("use_sliding_window", false)?;
    }
    let filled = config.or(json!({"num_key_value_heads": 4, "intermediate_size": 6144}));
    let sizes = hf::read(HfConfig(&filled), Dialect::usual(config, 32768)?)?;
    let mut mixture = Mixture::from_hf(
        config,
        [128, 8],
        config.size("moe_intermediate_size", Some(768))?,
    )?;
    mixture.spec.normalizes = config.flag("norm_topk_prob", false)?;
    let (step, listed) = (
        config.size("decoder_sparse_step", Some(1))?,
        config.0["mlp_only_layers"].as_array(),
    );
    let is_dense = |block: &usize| {
        !(block + 1).is_multiple_of(step)
            || listed.is_some_and(|all| all.iter().any(|one| one.as_f64() == Some(*block as f64)))
    };
    Ok(describe(
        &sizes,
        mixture,
        &Vec::from_iter((0..sizes.blocks).filter(is_dense)),
    ))
}

fn from_gguf(config: GgufConfig) -> Result<Description> {
    Ok(describe(
        &gguf::read(config.as_if(&[("expert_count", 0)]), None)?,
        Mixture::from_gguf(config, WIDTH)?,
        &[],
    ))
}

/// The blocks that are `dense` have no experts.
fn describe(sizes: &Sizes, mixture: Mixture, dense: &[usize]) -> Description {
    let mut design = Design::usual(sizes);
    design.block.extend(head_norms(sizes));
    design.hf_keys = json!({
        "hidden_act": "silu", "num_experts": mixture.spec.count, "num_experts_per_tok": mixture.spec.used,
        "moe_intermediate_size": mixture.width, "norm_topk_prob": mixture.spec.normalizes, "mlp_only_layers": dense,
    });
    let mut description = design.describe_each("Qwen3Moe", sizes, |place, block, layers| {
        if !dense.contains(&place) {
            block.experts = Some(mixture.spec);
            layers.retain(|layer| !DENSE.contains(&layer.role));
            layers.extend(mixture.layers(sizes.hidden, "mlp.gate", BY_EXPERT));
        }
    });
    let config = &mut description.config;
    mixture.state(config);
    config.set_gguf([(WIDTH, Value::u32(mixture.width as u32))]);
    config.unset_gguf(&["vocab_size", "rope.dimension_count"]);
    if !mixture.spec.normalizes {
        config.gguf_obstacle =
            Some("`norm_topk_prob` is false, and llama.cpp takes it to be true".into());
    }
    if !dense.is_empty() {
        config.gguf_obstacle = Some("`mlp_only_layers` or `decoder_sparse_step` leaves blocks without experts, which llama.cpp does not load".into());
    }
    description
}
