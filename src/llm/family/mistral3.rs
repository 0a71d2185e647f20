//! Mistral 3's text model: Mistral with YaRN, and with queries that grow beyond the original context.

use candle_core::{Result, bail};
use serde_json::json;

use super::description::{Description, Family, Tower};
use super::gguf_config::GgufConfig;
use super::hf_config::HfConfig;
use super::llama_like::sizes::Sizes;
use super::llama_like::{gguf, hf};
use super::{llama, mistral};
use crate::export::gguf::value::Value;

pub(super) const FAMILY: Family = Family {
    model_type: "ministral3",
    with_tower: Some(Tower {
        model_type: "mistral3",
        class: "Mistral3ForConditionalGeneration",
        text_types: &["ministral3", "mistral"],
        is_tied: true,
    }),
    class: "Ministral3ForCausalLM",
    base_class: "Ministral3Model",
    gguf_name: "mistral3",
    from_hf,
    from_gguf,
    ..llama::FAMILY
};

const BETA: &str = "llama_4_scaling_beta";
const TEMPERATURE: &str = "attention.temperature_scale";

fn from_hf(config: HfConfig) -> Result<Description> {
    // Under a vision tower, the first of these models are plain Mistrals.
    let is_plain = config.0["model_type"] != FAMILY.model_type;
    let filled = config.or(if is_plain {
        json!({})
    } else {
        json!({"head_dim": 128, "rms_norm_eps": 1e-5, "sliding_window": null})
    });
    let (config, rope) = (
        HfConfig(&filled),
        hf::rope_of(config, config.inner("rope_parameters")),
    );
    let mut sizes = hf::read(config, mistral::dialect(config)?)?;
    if is_plain {
        return Ok(describe(sizes, 0.0));
    }
    let beta = rope.number(BETA, None)?;
    match &mut sizes.yarn {
        Some(yarn) => yarn.all_dimensions = Some(rope.number("mscale_all_dim", Some(0.0))?),
        None => rope.require(BETA, 0)?,
    }
    Ok(describe(sizes, beta))
}

fn from_gguf(config: GgufConfig) -> Result<Description> {
    let sizes = gguf::read(config.as_if(&[("attention.sliding_window", 0)]), None)?;
    let beta = config.number(TEMPERATURE, Some(0.0))?;
    if !beta.is_finite() || beta != 0.0 && sizes.yarn.is_none() {
        bail!(
            "`{}` is {beta}, and is supported only with YaRN",
            config.full(TEMPERATURE)
        )
    }
    Ok(describe(gguf::with_llama3_rope(config, sizes)?, beta))
}

fn describe(mut sizes: Sizes, beta: f64) -> Description {
    if let Some(yarn) = &mut sizes.yarn {
        yarn.has_own_ramp = true;
        sizes.temperature = (beta != 0.0).then_some((beta as f32, yarn.original_context));
    }
    let mut description = mistral::design(&sizes).describe("Mistral3", &sizes);
    let config = &mut description.config;
    if sizes.sliding.is_some() {
        config.gguf_obstacle =
            Some("it has a `sliding_window`, which llama.cpp would ignore".into());
    }
    config.set_gguf(
        sizes
            .yarn
            .iter()
            .filter_map(|yarn| yarn.all_dimensions)
            .map(|_| (TEMPERATURE, Value::f32(beta as f32))),
    );
    config.fingerprint += &format!(", temperature: {beta:?}");
    config.set_hf(json!({"sliding_window": sizes.window(0)}));
    config.set_rope(json!({BETA: beta, "original_max_position_embeddings": sizes.yarn.map_or(sizes.context, |yarn| yarn.original_context)}));
    description
}
